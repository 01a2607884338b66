"""The size of the training GCM's fields, from the climatology that every model stores."""

from functools import partial

import numpy as np

from raywx.data.plausibility import Baseline, Scale, compared_level
from raywx.data.times import DAY, TimeAxis
from raywx.inference import parts
from raywx.inference.predictor import Predictor
from raywx.models.climatology import Climatology
from raywx.models.debias.linear import LinearCorrection
from raywx.sphere import harmonics
from raywx.sphere.frame import level_harmonics, window


def training_baseline(predictor: Predictor) -> Baseline:
    """What a model's input should resemble, at the scales on which `ValueScreen` measures it."""
    manifest, layout = predictor.manifest, predictor.manifest.layout
    if manifest.domain or manifest.bounds:
        # The climatology is then not global, or not in the variables' units.
        stored_scales = parts.arrays_file(predictor.root / manifest.parts["debiased"], "scales")
        sizes = {key: Scale(*pair.tolist()) for key, pair in stored_scales.read_arrays().items()}
        if manifest.domain:
            return Baseline("the training GCM", sizes, same_model=False)
    else:
        sizes = {}
    folder = predictor.root / manifest.parts["step1"]
    stored = parts.read_fitted(LinearCorrection, folder, "start").gcm
    days = np.array(manifest.seasons[:: max(1, len(manifest.seasons) // 12)], np.int64)
    times = TimeAxis(days * DAY, "noleap", DAY)
    mean = variance = np.zeros(len(manifest.variables))
    levels = []
    for level in range(1, compared_level(manifest.coarse_level) + 1):
        span, shape = layout.span(level), layout.patches[level].shape
        climatology = Climatology(stored.mean[span], stored.log_scale[span])
        levels.append((climatology, shape))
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
    patterns = partial(_patterns, list(manifest.variables), levels) if len(levels) == 3 else None
    name = "the training GCM" if same_model else "the reference"
    return Baseline(name, found | sizes, same_model, patterns)


def _patterns(
    variables: list[str], levels: list[tuple[Climatology, tuple[int, int]]], times: TimeAxis
) -> dict[str, np.ndarray]:
    """The harmonics of the climatology's mean over `times`, at the degrees that it holds whole."""
    parts = []
    for level, (climatology, shape) in enumerate(levels, 1):
        maps = climatology.mean_at(times).mean(axis=-1).T.reshape(-1, *shape)
        part = level_harmonics(maps) * window(level)[harmonics.degrees(2**level)]
        parts.append(harmonics.resize(part, 2 ** (len(levels) - 1) + 1))
    return dict(zip(variables, np.sum(parts, axis=0), strict=True))


def _area_mean(maps: np.ndarray) -> np.ndarray:
    """The global mean of values (..., ring, column) on a wavelet level's centers."""
    return level_harmonics(maps)[..., 0].real / np.sqrt(4 * np.pi)
