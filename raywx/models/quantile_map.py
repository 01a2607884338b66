"""Seasonal quantile maps, which give each grid point the reference's distribution.

Where the reference is often at a bound, that share of the values is mapped to the bound or past it.
For rain, these become the dry days.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

_KNOTS = 40
# The values that lie past each outermost knot. With fewer, held-out extremes came out too large.
_TAIL_VALUES = 10
_FEWEST_TIES = 3  # so many equal values at an end mark a bound
SEASONS, _FEWEST_IN_SEASON = 4, 300
_TAIL_SLOPES = 0.5, 1.25  # limits on a tail's slope, as multiples of the slope between the ends


@dataclass(frozen=True)
class QuantileMap:
    """A rising, piecewise linear map for each series and season. Arrays are (..., season, knot).

    Past the outermost quantiles it goes on in a straight line, so new extremes are not clipped.
    The line's slope gives the tail the target's mean excess over that quantile.
    """

    knots: np.ndarray
    images: np.ndarray

    @classmethod
    def fit(
        cls, values: np.ndarray, seasons: np.ndarray, target: np.ndarray, target_seasons: np.ndarray
    ) -> "QuantileMap":
        """Map the distribution of `values` (..., time) to that of `target`, which may hold NaN.

        Each comes with its times' seasons. A season with few times takes the year's map.
        """
        shape = values.shape[:-1]
        values, target = (array.reshape(-1, array.shape[-1]) for array in (values, target))
        year, found = _matched_quantiles(values, target), []
        for season in range(SEASONS):
            ours, theirs = values[:, seasons == season], target[:, target_seasons == season]
            # The year's map would be biased at a cell whose holes fall in some seasons.
            enough = (~np.isnan(theirs)).sum(1) >= _FEWEST_IN_SEASON // 5
            enough &= min(ours.shape[1], theirs.shape[1]) >= _FEWEST_IN_SEASON
            own = _matched_quantiles(ours, theirs) if enough.any() else year
            found.append(np.where(enough[:, None], own, year))
        both = np.stack(found, axis=2).astype(np.float32)
        return cls(*both.reshape(2, *shape, *both.shape[2:]))

    def __call__(self, values: np.ndarray, seasons: np.ndarray) -> np.ndarray:
        """Map (..., time), given the season of each time."""
        result = np.empty_like(values)
        for season in np.unique(seasons):
            x = values[..., seasons == season]
            knots, images = self.knots[..., season, :], self.images[..., season, :]
            below = np.zeros(x.shape, np.int8)
            for i in range(1, knots.shape[-1] - 1):
                below += x > knots[..., i, None]
            slopes = np.diff(images) / np.maximum(np.diff(knots), np.float32(1e-20))
            start, image, slope = (
                np.take_along_axis(a, below, -1) for a in (knots, images, slopes)
            )
            result[..., seasons == season] = image + slope * (x - start)
        return result


def _matched_quantiles(values: np.ndarray, target: np.ndarray) -> np.ndarray:
    """(2, point, knot): the quantiles of both at the same probabilities, and a knot for each tail.

    The probabilities leave out the target's ties at either end, such as its dry days.
    """
    values, target = np.sort(values), np.sort(target)
    count = np.maximum((~np.isnan(target)).sum(1, keepdims=True), 1)
    top = np.take_along_axis(target, count - 1, 1)
    lowest, highest = ((target == end).sum(1, keepdims=True) for end in (target[:, :1], top))
    first = (lowest - 0.5) / count
    last = np.maximum(1 - (highest - 0.5) / count, first)
    edge = -ndtri(np.minimum(_TAIL_VALUES / np.maximum((last - first) * count, 1), 0.1))
    shares = ndtr(edge * np.linspace(-1, 1, _KNOTS))
    tied_low, tied_high = lowest[:, 0] >= _FEWEST_TIES, highest[:, 0] >= _FEWEST_TIES
    shares[tied_low, 0], shares[tied_high, -1] = 0, 1
    probabilities = first + (last - first) * shares
    knots = _quantiles(values, probabilities * values.shape[1] - 0.5, values.shape[1])
    images = _quantiles(target, probabilities * count - 0.5, count)
    # Rounding must not move a tie off its bound.
    images[tied_low, 0] = target[tied_low, 0]

    usual = (images[:, -1] - images[:, 0]) / np.maximum(knots[:, -1] - knots[:, 0], 1e-30)
    limits = [usual * factor for factor in _TAIL_SLOPES]
    low = _tail_slope(knots[:, :1] - values, images[:, :1] - target).clip(*limits)
    high = _tail_slope(values - knots[:, -1:], target - images[:, -1:]).clip(*limits)
    step = values[:, -1] - values[:, 0]
    return np.stack(
        [
            np.column_stack([knots[:, 0] - step, knots, knots[:, -1] + step]),
            np.column_stack([images[:, 0] - low * step, images, images[:, -1] + high * step]),
        ]
    )


def _tail_slope(excess: np.ndarray, target_excess: np.ndarray) -> np.ndarray:
    """The ratio of the target's mean positive excess (point, time) to the values'."""
    ours, theirs = (
        np.sum(one, axis=1, where=one > 0) / np.maximum((one > 0).sum(1), 1)
        for one in (excess, target_excess)
    )
    return theirs / np.maximum(ours, 1e-30)


def _quantiles(ordered: np.ndarray, ranks: np.ndarray, count: np.ndarray | int) -> np.ndarray:
    """Interpolate sorted rows (point, time), of which `count` values count, at fractional ranks."""
    ranks = np.clip(ranks, 0, count - 1)
    lower, upper = (
        np.take_along_axis(ordered, round_off(ranks).astype(np.intp), 1).astype(np.float64)
        for round_off in (np.floor, np.ceil)
    )
    return np.nan_to_num(lower + (upper - lower) * (ranks % 1))
