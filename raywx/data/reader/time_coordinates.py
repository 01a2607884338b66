"""A variable's time coordinate, with its bounds and any forecast steps."""

import re
from dataclasses import dataclass, replace

import numpy as np

from raywx.data.reader import clocks, names
from raywx.data.reader.cells import TimeCell, stated_cell, with_bounds
from raywx.data.reader.files import Contents, Variable
from raywx.data.reader.packing import coordinate_values

_STEP_NAMES = r"steps?|lead(_?time)?|forecast_(period|hour|time\d*)|prediction_timedelta"
# The bounds of this many times describe a file's intervals, however long it is.
_SAMPLED_BOUNDS = 48
# Beyond this many times, only that sample of the bounds is read.
_LONG_AXIS = 4096


def long_dimensions(variable: Variable) -> list[str]:
    """The dimensions along which an array has several values."""
    return [dim for dim, size in zip(variable.dims, variable.shape, strict=True) if size != 1]


@dataclass(frozen=True)
class TimeCoordinate:
    """The times of a variable: `time`, plus `step` where a forecast states no valid time."""

    contents: Contents
    time: Variable
    step: Variable | None = None

    @classmethod
    def from_contents(
        cls, contents: Contents, variable: Variable, time: Variable | None
    ) -> "TimeCoordinate | None":
        """The valid times of `variable`, whose best one-dimensional time coordinate is `time`."""
        others = [
            other
            for other in contents.variables.values()
            if set(other.dims) <= set(variable.dims) and other.name != variable.name
        ]
        for other in others:
            is_time = other.name == "valid_time" or names.axis_of(other) == "time"
            is_field = any(names.axis_by_name(dim) in ("lat", "lon") for dim in other.dims)
            if is_time and not is_field and len(long_dimensions(other)) == 2:
                return cls(contents, other)
        if time is None:
            return None
        is_valid = time.name.lower() == "valid_time" or time.text("standard_name") == "time"
        is_start = time.text("standard_name") == "forecast_reference_time"
        for step in filter(_is_step, others):
            own_dimension = set(long_dimensions(step)) - set(time.dims)
            if own_dimension or is_start or (not is_valid and step.name == "step"):
                return cls(contents, time, step)
        return cls(contents, time)

    @property
    def dimensions(self) -> list[str]:
        """The dimensions along which the time varies. A forecast can have two."""
        arrays = [self.time, self.step] if self.step else [self.time]
        return list(dict.fromkeys(dim for array in arrays for dim in long_dimensions(array)))

    def decode(self) -> tuple[np.ndarray, np.ndarray, str]:
        """The rows that have a time, their seconds since 1970, and the calendar.

        With two dimensions, rows count through the second one fastest.
        """
        values = np.ravel(self.contents.coordinate(self.time.name))
        rows, seconds, calendar = clocks.decode(values, self.time)
        if self.step is None:
            return rows, seconds, calendar
        steps = self._step_seconds(self.step)
        if long_dimensions(self.step) == long_dimensions(self.time):
            return rows, seconds + steps[rows], calendar
        rows = rows[:, None] * len(steps) + np.arange(len(steps))
        return rows.ravel(), (seconds[:, None] + steps).ravel(), calendar

    def _step_seconds(self, step: Variable) -> np.ndarray:
        if step.dtype.kind == "m":
            values = np.ravel(self.contents.coordinate(step.name))
            return values.astype("timedelta64[s]").astype(np.int64)
        size = clocks.unit_seconds(step.text("units")) or 0
        return np.rint(coordinate_values(self.contents, step) * size).astype(np.int64)

    def cell(self, variable: Variable, rows: np.ndarray, seconds: np.ndarray) -> TimeCell:
        """What the values of `variable` stand for, given the decoded rows and their times."""
        time_names = {"time", self.time.name.lower(), *(dim.lower() for dim in self.time.dims)}
        cell = stated_cell(variable, time_names, self.contents.attrs, bounded=False)
        if cell.method == "point" or (bounds := self._bounds(rows[:_SAMPLED_BOUNDS])) is None:
            return cell
        cell = stated_cell(variable, time_names, self.contents.attrs, bool(np.ptp(bounds, 1).any()))
        if cell.method == "point":
            return cell
        return with_bounds(cell, seconds[:_SAMPLED_BOUNDS], bounds)

    def _bounds(self, rows: np.ndarray) -> np.ndarray | None:
        """The bounds (row, 2) in seconds, or None if there are none that can be decoded."""
        time, arrays = self.time, self.contents.variables
        choices = time.text("bounds"), f"{time.name}_bnds", f"{time.name}_bounds"
        bounds = next((arrays[name] for name in choices if name in arrays), None)
        if bounds is None or self.step or not len(rows):
            return None
        if np.prod(bounds.shape) != 2 * np.prod(time.shape):
            return None
        if bounds.dims[:1] == time.dims and bounds.shape[1:] == (2,) and time.shape[0] > _LONG_AXIS:
            values = self.contents.read(bounds.name, (slice(0, int(rows[-1]) + 1), slice(None)))
        else:
            values = self.contents.coordinate(bounds.name)
        if time.dims and bounds.dims[-1] in time.dims:
            values = np.moveaxis(values, 0, -1)
        inherited = {key: time.attrs[key] for key in ("units", "calendar") if key in time.attrs}
        bounds_attrs = {k: v for k, v in bounds.attrs.items() if k != "units" or "since" in str(v)}
        try:
            _, seconds, _ = clocks.decode(
                values.reshape(-1, 2)[rows].ravel(), replace(bounds, attrs=inherited | bounds_attrs)
            )
        except ValueError:
            return None
        return seconds.reshape(-1, 2) if len(seconds) == 2 * len(rows) else None


def _is_step(array: Variable) -> bool:
    named = array.text("standard_name") == "forecast_period" or re.fullmatch(
        _STEP_NAMES, array.name.lower()
    )
    is_duration = array.dtype.kind == "m" or clocks.unit_seconds(array.text("units"))
    return bool(named and is_duration) and len(long_dimensions(array)) <= 1
