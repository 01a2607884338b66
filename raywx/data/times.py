"""Time axes in any CF calendar, as whole seconds and integer arithmetic."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from raywx.config.sources import period_bounds

DAY = 86400
SHORTEST_MONTH = 28 * DAY
CALENDARS = ("standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day")
_SYNONYMS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_MEAN_YEAR = {"julian": 365.25, "noleap": 365, "all_leap": 366, "360_day": 360}
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
# The standard calendar is Julian before 1582-10-15, but counts from the Gregorian 1970-01-01.
_REFORM_DAY = -141427
_JULIAN_LAG_IN_1970 = 13


def calendar_name(calendar: str) -> str:
    """The name in `CALENDARS` of a CF calendar or of one of its synonyms."""
    name = calendar.strip().lower()
    name = _SYNONYMS.get(name, name)
    if name not in CALENDARS:
        raise ValueError(f"the calendar {calendar!r} is unknown; use one of {', '.join(CALENDARS)}")
    return name


def day_number(year: ArrayLike, month: ArrayLike, day: ArrayLike, calendar: str) -> np.ndarray:
    """Days since 1970-01-01 of dates in one of `CALENDARS`."""
    y, m, d = (np.asarray(field, np.int64) for field in (year, month, day))
    if calendar == "360_day":
        return (y - 1970) * 360 + (m - 1) * 30 + d - 1
    if calendar == "standard":
        new = day_number(y, m, d, "proleptic_gregorian")
        old = day_number(y, m, d, "julian") + _JULIAN_LAG_IN_1970
        return np.where(new >= _REFORM_DAY, new, old)
    leap_days = _leap_years(y - (m <= 2), calendar) - _leap_years(np.asarray(1969), calendar)
    return (y - 1970) * 365 + _DAYS_BEFORE_MONTH[m - 1] + d - 1 + leap_days


def _leap_years(through: np.ndarray, calendar: str) -> np.ndarray:
    if calendar == "proleptic_gregorian":
        return through // 4 - through // 100 + through // 400
    if calendar == "julian":
        return through // 4
    return through * (calendar == "all_leap")


def _year(days: np.ndarray, calendar: str) -> np.ndarray:
    guess = 1970 + np.floor(days / _MEAN_YEAR.get(calendar, 365.2425)).astype(np.int64)
    guess -= days < day_number(guess, 1, 1, calendar)
    return guess + (days >= day_number(guess + 1, 1, 1, calendar))


def dates(seconds: np.ndarray, calendar: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The year, month and day of each time."""
    days = seconds // DAY
    year = _year(days, calendar)
    month = (days - day_number(year, 1, 1, calendar)) // 31 + 1
    month += (month < 12) & (days >= day_number(year, month % 12 + 1, 1, calendar))
    day = days - day_number(year, month, 1, calendar) + 1
    if calendar == "standard":
        day += 10 * ((days >= _REFORM_DAY) & (year == 1582) & (month == 10))
    return year, month, day


def time_label(seconds: int, calendar: str) -> str:
    """One time as ISO text, with seconds only where there are some."""
    year, month, day = (int(field[0]) for field in dates(np.array([seconds]), calendar))
    hour, rest = divmod(int(seconds) % DAY, 3600)
    minute, second = divmod(rest, 60)
    text = f"{year:04d}-{month:02d}-{day:02d}T{hour:02d}:{minute:02d}"
    return f"{text}:{second:02d}" if second else text


def clock_label(seconds: int) -> str:
    """The time of day, such as `12:00`."""
    return time_label(seconds % DAY, "noleap").partition("T")[2]


