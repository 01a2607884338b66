"""Composites: the mean picture of the strongest storms before, at and after their peak."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from raywx.evaluation.grid import OutputGrid, spacing
from raywx.evaluation.metrics import missing
from raywx.evaluation.storms.variables import steps_in
from raywx.sphere.harmonics import EARTH_RADIUS

# A storm is the highest value within this many degrees of latitude and longitude, and hours.
_CORE_DEGREES, _APART_HOURS = (5, 7.5), 36
_LAG_HOURS = 12
# A picture reaches this many cores from the peak, so that it holds the storm before and after.
_REACH = 2, 3
# A place in a composite needs data from this share of the storms.
_LEAST_COVER = 1 / 3


@dataclass(frozen=True)
class Storm:
    """
    Attributes:
        peak: Its highest value.
        lat: The latitude of the peak.
        picture: (before, at or after the peak, row, column), divided by `peak`. Rows run towards
            the pole, and places without data are NaN.
    """

    peak: float
    lat: float
    picture: np.ndarray


@dataclass(frozen=True)
class StormFrame:
    """The places and times around a peak at which a storm is pictured.

    Attributes:
        core: The half-height and half-width, in grid points, of the part whose shape is scored.
        rows: The picture's offsets from the peak, in grid points.
        columns: Likewise.
        lag: Time steps from the peak to the pictures before and after it.
        apart: Time steps within which a storm has the highest value.
    """

    grid: OutputGrid
    step: int
    core: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    lag: int
    apart: int

    @classmethod
    def for_grid(cls, grid: OutputGrid, step: int) -> "StormFrame | None":
        """None if the grid has fewer than 4 by 4 points. A small grid gets a small core."""
        height, width = (
            min(max(round(degrees / spacing(axis)), 1), (len(axis) + 1) // 5)
            for degrees, axis in zip(_CORE_DEGREES, (grid.lat, grid.lon), strict=True)
        )
        if not height or not width:
            return None
        offsets = []
        for half, reach in zip((height, width), _REACH, strict=True):
            stride = max(half // 3, 1)  # keeps the pictures small on a fine grid
            count = half * reach // stride
            offsets.append(stride * np.arange(-count, count + 1))
        lag, apart = steps_in(_LAG_HOURS, step), steps_in(_APART_HOURS, step)
        return cls(grid, step, (height, width), offsets[0], offsets[1], lag, apart)

    @property
    def degrees(self) -> tuple[np.ndarray, np.ndarray]:
        """The picture's rows and columns, in degrees poleward and east of the peak."""
        return self.rows * spacing(self.grid.lat), self.columns * spacing(self.grid.lon)

    def strongest(self, anomaly: np.ndarray, keep: slice, count: int) -> list[Storm]:
        """Up to `count` storms that peak at the times `keep` of a gap-free (time, lat, lon)."""
        (height, width), wraps = self.core, self.grid.wraps
        field = np.where(np.isnan(anomaly), -np.inf, anomaly)
        size = 2 * self.apart + 1, 2 * height + 1, 2 * width + 1
        modes = "nearest", "nearest", "wrap" if wraps else "nearest"
        is_peak = (field > 0) & (field == maximum_filter(field, size, mode=modes))
        # A storm's core must lie inside the record and the grid.
        inside = np.zeros_like(is_peak)
        times = slice(max(keep.start, self.lag), max(min(keep.stop, len(field) - self.lag), 0))
        inside[times, height:-height, slice(None) if wraps else slice(width, -width)] = True
        places = np.argwhere(is_peak & inside)
        # Strongest first. Equal values at one time, as on a plateau, are one storm.
        keys = np.column_stack([-field[tuple(places.T)], places[:, 0]])
        order = np.unique(keys, axis=0, return_index=True)[1][:count]
        return [self._storm(anomaly, *place) for place in places[order]]

    def _storm(self, anomaly: np.ndarray, time: int, row: int, column: int) -> Storm:
        lat, (_, height, width) = float(self.grid.lat[row]), anomaly.shape
        rows, columns = row + (-self.rows if lat < 0 else self.rows), column + self.columns
        times = time + self.lag * np.arange(-1, 2)
        peak = anomaly[time, row, column]
        picture = anomaly[np.ix_(times, rows % height, columns % width)] / peak
        picture[:, (rows < 0) | (rows >= height)] = np.nan
        if not self.grid.wraps:
            picture[:, :, (columns < 0) | (columns >= width)] = np.nan
        return Storm(float(peak), lat, picture)

    def core_of(self, composites: np.ndarray) -> np.ndarray:
        """(draw, value): the part of (draw, 3, row, column) whose shape is scored."""
        inside = np.outer(np.abs(self.rows) <= self.core[0], np.abs(self.columns) <= self.core[1])
        return composites[:, :, inside].reshape(len(composites), -1)

    def velocity(self, composites: np.ndarray, storms: list[Storm]) -> np.ndarray:
        """(eastward or poleward, draw) in metres a second, from composites (draw, 3, row, column).

        A storm's position is the centroid of what lies above half of the picture's maximum.
        """
        pictures = np.nan_to_num(composites[:, [0, 2]])
        mass = np.maximum(pictures - pictures.max((2, 3), keepdims=True) / 2, 0)
        poleward, east = self.degrees
        moments = np.stack([mass.sum(2) @ east, mass.sum(3) @ poleward])
        before, after = np.moveaxis(missing.divide(moments, mass.sum((2, 3))), -1, 0)
        squeeze = np.cos(np.radians([storm.lat for storm in storms])).mean()
        metres = EARTH_RADIUS * np.radians(after - before) * np.array([[squeeze], [1]])
        return metres / (2 * self.lag * self.step)


def composite(storms: list[Storm], weights: np.ndarray) -> np.ndarray:
    """(draw, 3, row, column): the mean picture under each row of weights (draw, storm)."""
    pictures = np.array([storm.picture for storm in storms])
    known = ~np.isnan(pictures)
    sums, counts = (np.tensordot(weights, part, 1) for part in (np.nan_to_num(pictures), known))
    return np.where(known.mean(0) >= _LEAST_COVER, missing.divide(sums, counts), np.nan)


def leaves_the_picture(mean: np.ndarray) -> bool:
    """Whether a composite (3, row, column) is highest at its edge, before or after the peak."""
    interior = minimum_filter(~np.isnan(mean), (1, 3, 3), mode="constant")
    highest = np.nan_to_num(mean, nan=-np.inf).reshape(3, -1).argmax(1)
    return not interior.reshape(3, -1)[[0, 2], highest[[0, 2]]].all()
