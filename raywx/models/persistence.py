"""Filters in time that give series a wanted autocorrelation at a few lags."""

from collections.abc import Sequence

import numpy as np

from raywx.data.split import SEGMENT
from raywx.data.times import TimeAxis
from raywx.models.debias.linear import Series, filter_series, zero_phase_taps

FREQUENCIES = np.linspace(0, np.pi, SEGMENT // 2 + 1)
_DAMPING, _LARGEST_STEP = 0.05, 0.3


def autocorrelation(members: Sequence[Series], longest: int) -> np.ndarray:
    """(..., lag) of anomalies (..., time) at the compared times, from lag 0 to `longest`."""
    sums, counts = np.zeros((*members[0].values.shape[:-1], longest + 1)), np.zeros(longest + 1)
    for member in members:
        for start, stop in member.times.unbroken(member.compared):
            z, length = member.values[..., start:stop], stop - start
            for lag in range(min(longest + 1, length)):
                sums[..., lag] += np.einsum("...t,...t", z[..., lag:], z[..., : length - lag])
                counts[lag] += length - lag
    means = sums / counts
    return means / (means[..., :1] + 1e-30)


def gain_step(found: np.ndarray, errors: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """A damped Newton step in the log gain (..., frequency).

    The step is a sum of c[j] (cos(j w) - r[j]), which leaves the variance as it is. It changes
    r[k] by c[j] (r[j + k] + r[|j - k|] - 2 r[j] r[k]).

    Args:
        found: The autocorrelation r (..., lag), up to twice the longest of `lags`.
        errors: What is to be added to it at `lags`.
        lags: The lags to match.
    """
    j, now = lags[:, None], found[..., lags, None]
    slopes = found[..., j + lags] + found[..., abs(j - lags)] - 2 * now * now.mT
    sizes = np.linalg.solve(slopes + _DAMPING * np.eye(len(lags)), errors[..., None])
    return (sizes.clip(-_LARGEST_STEP, _LARGEST_STEP) * (np.cos(j * FREQUENCIES) - now)).sum(-2)


def filtered(z: np.ndarray, times: TimeAxis, log_gain: np.ndarray) -> np.ndarray:
    """Filter series (..., time) by log gains that broadcast to (..., frequency)."""
    taps = zero_phase_taps(np.exp(log_gain))
    return filter_series(z, times, np.broadcast_to(taps, (*z.shape[:-1], taps.shape[-1])))
