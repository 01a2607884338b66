"""Make a change in the GCM's mean rain reach the output as the same factor.

Mean rain depends on the spread of the modelled field as well as on its mean, and no step before
this one is proportional. So the output is multiplied by the ratio of the two changes:

    factor = (running sum of gcm / its usual) / (running sum of output / its usual)

The sums are also taken over a wide area, so that a single downpour hardly lowers its own factor.
"""

import numpy as np
import scipy.ndimage

from raywx.data.times import DAY, TimeAxis
from raywx.models.climatology import trend
from raywx.models.quantile_map import SEASONS

WIDTH = 4  # of the area, in ring spacings of the coarse level
# So many days of the year's mean rain are added to every sum, which steadies a dry season's ratio.
_STEADYING_DAYS = 5
_FACTORS = 1 / 3, 3.0
_FEWEST_IN_SEASON = 30


def usual_amounts(amounts: np.ndarray, seasons: np.ndarray) -> np.ndarray:
    """The mean (..., season) of (..., time). A season with few times takes the year's."""
    masks = seasons == np.arange(SEASONS)[:, None]
    return np.stack([amounts[..., m | (m.sum() < _FEWEST_IN_SEASON)].mean(-1) for m in masks], -1)


def change_factor(
    amounts: np.ndarray, usual: np.ndarray, times: TimeAxis, half_width: int, points: int
) -> np.ndarray:
    """The factor (row, column, time).

    Args:
        amounts: (row, column, 2, time). The rain of the GCM and of the output; 0 where masked.
        usual: (row, column, 2, season). Their means in training.
        times: The times. No sum reaches across a gap in them.
        half_width: The steps to each side that a sum covers.
        points: The width of the area, in grid points.
    """
    for _ in range(2):
        amounts, usual = (
            scipy.ndimage.uniform_filter(values, points | 1, mode="constant", axes=(0, 1))
            for values in (amounts, usual)
        )
    steady = usual.mean(-1, keepdims=True) * (_STEADYING_DAYS * DAY / times.step / half_width / 2)
    changes = np.empty_like(amounts)
    for start, stop in times.unbroken():
        part = times[start:stop]
        now, expected = (
            np.maximum(trend(values, part, half_width) + steady, np.float32(1e-20))
            for values in (amounts[..., start:stop], usual[..., part.season()])
        )
        changes[..., start:stop] = now / expected
    return np.clip(changes[:, :, 0] / changes[:, :, 1], *_FACTORS)
