"""The size of the training GCM's fields, from the climatology that every model stores."""

import numpy as np

from raywx.data.plausibility import Baseline, Scale, compared_level
from raywx.data.times import DAY, TimeAxis
from raywx.inference import parts
from raywx.inference.predictor import Predictor
from raywx.models.climatology import Climatology
from raywx.models.debias.linear import LinearCorrection
from raywx.sphere.frame import level_harmonics


def training_baseline(predictor: Predictor) -> Baseline:
    """What a model's input should resemble, at the scales on which `ValueScreen` measures it."""
    manifest, layout = predictor.manifest, predictor.manifest.layout
    folder = predictor.root / manifest.parts["step1"]
    stored = parts.read_fitted(LinearCorrection, folder, "start").gcm
    days = np.array(manifest.seasons[:: max(1, len(manifest.seasons) // 12)], np.int64)
    times = TimeAxis(days * DAY, "noleap", DAY)
    mean = variance = np.zeros(len(manifest.variables))
    for level in range(1, compared_level(manifest.coarse_level) + 1):
        span, shape = layout.span(level), layout.patches[level].shape
        climatology = Climatology(stored.mean[span], stored.log_scale[span])
        means, scales = (
            values.astype(np.float64).T.reshape(len(times), -1, *shape)
            for values in (climatology.mean_at(times), climatology.scale_at(times))
        )
        # Only level 1 holds the global mean. The levels' variances add up.
        average = _area_mean(means)
        mean = mean + average.mean(axis=0)
        squares = (means - average[..., None, None]) ** 2 + scales**2
        variance = variance + np.abs(_area_mean(squares)).mean(axis=0)
    found = {
        name: Scale(float(mean[i]), float(np.sqrt(variance[i])))
        for i, name in enumerate(manifest.variables)
    }
    # Without a linear correction, the stored climatology is the reference's.
    same_model = manifest.step1.closed_form
    return Baseline("the training GCM" if same_model else "the reference", found, same_model)


def _area_mean(maps: np.ndarray) -> np.ndarray:
    """The global mean of values (..., ring, column) on a wavelet level's centers."""
    return level_harmonics(maps)[..., 0].real / np.sqrt(4 * np.pi)
