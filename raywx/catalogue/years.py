"""Which whole years a GCM run holds. A year with missing times would pass for a quiet one."""

from dataclasses import dataclass

import numpy as np

from raywx.catalogue.record import EventDefinition
from raywx.data.times import DAY, TimeAxis, day_number


@dataclass(frozen=True)
class Year:
    """A catalogue year: the calendar year in which it starts, and its range in a time axis."""

    number: int
    start: int
    stop: int


def whole_years(
    times: TimeAxis, definition: EventDefinition, max_missing: float = 0
) -> tuple[list[Year], int]:
    """The whole years of a time axis, and how many others it has only a part of.

    Args:
        times: The axis, which may have gaps.
        definition: Gives the months at which a year starts and ends.
        max_missing: The share of its times that a whole year may lack.
    """
    first, last = times[[0]].year()[0], times[[-1]].year()[0]
    numbers = np.arange(first - 1, last + 1)
    opening = day_number(numbers, definition.first_month, 1, times.calendar) * DAY
    years_on, month = divmod(definition.first_month - 1 + len(definition.months), 12)
    closing = day_number(numbers + years_on, month + 1, 1, times.calendar) * DAY
    starts, stops = np.searchsorted(times.seconds, [opening, closing])
    # A step need not divide a year, so count the axis's own steps between the two ends.
    origin = times.seconds[0]
    expected = (origin - opening) // times.step - (origin - closing) // times.step
    # Many models stamp a step with its end, so a run's first time is one step after midnight.
    expected -= (opening == origin - times.step) & (times.step < DAY)
    present = stops - starts
    whole = (present > 0) & (expected - present <= max_missing * expected)
    rows = np.stack([numbers, starts, stops], axis=1)[whole].tolist()
    return [Year(*row) for row in rows], int(((present > 0) & ~whole).sum())


def as_ranges(numbers: list[int]) -> list[tuple[int, int]]:
    """Whole numbers as the fewest (first, last) ranges."""
    ordered = np.unique(numbers)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return [(int(run[0]), int(run[-1])) for run in runs if len(run)]


def from_ranges(ranges: list[tuple[int, int]]) -> list[int]:
    """The inverse of `as_ranges`."""
    return [number for first, last in ranges for number in range(first, last + 1)]
