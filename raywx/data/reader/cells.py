"""What a value stands for in time: a snapshot, or a mean, sum or extreme over an interval."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from raywx.data.reader import units
from raywx.data.reader.files import Variable
from raywx.data.times import DAY, SHORTEST_MONTH, duration_label
from raywx.errors import InputError

HOUR = 3600
_PLURALS = {"mean": "means", "sum": "sums", "maximum": "maxima", "minimum": "minima"}
_SPELLINGS = {
    **dict.fromkeys(("instant", "instantaneous"), "point"),
    **dict.fromkeys(("avg", "average"), "mean"),
    **dict.fromkeys(("accum", "accumulation", "total"), "sum"),
    "max": "maximum",
    "min": "minimum",
}
_EXTREMES = {"maximum": r"tasmax|tmax|mx2t\d*|sfcwindmax", "minimum": r"tasmin|tmin|mn2t\d*"}
_ACCUMULATED = (
    r"tp|cp|lsp|pr|prcp|apcp|rr|\w*precip\w*|\w*rain\w*|\w*snowfall\w*|ssrd?|strd?|tisr|ttr|tsr"
)
# ECMWF's fields cover the time since the last output, which thinning them does not lengthen.
_ECMWF = r"tp|cp|lsp|total_precipitation|ssrd?|strd?|tisr|ttr|tsr"


@dataclass(frozen=True)
class TimeCell:
    """The interval that each value of a variable covers, and how the value sums it up.

    Attributes:
        method: `point`, `mean`, `sum`, `maximum`, `minimum` or another CF method. It is empty if
            the file does not say.
        length: The interval's length in seconds, if known.
        lead: The seconds from the interval's start to the time stamp, if known.
        usual_steps: The time steps that an interval of unknown length may be taken to span. None
            allows any.
    """

    method: str = ""
    length: int | None = None
    lead: int | None = None
    usual_steps: tuple[int, ...] | None = None

    @property
    def is_interval(self) -> bool:
        return self.method not in ("", "point")

    def __str__(self) -> str:
        if not self.is_interval:
            return "snapshots"
        what = " ".join(_PLURALS.get(word, word) for word in self.method.split())
        return f"{what} over {duration_label(self.length) if self.length else 'an unknown period'}"

    def differs(self, other: "TimeCell") -> bool:
        """Whether both are stated, and are different statistics."""
        if not (self.method and other.method):
            return False
        lengths = {self.length, other.length} - {None}
        return self.method != other.method or len(lengths) > 1

    def or_snapshots(self, step: int) -> "TimeCell":
        """Data finer than daily that states no method is nearly always snapshots."""
        return TimeCell("point") if not self.method and step < DAY else self

    def completed(self, step: int | None, stamp: int) -> "TimeCell":
        """This cell, with what its file leaves open taken from the time step and one time stamp."""
        if not self.is_interval:
            return self
        spans_step = self.usual_steps is None or step in self.usual_steps
        length = self.length or (step if spans_step else None)
        if length is None or self.lead is not None:
            return replace(self, length=length)
        if length % DAY == 0:
            return replace(self, length=length, lead=stamp % DAY + (length // DAY - 1) // 2 * DAY)
        centered = stamp % length == length // 2
        return replace(self, length=length, lead=length // 2 if centered else length)

    def shifted(self, seconds: int) -> "TimeCell":
        """The same interval, for a time stamp that is `seconds` later."""
        return self if self.lead is None else replace(self, lead=self.lead + seconds)

    def day_lead(self, stamp: int) -> int:
        """For daily data, the seconds from the midnight that starts a value's day to its stamp."""
        middle = self.length // 2 - self.lead if self.length and self.lead is not None else 0
        return (stamp + middle) % DAY - middle


