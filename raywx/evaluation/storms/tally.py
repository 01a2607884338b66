"""Reduces a record of any length to a few numbers a year, reading a short piece at a time.

A storm's footprint is each point's highest hazard in a window of 72 hours, and its severity is

    severity = sum(area * (max(footprint - threshold, 0) / scale) ** 3)
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from raywx.data.times import DAY
from raywx.evaluation.data import Fields, FieldSource
from raywx.evaluation.metrics import missing
from raywx.evaluation.storms.composites import Storm, StormFrame
from raywx.evaluation.storms.variables import WINDOW_HOURS, StormDefinition, steps_in

STORMS_A_YEAR = 10
# A point with less of a year's data than this has no maximum for that year.
_LEAST_OBSERVED = 0.75
_PIECE_VALUES = 2**20  # of one variable


@dataclass(frozen=True)
class Years:
    """Members laid end to end, and cut into years that each hold the same number of time steps.

    Gaps therefore make no year look calm. What is left after the last whole year is a part year.
    """

    count: int
    size: int
    steps: int

    @classmethod
    def from_steps(cls, steps: int, step: int, year_days: int) -> "Years":
        """`year_days` is the number of days of the year that are scored, such as 90 for winters."""
        size = max(round(year_days * DAY / step), 1)
        # A shorter calendar, or a few missing days, must not cost a whole year.
        count = int(steps / size + min(0.03 * steps / size, 0.5))
        return cls(count, min(size, steps // count) if count else size, steps)

    def storms_in(self, year: int) -> int:
        """How many of a year's storms enter the composite."""
        return round(STORMS_A_YEAR * min(self.steps / self.size - year, 1))

    @property
    def storms(self) -> int:
        return sum(map(self.storms_in, range(self.count + 1)))


@dataclass(frozen=True)
class Piece:
    """Gap-free fields of which the times `keep` lie in one year. The rest is their context."""

    fields: Fields
    keep: slice
    year: int


def pieces(members: list[FieldSource], years: Years, points: int) -> Iterator[Piece]:
    """Read all the members' times in order."""
    context = steps_in(WINDOW_HOURS, members[0].times.step)
    length, done = max(_PIECE_VALUES // points, 4 * context), 0
    for member in members:
        for first, last in member.times.unbroken():
            start = first
            while start < last:
                year = min(done // years.size, years.count)
                stop = min(start + length, start + years.size - done % years.size, last)
                begin, end = max(start - context, first), min(stop + context, last)
                fields = Fields(member.read(begin, end), member.times[begin:end])
                yield Piece(fields, slice(start - begin, stop - begin), year)
                start, done = stop, done + stop - start


class StormTally:
    """One variable's storms in one record. Only whole years have severities and maxima."""

    def __init__(self, definition: StormDefinition, years: Years) -> None:
        self.definition, self.years = definition, years
        self.frame = StormFrame.for_grid(definition.grid, definition.step)
        shape = years.count, *definition.threshold.shape
        self._worst, self._summed = np.zeros(years.count), np.zeros(years.count)
        self._maxima, self._observed = np.full(shape, np.nan, np.float32), np.zeros(shape, np.int32)
        self._storms: list[list[Storm]] = [[] for _ in range(years.count + 1)]

    def add(self, piece: Piece) -> None:
        definition, year = self.definition, piece.year
        field = definition.variable.field(piece.fields.values, definition.grid.lat)
        if self.frame and (count := self.years.storms_in(year)):
            found = self.frame.strongest(field - definition.calm, piece.keep, count)
            ranked = sorted(self._storms[year] + found, key=lambda storm: -storm.peak)
            self._storms[year] = ranked[:count]
        if year == self.years.count:
            return
        hazard = definition.variable.hazard(field, definition.window)
        excess = np.fmax((hazard - definition.threshold) / definition.scale, 0)
        if definition.variable.kind != "rain":  # whose hazard already spans the window
            excess = maximum_filter1d(excess, definition.window, axis=0)
        severity = np.tensordot(excess[piece.keep] ** 3, definition.area, 2)
        self._worst[year] = max(self._worst[year], severity.max())
        # Every time lies in as many windows as a window has steps.
        self._summed[year] += severity.sum() / definition.window
        self._maxima[year] = np.fmax(self._maxima[year], np.fmax.reduce(hazard[piece.keep]))
        self._observed[year] += (~np.isnan(hazard[piece.keep])).sum(0)

    @property
    def worst(self) -> np.ndarray:
        """(year,): the severity of the worst storm."""
        return self._worst

    @property
    def total(self) -> np.ndarray:
        """(year,): the summed severity, scaled up for the share of values that is missing."""
        area = self.definition.area
        observed = np.tensordot(self._observed, area, 2) / self.years.size
        return missing.divide(self._summed * area.sum(), observed)

    @property
    def maxima(self) -> np.ndarray:
        """(year, lat, lon): the highest hazard, or NaN where too much is missing."""
        return np.where(self._observed >= _LEAST_OBSERVED * self.years.size, self._maxima, np.nan)

    @property
    def storms(self) -> list[Storm]:
        """The strongest storms of each year."""
        return [storm for year in self._storms for storm in year]


def tally(
    definitions: list[StormDefinition], members: list[FieldSource], year_days: int
) -> list[StormTally]:
    """Go through a record once, for all the variables."""
    steps = sum(len(member.times) for member in members)
    years = Years.from_steps(steps, definitions[0].step, year_days)
    tallies = [StormTally(definition, years) for definition in definitions]
    for piece in pieces(members, years, definitions[0].threshold.size):
        for one in tallies:
            one.add(piece)
    return tallies
