"""Decode a file's time coordinate into whole seconds, and find the step of a series of them."""

import re

import numpy as np

from raywx.data.reader.files import Variable
from raywx.data.reader.packing import Packing
from raywx.data.times import (
    DAY,
    SHORTEST_MONTH,
    calendar_name,
    dates,
    day_number,
    duration_label,
    time_label,
)

_UNIT_SECONDS = {
    spelling: seconds
    for spellings, seconds in [
        ("week", 7 * DAY),
        ("day d", DAY),
        ("hour hr h", 3600),
        ("minute min", 60),
        ("second sec s", 1),
        ("millisecond msec ms", 1e-3),
        ("microsecond usec us", 1e-6),
        ("nanosecond ns", 1e-9),
    ]
    for spelling in spellings.split()
}
_DATE = (
    r"(?P<year>-?\d+)(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?)?"
    r"(?:[t\s]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:z|utc|gmt|(?P<sign>[-+ ])(?P<zone>\d\d?):?(?P<zone_minutes>\d\d)?)?"
)


def unit_seconds(unit: str) -> float | None:
    """The seconds in a unit of time such as `hours`, or None if it is no such unit."""
    unit = unit.lower()
    return _UNIT_SECONDS.get(unit) or _UNIT_SECONDS.get(unit.removesuffix("s"))


def decode(values: np.ndarray, coordinate: Variable) -> tuple[np.ndarray, np.ndarray, str]:
    """The positions of the times that are not empty, their seconds since 1970, and the calendar.

    Raises ValueError with the cause and the fix.
    """
    if values.dtype.kind == "O" and len(values) and hasattr(values[0], "calendar"):
        calendar = calendar_name(values[0].calendar or "standard")
        fields = [(t.year, t.month, t.day, t.hour, t.minute, t.second) for t in values]
        year, month, day, hour, minute, second = np.array(fields, np.int64).T
        second += np.array([t.microsecond >= 500_000 for t in values])
        seconds = day_number(year, month, day, calendar) * DAY + hour * 3600 + minute * 60 + second
        return np.arange(len(values)), seconds, calendar
    calendar = calendar_name(coordinate.text("calendar") or "standard")
    if values.dtype.kind == "M":
        rows = np.flatnonzero(~np.isnat(values))
        seconds = (values[rows].astype("datetime64[ms]").astype(np.int64) + 500) // 1000
        declared = "calendar" in coordinate.attrs and calendar == "standard"
        return rows, seconds, calendar if declared else "proleptic_gregorian"
    if values.dtype.kind not in "fiu":
        raise ValueError(f"{coordinate.name} holds no CF times; store them as numbers with units")
    packing = Packing.from_variable(coordinate)
    empty = packing.missing(values)
    if values.dtype.kind == "i":
        # Both xarray's NaT and NetCDF's unwritten values lie at the bottom of the type's range.
        empty |= values <= np.iinfo(values.dtype).min + 2
    rows = np.flatnonzero(~empty)
    return rows, _seconds(packing.unpack(values[rows]), coordinate, calendar), calendar


def _seconds(values: np.ndarray, coordinate: Variable, calendar: str) -> np.ndarray:
    text = coordinate.text("units").lower()
    if text == "day as %y%m%d.%f":
        date = np.floor(values).astype(np.int64)
        days = day_number(date // 10000, date // 100 % 100, date % 100, calendar)
        return _rounded((values - date) * float(DAY), days * DAY, 5)
    match = re.fullmatch(rf"(?P<unit>[a-z]+)\s+since\s+{_DATE}", text)
    unit = match["unit"] if match else ""
    size = unit_seconds(unit)
    if unit.startswith("month") and calendar == "360_day":
        size = 30 * DAY
    if unit.startswith(("month", "year")) and size is None:
        raise ValueError(
            f"the units of {coordinate.name}, {text!r}, give no dates, and suggest monthly or "
            "yearly means; give daily or finer data"
        )
    if match is None or size is None:
        raise ValueError(
            f"the units of {coordinate.name}, {text!r}, give no dates; use units such as "
            "'hours since 2001-01-01'"
        )
    date_fields = [int(match[key] or 1) for key in ("year", "month", "day")]
    year, month, day = date_fields
    midnight = int(day_number(year, min(month, 12), day, calendar)) * DAY
    if [int(field[0]) for field in dates(np.array([midnight]), calendar)] != date_fields:
        raise ValueError(
            f"the units of {coordinate.name}, {text!r}, start on a day that the {calendar} "
            "calendar lacks; fix the units or the calendar"
        )
    clock = sum(
        float(match[k] or 0) * n for k, n in (("hour", 3600), ("minute", 60), ("second", 1))
    )
    zone = int(match["zone"] or 0) * 3600 + int(match["zone_minutes"] or 0) * 60
    origin = midnight + round(clock) + (zone if match["sign"] == "-" else -zone)
    if values.dtype.kind != "f":
        values, parts = values.astype(np.int64), round(1 / size)
        return origin + (values * int(size) if size >= 1 else (values + parts // 2) // parts)
    # Fractions of a day are often written with few digits, or in single precision.
    tolerance = float(np.spacing(np.abs(values).max(initial=0))) * size / 2
    return _rounded(
        values.astype(np.float64) * size, origin, tolerance + (5 if size >= 3600 else 0)
    )


def _rounded(offsets: np.ndarray, origin: int | np.ndarray, tolerance: float) -> np.ndarray:
    """Seconds from `origin`, on the roundest times that all lie within `tolerance` seconds."""
    exact = offsets + origin
    for quantum in (3 * 3600, 3600, 1800, 900, 60):
        nearest = np.rint(exact / quantum).astype(np.int64) * quantum
        if (np.abs(nearest - exact) <= tolerance).all():
            return nearest
    return np.rint(exact).astype(np.int64)


def step_of(seconds: np.ndarray, calendar: str) -> int:
    """The step of rising times. Raises ValueError if a few of them stray from it.

    A single time has a nominal step of one day. Monthly means get the largest step that divides
    their distances, so that each stands alone between gaps.
    """
    if len(seconds) < 2:
        return DAY
    differences = np.diff(seconds)
    step = int(np.gcd.reduce(differences))
    distinct, counts = np.unique(differences, return_counts=True)
    usual = int(distinct[counts.argmax()])
    if usual == step or distinct[0] >= SHORTEST_MONTH:
        return step
    phases, counts = np.unique(seconds % usual, return_counts=True)
    strays = np.flatnonzero(seconds % usual != phases[counts.argmax()])
    # A stretch of finer sampling is valid, but a lone time between two steps is a mistake.
    if (differences == step).sum() > min(2, len(differences) // 10):
        return step
    raise ValueError(
        f"the times are irregular: {time_label(seconds[strays[0]], calendar)} is off the usual "
        f"step of {duration_label(usual)}; drop such times, or set `period` to leave them out"
    )
