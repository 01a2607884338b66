"""Seasonal quantile maps, which give each grid point the reference's distribution.

Where the reference is often at a bound, that share of the values is mapped to the bound or past it.
For rain, these become the dry days.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

_KNOTS, _TAIL_KNOTS = 40, 6
SEASONS, _FEWEST_IN_SEASON = 4, 300
_TAIL_SLOPES = 0.5, 1.25  # limits on a tail's slope, as multiples of the slope between the ends


@dataclass(frozen=True)
class QuantileMap:
    """A rising, piecewise linear map for each series and season. Arrays are (..., season, knot).

    Past the outermost knots it goes on in a straight line, so new extremes are not clipped.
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
    # Single extremes are too noisy to be knots, so the outermost rest on a few values.
    edge = -ndtri(np.minimum(2 / np.maximum((last - first) * count, 1), 0.1))
    shares = ndtr(edge * np.linspace(-1, 1, _KNOTS))
    shares[:, 0] *= lowest[:, 0] < 3
    shares[highest[:, 0] >= 3, -1] = 1
    probabilities = first + (last - first) * shares
    knots = _quantiles(values, probabilities * values.shape[1] - 0.5, values.shape[1])
    images = _quantiles(target, probabilities * count - 0.5, count)
    # Rounding must not move a tie off its bound.
    images[:, 0] = np.where(lowest[:, 0] < 3, images[:, 0], target[:, 0])

    def slope(a: int, b: int) -> np.ndarray:
        return (images[:, b] - images[:, a]) / np.maximum(knots[:, b] - knots[:, a], 1e-30)

    usual, step = slope(0, -1), values[:, -1] - values[:, 0]
    low, high = (
        np.clip(one, usual * _TAIL_SLOPES[0], usual * _TAIL_SLOPES[1])
        for one in (slope(0, _TAIL_KNOTS), slope(-1 - _TAIL_KNOTS, -1))
    )
    return np.stack(
        [
            np.column_stack([knots[:, 0] - step, knots, knots[:, -1] + step]),
            np.column_stack([images[:, 0] - low * step, images, images[:, -1] + high * step]),
        ]
    )


def _quantiles(ordered: np.ndarray, ranks: np.ndarray, count: np.ndarray | int) -> np.ndarray:
    """Interpolate sorted rows (point, time), of which `count` values count, at fractional ranks."""
    ranks = np.clip(ranks, 0, count - 1)
    lower, upper = (
        np.take_along_axis(ordered, round_off(ranks).astype(np.intp), 1).astype(np.float64)
        for round_off in (np.floor, np.ceil)
    )
    return np.nan_to_num(lower + (upper - lower) * (ranks % 1))
