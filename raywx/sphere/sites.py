"""The points of an output: any structured grid, with a mask for each variable."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from raywx.sphere.cells import Cells
from raywx.sphere.records import Array, Record
from raywx.sphere.regions import Layout, ring_spacing
from raywx.sphere.resampling import LOBES, interpolation
from raywx.sphere.rings import Synthesis


@dataclass(frozen=True, eq=False)
class Sites(Record):
    """An output's grid. Its points are numbered row by row.

    Attributes:
        cells: The grid, ordered.
        masks: By variable, which cells (row, column) have values. Without any, all do.
        southward: Whether the output stores the rows from north to south, as its reference does.
    """

    cells: Cells
    masks: dict[str, Array] = field(default_factory=dict)
    southward: bool = False

    @property
    def count(self) -> int:
        return self.cells.shape[0] * self.cells.shape[1]

    @cached_property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Each point's latitude and longitude."""
        lat, lon = self.cells.positions
        return lat.ravel(), lon.ravel()

    def valid(self, variables: list[str]) -> np.ndarray:
        """Which (point, variable) have values. Derived winds take the mask of vorticity."""
        if not self.masks:
            return np.ones((self.count, len(variables)), bool)
        return np.stack(
            [self.masks[name if name in self.masks else "vorticity"].ravel() for name in variables],
            axis=1,
        )

    @cached_property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Rising latitudes and longitudes: the grid's own, or a box that is as fine."""
        cells = self.cells
        if not cells.curvilinear:
            return cells.lat, cells.lon
        box, step = cells.box, min(cells.spacings)
        rows = np.ceil((box.north - box.south) / step)
        columns = np.ceil(box.width * np.cos(np.radians(np.median(np.abs(cells.lat)))) / step)
        return (
            np.linspace(box.south, box.north, int(rows) + 1),
            np.linspace(box.west, box.west + box.width, int(columns) + 1),
        )

    @cached_property
    def _nearest(self) -> tuple[np.ndarray, np.ndarray]:
        return self.cells.nearest(*(values.ravel() for values in Cells(*self.axes).positions))

    def on_axes(self, values: np.ndarray) -> np.ndarray:
        """Values (point, ...) at the points of `axes`: those of the nearest cell, or NaN."""
        if not self.cells.curvilinear:
            return values
        index, distance = self._nearest
        result = values[index]
        result[distance > 0.5] = np.nan
        return result

    def synthesis(self, layout: Layout, winds: tuple[int, int] | None) -> Synthesis:
        if self.cells.curvilinear:
            return _CurvilinearSynthesis(layout, self, winds)
        return Synthesis(layout, self.cells.lat, self.cells.lon, winds)


class _CurvilinearSynthesis(Synthesis):
    """Synthesises on a box that samples the finest level twice over, and interpolates from it."""

    def __init__(self, layout: Layout, sites: Sites, winds: tuple[int, int] | None) -> None:
        step = ring_spacing(layout.fine_level) / 2
        box = sites.cells.box.widened(LOBES * step)
        lat = np.linspace(box.south, box.north, int((box.north - box.south) / step) + 2)
        columns = int(box.width * np.cos(np.radians(np.abs(lat).min())) / step) + 2
        lon = np.linspace(box.west, box.west + box.width, columns, endpoint=box.width < 360)
        super().__init__(layout, lat, lon, winds)
        self.interpolation = interpolation(Cells(lat, lon), *sites.positions)
