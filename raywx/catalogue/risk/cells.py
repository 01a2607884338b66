"""The cells of a catalogue's grid: which one holds a place, and how another grid overlaps them."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt

from raywx.catalogue.store import CatalogueStore
from raywx.evaluation.grid import spacing
from raywx.sphere.harmonics import EARTH_RADIUS

_ROUNDING = 1e-6  # degrees


@dataclass(frozen=True)
class Cells:
    """A regular grid. Each cell reaches half a step to either side of its point.

    `known` (lat, lon) says which cells have data, if some have none.
    """

    lat: np.ndarray
    lon: np.ndarray
    lat_step: float
    lon_step: float
    known: np.ndarray | None = None

    @classmethod
    def from_catalogue(cls, store: CatalogueStore) -> "Cells":
        lat, lon = np.array(store.record.lat), np.array(store.record.lon)
        steps = [step for step in map(spacing, (lat, lon)) if np.isfinite(step)]
        if not steps:  # the size of a single cell shows only in its area
            side = np.sqrt(store.reference.area[0] / max(np.cos(np.radians(lat[0])), 0.01))
            steps = [float(np.degrees(1000 * side / EARTH_RADIUS))]
        known = store.reference.known.reshape(len(lat), len(lon))
        return cls(lat, lon, steps[0], steps[-1], None if known.all() else known)

    def __str__(self) -> str:
        south, north = self.lat[0] - self.lat_step / 2, self.lat[-1] + self.lat_step / 2
        west, east = self.lon[0] - self.lon_step / 2, self.lon[-1] + self.lon_step / 2
        box = f"lat {max(south, -90):g} to {min(north, 90):g}, lon {west:g} to {east:g}"
        return box if self.known is None else f"the cells with data in {box}"

    def stand_ins(self) -> np.ndarray:
        """(point,): each point itself if it has data, else a neighbor that has, else -1.

        On a land-only grid, many a coastal city lies in a cell that counts as sea.
        """
        if self.known is None:
            return np.arange(len(self.lat) * len(self.lon))
        distance, (row, column) = distance_transform_edt(~self.known, return_indices=True)
        return np.where(distance < 1.5, row * len(self.lon) + column, -1).ravel()

    def locate(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """The grid point that stands for the cell of each place, or -1 if there is none."""
        north = lat - self.lat[0] + self.lat_step / 2 + _ROUNDING
        east = (lon - self.lon[0] + self.lon_step / 2 + _ROUNDING) % 360
        inside = (north >= 0) & (north <= len(self.lat) * self.lat_step + 2 * _ROUNDING)
        inside &= east <= len(self.lon) * self.lon_step + 2 * _ROUNDING
        row = np.minimum(north // self.lat_step, len(self.lat) - 1)
        column = np.minimum(east // self.lon_step, len(self.lon) - 1)
        point = np.where(inside, row * len(self.lon) + column, 0).astype(np.int64)
        return np.where(inside, self.stand_ins()[point], -1)

    def shares_of(self, other: "Cells") -> tuple[np.ndarray, np.ndarray]:
        """The share by area of each of another grid's rows, and columns, that lies in each of ours.

        Returns:
            (own row, other row) and (own column, other column).
        """
        south, north = self._sine_edges()
        other_south, other_north = other._sine_edges()
        common = np.minimum(north[:, None], other_north) - np.maximum(south[:, None], other_south)
        apart = np.abs((self.lon[:, None] - other.lon + 180) % 360 - 180)
        reach, narrower = (self.lon_step + other.lon_step) / 2, min(self.lon_step, other.lon_step)
        return (
            common.clip(0) / (other_north - other_south),
            (reach - apart).clip(0, narrower) / other.lon_step,
        )

    def _sine_edges(self) -> np.ndarray:
        edges = self.lat + np.array([[-0.5], [0.5]]) * self.lat_step
        return np.sin(np.radians(edges.clip(-90, 90)))
