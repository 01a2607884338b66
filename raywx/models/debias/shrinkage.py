"""Correct only as much as the data supports.

A year of reference gives a mean or a variance with a sampling error as large as many a bias, and a
plain correction copies that error into every output. Here a correction shrinks by the share of its
neighborhood's corrections that chance explains (empirical Bayes). With decades, next to none does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage

from raywx.models.climatology import Climatology
from raywx.models.debias.linear import LinearCorrection, Series

Average = Callable[[np.ndarray], np.ndarray]
NEIGHBORHOOD = 2.0  # the width of an average, in ring spacings
_BLOCK_DAYS, _FEWEST_BLOCKS = 20, 4
# Multiples of the chance in a mean and in a log scale that a correction has to pass. These did
# best on held-out parts of the SPEEDY and GFS training periods.
_NOISE_MULTIPLIER = np.array([1, 1.5])


@dataclass(frozen=True)
class Estimate:
    """A start, and its `correction` (series, variable, 2) of the mean and the log scale.

    `chance` is the correction's sampling variance.
    """

    start: LinearCorrection
    correction: np.ndarray
    chance: np.ndarray

    @classmethod
    def from_fit(
        cls, start: LinearCorrection, gcm: Sequence[Series], reference: Series
    ) -> "Estimate":
        have, have_error = _moments(start.gcm, gcm)
        want, want_error = _moments(start.reference, [reference])
        return cls(start, want - have, have_error + want_error)

    def restrained(self, average: Average) -> LinearCorrection:
        """`average` gives each series' neighborhood's mean of an array (series, ...)."""
        evidence = average(self.correction**2 / (self.chance + 1e-60))
        undone = self.correction * (1 - support(evidence, _NOISE_MULTIPLIER))
        mean, log_scale = self.start.reference.mean.copy(), self.start.reference.log_scale.copy()
        mean[..., 0] -= undone[..., 0]
        log_scale[..., 0] -= undone[..., 1]
        return replace(self.start, reference=Climatology(mean, log_scale))


def support(observed: np.ndarray, chance: np.ndarray | float) -> np.ndarray:
    """The share of corrections with mean square `observed` that chance does not explain."""
    return np.clip(1 - chance / (observed + np.float32(1e-20)), 0, 1)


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
    """Gaussian averages over grids laid end to end: each a shape, a width, and whether it wraps."""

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
