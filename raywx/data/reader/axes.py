"""What each dimension of one array in one file stands for."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from raywx.data.reader import names
from raywx.data.reader.addresses import DAMAGED
from raywx.data.reader.cells import TimeCell
from raywx.data.reader.curvilinear import curvilinear_cells, degrees_of, grid_mapping
from raywx.data.reader.files import Contents, File, Variable, plain
from raywx.data.reader.packing import coordinate_values
from raywx.data.reader.time_coordinates import TimeCoordinate, long_dimensions
from raywx.data.reader.vertical import VerticalLevel, levels_of
from raywx.errors import InputError
from raywx.sphere.cells import Cells
from raywx.sphere.grids import Grid, RegionalGridError


@dataclass
class Axes:
    """The axes of `variable`, each worked out when first asked for, while the file is open."""

    file: File
    contents: Contents
    variable: Variable

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.file.name}: {cause}")

    def size(self, dim: str | None) -> int:
        return 1 if dim is None else self.variable.shape[self.variable.dims.index(dim)]

    @cached_property
    def _coordinates(self) -> list[tuple[str | None, Variable]]:
        """The arrays that vary along at most one of the variable's dimensions, with their axis."""
        dimensions = set(self.variable.dims)
        found = [
            (names.axis_of(other), other)
            for other in self.contents.variables.values()
            if set(other.dims) <= dimensions and sum(n != 1 for n in other.shape) <= 1
        ]
        # A dimension's own coordinate outranks an auxiliary one, and that a scalar.
        return sorted(found, key=lambda c: (c[1].dims != (c[1].name,), not c[1].dims))

    def _along(self, axis: str) -> list[Variable]:
        return [coordinate for role, coordinate in self._coordinates if role == axis]

    def _dimension(self, coordinate: Variable) -> str | None:
        if not coordinate.dims:
            return None
        dim = coordinate.dims[int(np.argmax(coordinate.shape))]
        if max(coordinate.shape) != self.size(dim):
            raise self.error(
                f"is incomplete: {coordinate.name} has {max(coordinate.shape)} values, but "
                f"{self.variable.name} has {self.size(dim)} along it; {DAMAGED}"
            )
        return dim

    def _own_axis(self, axis: str) -> tuple[str | None, Variable | None]:
        """The dimension and the coordinate of an axis that shares its dimension with no other."""
        taken = (*self._time_dimensions, *self.horizontal_dimensions)
        found = [(self._dimension(c), c) for c in self._along(axis)]
        for dim, coordinate in found:
            if dim is not None and dim not in taken:
                return dim, coordinate
        for dim in self.variable.dims:
            if dim not in taken and names.axis_by_name(dim) == axis:
                return dim, None
        return next(((dim, c) for dim, c in found if dim is None), (None, None))

    @cached_property
    def _horizontal(self) -> tuple[Variable, Variable] | Cells:
        """The two axes of a latitude-longitude grid, or the cells of a curvilinear one."""
        name = self.variable.name
        if self.variable.fault:
            raise self.error(f"{name} {self.variable.fault}")
        lat, lon = self._along("lat"), self._along("lon")
        on_axes = bool(lat and lon and lat[0].dims and lon[0].dims)
        # A rotated grid's axes may be called lat and lon, and be known only by its grid mapping.
        if on_axes and self._dimension(lat[0]) != self._dimension(lon[0]):
            if "grid_north_pole_latitude" in str(grid_mapping(self.contents, self.variable)):
                return self._curvilinear() or (lat[0], lon[0])
            return lat[0], lon[0]
        if cells := self._curvilinear():
            return cells
        if lat and lon and not on_axes:
            raise self.error(f"{name} is on one latitude or longitude; give at least 2 x 2 cells")
        others = self.contents.variables.values()
        if on_axes or any(len(v.dims) > 1 and names.axis_of(v) == "lat" for v in others):
            raise self.error(
                f"{name} is on an unstructured grid, or lacks coordinates of its own; regrid it "
                "to rows and columns, with a latitude and a longitude for each cell"
            )
        raise self.error(
            f"{name} has no latitude and longitude coordinates among its dimensions "
            f"({', '.join(self.variable.dims)}); give them the units degrees_north and "
            "degrees_east, or on a projected grid add both as two-dimensional coordinates"
        )

    def _curvilinear(self) -> Cells | None:
        try:
            return curvilinear_cells(self.contents, self.variable)
        except ValueError as error:
            raise self.error(str(error)) from error

    @property
    def horizontal_dimensions(self) -> tuple[str | None, ...]:
        if isinstance(self._horizontal, Cells):
            return self._horizontal.dimensions
        return tuple(self._dimension(coordinate) for coordinate in self._horizontal)

    @cached_property
    def cells(self) -> Cells:
        if isinstance(self._horizontal, Cells):
            return _shared(self._horizontal)
        lat, lon = (degrees_of(self.contents, c) for c in self._horizontal)
        return _shared(Cells(lat, lon, mapping=grid_mapping(self.contents, self.variable)))

    def grid(self, level: int) -> Grid | Cells:
        """The global grid, or else the cells. They must resolve the wavelet level."""
        try:
            grid = _recognise(self.cells)
        except ValueError as error:
            raise self.error(str(error)) from error
        if isinstance(grid, Cells) and "raywx_stage" in self.contents.attrs:
            raise self.error(
                "is raywx's own output, and would be corrected twice; pass the GCM run itself"
            )
        if grid.band_limit < 2**level:
            best = grid.band_limit.bit_length() - 1
            reason = f"it resolves degrees below {grid.band_limit}, not {2**level}"
            if isinstance(grid, Cells):
                reason = (
                    f"its cells are {grid.spacing:.3g} degrees wide, not under {360 / 2**level:.3g}"
                )
            raise self.error(
                f"the {grid.shape[0]} x {grid.shape[1]} grid is too coarse for level {level}: "
                f"{reason}; give finer data" + (f", or use level {best} at most" if best else "")
            )
        return grid

    @cached_property
    def _time(self) -> TimeCoordinate | None:
        # A forecast's valid time outranks the time at which it started.
        def rank(coordinate: Variable) -> tuple[bool, bool, bool]:
            start = coordinate.text("standard_name") == "forecast_reference_time"
            return np.prod(coordinate.shape) == 1, coordinate.name.lower() != "valid_time", start

        # cftime objects carry no attributes that would mark them.
        objects = [c for role, c in self._coordinates if role is None and c.dtype.kind == "O"]
        dated = [
            c
            for c in objects
            if any(hasattr(t, "calendar") for t in self.contents.coordinate(c.name).flat[:1])
        ]
        best = min(self._along("time") + dated, key=rank, default=None)
        return TimeCoordinate.from_contents(self.contents, self.variable, best)

    @cached_property
    def _time_dimensions(self) -> list[str]:
        """None for a single time, two for a forecast's start and step, and otherwise one."""
        if self._time is None:
            return []
        if len(long_dimensions(self._time.time)) < 2:
            time_dimension = self._dimension(self._time.time)
            return self._time.dimensions or ([time_dimension] if time_dimension else [])
        return self._time.dimensions

    def times(self) -> tuple[np.ndarray, np.ndarray, str]:
        """The rows that have a time, their seconds since 1970, and the calendar."""
        if self._time is None:
            raise self.error(
                f"{self.variable.name} has no time coordinate, so its season is unknown; add one "
                "with units such as 'hours since 2001-01-01'"
            )
        try:
            return self._time.decode()
        except ValueError as error:
            raise self.error(str(error)) from error

    def cell(self, rows: np.ndarray, seconds: np.ndarray) -> TimeCell:
        """What the values stand for in time, given the result of `times`."""
        return self._time.cell(self.variable, rows, seconds) if self._time else TimeCell()

    @cached_property
    def vertical(self) -> tuple[str | None, list[VerticalLevel]]:
        """The vertical dimension, if any, and the levels, as far as they are known."""
        dim, coordinate = self._own_axis("vertical")
        height = names.implied_height(self.variable)
        # A scalar coordinate belongs to the whole file, and so says less than a name like u10.
        if height is not None and self.size(dim) == 1:
            return dim, [VerticalLevel("height", height)]
        if coordinate is None or coordinate.dtype.kind not in "fiu":
            return dim, [VerticalLevel("number", i) for i in range(self.size(dim)) if dim]
        return dim, levels_of(coordinate, coordinate_values(self.contents, coordinate))

    @cached_property
    def members(self) -> tuple[str | None, tuple[str, ...] | None]:
        """The member dimension, if any, and the members' labels, if any."""
        dim, coordinate = self._own_axis("member")
        return dim, None if coordinate is None else self._labels(coordinate)

    @cached_property
    def versions(self) -> tuple[str | None, tuple[int, ...]]:
        """ERA5's `expver` dimension, if any, and its positions with the final data first."""
        dim, coordinate = self._own_axis("expver")
        if dim is None or coordinate is None:
            return dim, tuple(range(self.size(dim)))
        return dim, tuple(
            np.argsort([label.zfill(4) for label in self._labels(coordinate)]).tolist()
        )

    def _labels(self, coordinate: Variable) -> tuple[str, ...]:
        values = map(plain, np.ravel(self.contents.coordinate(coordinate.name)))
        return tuple(f"{value:g}" if isinstance(value, float) else str(value) for value in values)

    def roles(self) -> tuple[str, ...]:
        """The axis of each dimension; `single` for any other of length one."""
        lat, lon = self.horizontal_dimensions
        known: dict[str | None, str] = {
            self.vertical[0]: "vertical",
            self.members[0]: "member",
            self.versions[0]: "expver",
            **dict(zip(self._time_dimensions, ("time", "step"), strict=False)),
            lat: "lat",
            lon: "lon",
        }
        for dim in self.variable.dims:
            if dim not in known and self.size(dim) != 1:
                raise self.error(
                    f"{self.variable.name} has a dimension {dim} of length {self.size(dim)} that "
                    "is not time, a vertical level or members; select one position along it, "
                    "rename it to level or member, or if it is a forecast's step, add a "
                    "valid_time coordinate"
                )
        return tuple(known.get(dim, "single") for dim in self.variable.dims)


@lru_cache(maxsize=16)
def _shared(cells: Cells) -> Cells:
    """Files on one grid share one object, which is then pickled once."""
    return cells


@lru_cache(maxsize=16)
def _recognise(cells: Cells) -> Grid | Cells:
    if not cells.curvilinear:
        with suppress(RegionalGridError):
            return Grid.recognise(cells.lat, cells.lon)
    cells.require_usable()
    return cells