def duration_label(seconds: int) -> str:
    """A time step in words, such as `6 hours`."""
    units = ((DAY, "day"), (3600, "hour"), (60, "minute"), (1, "second"))
    count, name = next((seconds // size, name) for size, name in units if seconds % size == 0)
    return f"{count} {name}{'' if count == 1 else 's'}"


def in_periods(
    seconds: np.ndarray, calendar: str, periods: Sequence[tuple[str, str]]
) -> np.ndarray:
    """Which times, in any order, fall in one of the periods. Both ends are included."""

    # Dates are compared field by field, so that a bound such as 31 March serves every calendar.
    def key(year: Any, month: Any, day: Any, second: Any) -> Any:
        return ((year * 13 + month) * 32 + day) * DAY + second

    keys = key(*dates(seconds, calendar), seconds % DAY)
    inside = np.zeros(len(seconds), bool)
    for period in periods:
        first, last = (
            key(y, mo, d, h * 3600 + mi * 60 + s) for y, mo, d, h, mi, s in period_bounds(period)
        )
        inside |= (first <= keys) & (keys <= last)
    return inside


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Strictly rising times, whole steps apart. Gaps are allowed.

    `seconds` (time,) counts from 1970-01-01 in the axis's own calendar; `step` is in seconds.
    """

    seconds: np.ndarray
    calendar: str
    step: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "seconds", np.asarray(self.seconds, np.int64))
        object.__setattr__(self, "calendar", calendar_name(self.calendar))
        object.__setattr__(self, "step", int(self.step))
        if self.seconds.ndim != 1 or self.step <= 0:
            raise ValueError("a time axis needs one dimension and a positive step")
        differences = np.diff(self.seconds)
        if (differences <= 0).any() or (differences % self.step).any():
            raise ValueError(f"times must rise by multiples of {duration_label(self.step)}")

    def __len__(self) -> int:
        return len(self.seconds)

    def __getitem__(self, index: slice | np.ndarray | Sequence[int]) -> "TimeAxis":
        return TimeAxis(self.seconds[index], self.calendar, self.step)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, TimeAxis)
            and (self.calendar, self.step) == (other.calendar, other.step)
            and np.array_equal(self.seconds, other.seconds)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return TimeAxis.from_json, (self.to_json(),)

    @property
    def numbers(self) -> np.ndarray:
        """Each time's count of steps since 1970, which no slicing of the axis changes."""
        return self.seconds // self.step

    def unbroken(self, mask: np.ndarray | None = None) -> list[tuple[int, int]]:
        """The (start, stop) index ranges in which no time is missing and any `mask` holds."""
        index = np.arange(len(self)) if mask is None else np.flatnonzero(mask)
        breaks = np.flatnonzero(np.diff(self.seconds[index]) != self.step) + 1
        return [(int(run[0]), int(run[-1]) + 1) for run in np.split(index, breaks) if len(run)]

    def year(self) -> np.ndarray:
        """The calendar year of each time."""
        return _year(self.seconds // DAY, self.calendar)

    def month(self) -> np.ndarray:
        """The month of each time, from 1 to 12."""
        return dates(self.seconds, self.calendar)[1]

    def season(self) -> np.ndarray:
        """The season of each time, from 0 for December to February."""
        return self.month() % 12 // 3

    def year_phase(self) -> np.ndarray:
        """The share of its own calendar year that has passed at each time, in [0, 1)."""
        year = self.year()
        start, stop = (day_number(y, 1, 1, self.calendar) * DAY for y in (year, year + 1))
        return (self.seconds - start) / (stop - start)

    def day_phase(self) -> np.ndarray:
        """The share of its day that has passed at each time, in [0, 1)."""
        return self.seconds % DAY / DAY

    def label(self, i: int) -> str:
        """Time `i` as ISO text."""
        return time_label(self.seconds[i], self.calendar)

    def within(self, periods: Sequence[tuple[str, str]]) -> np.ndarray:
        """A mask of the times in any of the periods. A bare end date includes its whole day."""
        return in_periods(self.seconds, self.calendar, periods)

    def to_json(self) -> dict[str, Any]:
        """A JSON-ready mapping that lists each gap-free run as [first second, count]."""
        runs = [[int(self.seconds[start]), stop - start] for start, stop in self.unbroken()]
        return {"calendar": self.calendar, "step": self.step, "runs": runs}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `to_json`."""
        firsts, counts = np.array(stored["runs"], np.int64).reshape(-1, 2).T
        origins = firsts - (np.cumsum(counts) - counts) * stored["step"]
        seconds = np.repeat(origins, counts) + np.arange(counts.sum()) * stored["step"]
        return cls(seconds, stored["calendar"], stored["step"])

    def to_cf(self) -> tuple[np.ndarray, dict[str, str]]:
        """Integer values and the CF attributes that decode them.

        The origin is always 1970, so that parts of an axis can be written separately.
        """
        return self.seconds.copy(), {"units": "seconds since 1970-01-01", "calendar": self.calendar}

    def to_xarray(self) -> np.ndarray:
        """The times as xarray decodes them: datetime64 where that can hold them, else cftime."""
        gregorian = self.calendar in ("standard", "proleptic_gregorian")
        if gregorian and (np.abs(self.seconds) < np.iinfo(np.int64).max // 10**9).all():
            return self.seconds.astype("datetime64[s]").astype("datetime64[ns]")
        import cftime

        # cftime.num2date counts microseconds in 64 bits, which ends near the year 290,000.
        kind = {
            "standard": cftime.DatetimeGregorian,
            "proleptic_gregorian": cftime.DatetimeProlepticGregorian,
            "julian": cftime.DatetimeJulian,
            "noleap": cftime.DatetimeNoLeap,
            "all_leap": cftime.DatetimeAllLeap,
            "360_day": cftime.Datetime360Day,
        }[self.calendar]
        clock = self.seconds % DAY
        fields = (*dates(self.seconds, self.calendar), clock // 3600, clock // 60 % 60, clock % 60)
        return np.frompyfunc(kind, 6, 1)(*fields)
