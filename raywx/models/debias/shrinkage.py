"""Shrink corrections that are mostly sampling noise (empirical Bayes).

A year of reference data gives a mean or a variance whose sampling error is as large as many biases,
and a plain correction copies that error into every output. So each correction is scaled by the
fraction of the nearby corrections that sampling noise does not explain. With decades of data, that
fraction is close to 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage

from raywx.models.climatology import Climatology
from raywx.models.debias.linear import LinearCorrection, Series

Average = Callable[[np.ndarray], np.ndarray]
NEIGHBORHOOD = 2.0  # the width of an average, in ring spacings
_BLOCK_DAYS, _FEWEST_BLOCKS = 20, 4  # the blocks of time that estimate a sampling variance
# A correction of the mean, and one of the log scale, must exceed these multiples of its sampling
# variance. They did best on held-out parts of the SPEEDY and GFS training periods.
_NOISE_MULTIPLIER = np.array([1, 1.5])


@dataclass(frozen=True)
class CorrectionEstimate:
    """A linear correction before shrinkage.

    Attributes:
        fit: The correction as fitted.
        correction: (series, variable, 2). What it adds to the mean and to the log scale.
        sampling_variance: The sampling variance of `correction`.
    """

    fit: LinearCorrection
    correction: np.ndarray
    sampling_variance: np.ndarray

    @classmethod
    def from_fit(
        cls, fit: LinearCorrection, gcm: Sequence[Series], reference: Series
    ) -> "CorrectionEstimate":
        gcm_moments, gcm_variance = _moments(fit.gcm, gcm)
        reference_moments, reference_variance = _moments(fit.reference, [reference])
        return cls(fit, reference_moments - gcm_moments, gcm_variance + reference_variance)

    def shrunk(self, average: Average) -> LinearCorrection:
        """Return the shrunk correction. `average` smooths an array (series, ...) in space."""
        signal_to_noise = average(self.correction**2 / (self.sampling_variance + 1e-60))
        removed = self.correction * (1 - signal_fraction(signal_to_noise, _NOISE_MULTIPLIER))
        mean, log_scale = self.fit.reference.mean.copy(), self.fit.reference.log_scale.copy()
        mean[..., 0] -= removed[..., 0]
        log_scale[..., 0] -= removed[..., 1]
        return replace(self.fit, reference=Climatology(mean, log_scale))


def signal_fraction(observed: np.ndarray, sampling_variance: np.ndarray | float) -> np.ndarray:
    """Return the fraction of the mean square `observed` that is not sampling variance."""
    return np.clip(1 - sampling_variance / (observed + np.float32(1e-20)), 0, 1)


def _moments(climatology: Climatology, members: Sequence[Series]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the log scale (..., 2) over the compared times, and their sampling variances."""
    times = [m.times[m.compared] for m in members]
    values = np.concatenate([m.values[..., m.compared] for m in members], axis=-1)
    anomalies = values - np.concatenate([climatology.mean_at(t) for t in times], axis=-1)
    z = anomalies / np.concatenate([climatology.scale_at(t) for t in times], axis=-1)
    count = max(values.shape[-1] * times[0].step // (_BLOCK_DAYS * 86400), _FEWEST_BLOCKS)
    count = min(count, values.shape[-1])
    size = values.shape[-1] // count

    def variance_of_mean(series: np.ndarray) -> np.ndarray:
        blocks = series[..., : count * size].reshape(*series.shape[:-1], count, size)
        return blocks.mean(-1, np.float64).var(-1, ddof=1) / count

    moments = values.mean(-1, np.float64), climatology.log_scale[..., 0]
    variances = variance_of_mean(anomalies), variance_of_mean(z**2 / 2)
    return np.stack(moments, -1), np.stack(variances, -1)


def on_grids(grids: Sequence[tuple[tuple[int, int], float, bool]]) -> Average:
    """Return a Gaussian smoother for grids whose points are laid end to end.

    Each grid is given by its shape, the smoother's width in points, and whether longitude wraps.
    """

    def average(values: np.ndarray) -> np.ndarray:
        parts, first = [], 0
        for shape, width, wraps in grids:
            part = values[first : first + shape[0] * shape[1]]
            edges = ("reflect", "wrap" if wraps else "reflect")
            smooth = scipy.ndimage.gaussian_filter(
                part.reshape(*shape, -1), width, mode=edges, axes=(0, 1)
            )
            parts.append(smooth.reshape(part.shape))
            first += len(part)
        return np.concatenate(parts)

    return average