def stated_cell(
    variable: Variable, time_names: set[str], file_attrs: dict[str, Any], bounded: bool
) -> TimeCell:
    """The cell that a variable's attributes and name give. `bounded` if its times have bounds."""
    name = (variable.text("GRIB_cfVarName") or variable.name).lower()
    method = _time_method(variable.text("cell_methods"), time_names)
    # The GRIB reader states each field's period as the interval. cfgrib states none.
    is_grib = "GRIB_gridType" in variable.attrs and "GRIB_paramId" not in variable.attrs
    if is_grib and method not in ("", "point"):
        return _grib_cell(method, variable.text("cell_methods"))
    implied = _implied_method(variable, name)
    # CESM's atmosphere gives bounds to every field, and cell_methods to all but its snapshots.
    if not (method or implied) and bounded and file_attrs.get("source") == "CAM":
        implied = "point"
    if not (method or implied) and (bounded or file_attrs.get("frequency") == "day"):
        implied = "mean"
    if (method or implied) != "sum":
        return TimeCell(method or implied)
    # WeatherBench's total_precipitation_6hr ends at its time stamp.
    if period := re.fullmatch(r"\w+_([1-9]\d?)hr?", name):
        return TimeCell("sum", int(period[1]) * HOUR, int(period[1]) * HOUR)
    if "GRIB_stepType" in variable.attrs or re.fullmatch(_ECMWF, name):
        return TimeCell("sum", usual_steps=(HOUR,))
    return TimeCell("sum", usual_steps=None if method else (HOUR, DAY))


def named_extreme(name: str) -> str:
    """`maximum` or `minimum` for a name such as `tasmax`, and otherwise nothing."""
    return next((m for m, names in _EXTREMES.items() if re.fullmatch(names, name.lower())), "")


def _implied_method(variable: Variable, name: str) -> str:
    """The method that a name such as `tasmax`, or a producer's own attribute, implies."""
    if extreme := named_extreme(name):
        return extreme
    if _is_accumulation(variable, name):
        return "sum"
    if variable.text("statistic") == "Mean" or name in ("mtpr", "avg_tprate"):
        return "mean"
    return _SPELLINGS.get(variable.text("GRIB_stepType"), "")


def _grib_cell(method: str, cell_methods: str) -> TimeCell:
    if interval := re.search(r"interval: (\d+) (hour|minute|second)", cell_methods):
        length = int(interval[1]) * {"hour": HOUR, "minute": 60, "second": 1}[interval[2]]
        return TimeCell(method, length, length)
    return TimeCell(f"running {method}", usual_steps=())


def _time_method(cell_methods: str, time_names: set[str]) -> str:
    """The method of the time axis in a CF `cell_methods`. Several are joined by `then`."""
    text = re.sub(r"\([^()]*\)", " ", cell_methods[:1000].lower())
    # CMIP5's daily extremes repeat the monthly table's "mean over days", of a single day.
    text = re.sub(r"(within days)\s+time\s*:\s*mean over days", r"\1", text)
    methods = [
        _SPELLINGS.get(method, method)
        for names, method in re.findall(r"\b((?:\w+\s*:\s*)+)(\w+)", text)
        if time_names & set(re.findall(r"\w+", names))
    ]
    # CDO and NCO append to the attribute, so a daily mean of snapshots lists both methods.
    methods = [method for method in dict.fromkeys(methods) if method != "point"] or methods[:1]
    return " then ".join(methods)


def _is_accumulation(variable: Variable, name: str) -> bool:
    labels = name, variable.text("standard_name")
    named = any(re.fullmatch(_ACCUMULATED, label) for label in labels)
    return named and "precipitable" not in name and units.is_amount(variable.text("units"))


def with_bounds(cell: TimeCell, stamps: np.ndarray, bounds: np.ndarray) -> TimeCell:
    """`cell` with the interval that the bounds (time, 2) of some time stamps give, in seconds."""
    lengths, leads = np.ptp(bounds, axis=1), stamps - bounds.min(axis=1)
    # CESM starts a run with one interval of no length.
    lengths, leads = lengths[lengths > 0], leads[lengths > 0]
    if not len(lengths):
        return cell
    middle = np.argsort(lengths, kind="stable")[len(lengths) // 2]
    length, lead = int(lengths[middle]), int(leads[middle])
    if length < SHORTEST_MONTH and np.mean(lengths == length) <= 2 / 3:
        # Such as sums from the start of a forecast, which no one period describes.
        return TimeCell(f"running {cell.method}", usual_steps=())
    return replace(cell, length=length, lead=lead if 0 <= lead <= length else None)


def unknown_period(name: str, variable: str, units: str) -> InputError:
    """The refusal of an accumulation whose period is needed."""
    return InputError(
        f"{name}: {variable} is an accumulation in {units!r} over a period that the file does not "
        f"state; in this source, write `units: {{{variable}: {units}/h}}` if each value is one "
        f"hour's sum, as in ERA5 even when thinned, or {units}/6h or {units}/day for longer sums"
    )
