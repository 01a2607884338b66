"""Means and quantiles of values of which some are missing (NaN). They are NaN where all are."""

from collections.abc import Sequence

import numpy as np


def mean(values: np.ndarray, axis: int | tuple[int, ...] = 0) -> np.ndarray:
    """Like `np.nanmean`, in double precision and without its warning."""
    known = ~np.isnan(values)
    return divide(values.sum(axis, dtype=float, where=known), known.sum(axis))


def std(values: np.ndarray) -> np.ndarray:
    """The standard deviation along the first axis."""
    return np.sqrt(mean(np.square(values - mean(values).astype(values.dtype))))


def varies(values: np.ndarray) -> np.ndarray:
    """Which series along the first axis hold two different values."""
    return np.fmax.reduce(values) > np.fmin.reduce(values)


def divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """The quotient, with NaN where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


def quantiles(
    values: np.ndarray, probabilities: Sequence[float], median_unbiased: bool = False
) -> np.ndarray:
    """(probability, ...) along the first axis. `np.nanquantile` would loop over the series."""
    ordered = np.sort(values, axis=0)
    count = (~np.isnan(values)).sum(0)
    wanted = np.reshape(probabilities, (-1, *[1] * (values.ndim - 1)))
    position = wanted * (count + 1 / 3) - 2 / 3 if median_unbiased else wanted * (count - 1)
    last = np.maximum(count - 1, 0)
    position = np.clip(position, 0, last)
    below = position.astype(np.intp)
    lower, upper = (np.take_along_axis(ordered, i, 0) for i in (below, np.minimum(below + 1, last)))
    return lower + (upper - lower) * (position - below)
