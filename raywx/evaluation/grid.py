"""The output grid's geometry: neighbors five degrees away, cell areas and thinning."""

from dataclasses import dataclass

import numpy as np

NEIGHBOR_DEGREES = 5.0


def spacing(axis: np.ndarray) -> float:
    """Degrees between neighbors along an even axis; infinite if it has one point."""
    return float(axis[-1] - axis[0]) / (len(axis) - 1) if len(axis) > 1 else np.inf


@dataclass(frozen=True)
class OutputGrid:
    """Ascending, evenly spaced latitudes and longitudes, in degrees."""

    lat: np.ndarray
    lon: np.ndarray

    @property
    def wraps(self) -> bool:
        """Whether the first longitude is the eastern neighbor of the last."""
        step = spacing(self.lon)
        return bool(np.isfinite(step) and abs(step * len(self.lon) - 360) < 0.01 * step)

    @property
    def is_global(self) -> bool:
        return self.wraps and self.lat[-1] - self.lat[0] > 180 - 2.01 * spacing(self.lat)

    @property
    def north_offset(self) -> int | None:
        """Rows to the point nearest five degrees north, or None if the grid is too small."""
        return _offset(self.lat)

    @property
    def east_offset(self) -> int | None:
        """Columns to the point nearest five degrees east, or None if the grid is too small."""
        return _offset(self.lon)

    def cell_areas(self) -> np.ndarray:
        """(lat,), on the unit sphere. An axis of one point uses the other's spacing."""
        steps = [step for step in map(spacing, (self.lat, self.lon)) if np.isfinite(step)] or [1.0]
        north, south = (np.radians(np.clip(self.lat + d * steps[0], -90, 90)) for d in (0.5, -0.5))
        return np.radians(steps[-1]) * (np.sin(north) - np.sin(south))

    def stride_for(self, max_points: int) -> int:
        """A stride that leaves at most `max_points`, and keeps the 5° neighbors if possible."""
        stride = 1
        while len(self.lat[::stride]) * len(self.lon[::stride]) > max_points:
            stride += 1
        offset = self.east_offset or 1
        return next((s for s in range(stride, offset + 1) if offset % s == 0), stride)

    def thinned(self, stride: int) -> "OutputGrid":
        return OutputGrid(self.lat[::stride], self.lon[::stride])


def _offset(axis: np.ndarray) -> int | None:
    offset = max(1, int(NEIGHBOR_DEGREES / spacing(axis) + 0.5))
    return offset if offset < len(axis) else None
