"""From fields to events, footprints and annual maxima, a chunk of time after another.

The storm index at a time is the Klawa-Ulbrich sum over the points that pass their threshold,

    index = sum(area * ((value - threshold) / scale) ** 3)

An event is a peak of the index, at least one window from any higher event. Its footprint is each
point's most extreme value in the window around the peak, and its severity is the footprint's index.

For rain, each value is already the sum over a window, so a footprint is the field at the peak.
A missing value (NaN) passes no threshold and sets no maximum.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
import torch
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from raywx.catalogue.record import CatalogueRecord, EventDefinition
from raywx.catalogue.reference import ReferenceStatistics
from raywx.catalogue.tables import Events, time_labels
from raywx.catalogue.years import Year
from raywx.data.times import TimeAxis, dates

# Each round of `decluster` looks two windows further. Limiting the rounds makes an event depend on
# a bounded stretch of time, and so not on where a run is cut. It differs from unlimited rounds only
# after a chain of 12 ever higher peaks, each within a window of the last.
_ROUNDS = 6


def window_steps(definition: EventDefinition, step: int) -> int:
    """The time steps in an event's window, for a step of `step` seconds."""
    return max(round(definition.window_hours * 3600 / step), 1)


def overlap_steps(definition: EventDefinition, step: int) -> int:
    """How many time steps before and after a year can affect its events."""
    return (2 * _ROUNDS + definition.summed) * window_steps(definition, step) + 1


def decluster(index: np.ndarray, window: int) -> np.ndarray:
    """The positions of the peaks of a series that are at least `window` apart, highest first.

    Only positive values can be peaks. Of two equal ones, the earlier wins.
    """
    padded = np.pad(index, 1)
    is_peak = (index > 0) & (index > padded[:-2]) & (index >= padded[2:])
    peaks = np.flatnonzero(is_peak)
    rank = np.zeros(len(index), np.int64)
    rank[peaks[np.argsort(-index[peaks], kind="stable")]] = np.arange(len(peaks), 0, -1)
    chosen = np.zeros(len(index), bool)
    for _ in range(_ROUNDS):
        chosen |= (rank > 0) & (rank == maximum_filter1d(rank, 2 * window - 1, mode="constant"))
        rank[maximum_filter1d(chosen, 2 * window - 1, mode="constant")] = 0
    return np.flatnonzero(chosen)


class EventFinder:
    """Reduces one realisation of some years. It keeps only recent values past the threshold.

    Args:
        record: The catalogue, for its event definition and grid.
        reference: The thresholds, scales and areas.
        times: The time axis that `years` and `add` index.
        years: The years whose events and maxima are wanted.
    """

    def __init__(
        self,
        record: CatalogueRecord,
        reference: ReferenceStatistics,
        times: TimeAxis,
        years: Sequence[Year],
    ) -> None:
        self._record, self._reference, self._times, self._years = record, reference, times, years
        self._sign = np.float32(record.definition.sign)
        self._threshold = self._sign * reference.threshold
        self._maxima = np.full((len(years), len(self._threshold)), np.nan, np.float32)
        # For each chunk: the times, points and signed values of its exceedances.
        self._exceedances: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._events: list[Events] = []

    def add(self, start: int, field: np.ndarray | Tensor) -> None:
        """Take in the field (point, time) from the time `start` on. Chunks must come in order.

        A tensor is reduced on its own device, and only the maxima and the exceedances leave it.
        """
        signed = torch.as_tensor(field)
        signed = signed if self._sign > 0 else -signed
        threshold = torch.from_numpy(self._threshold).to(signed.device, non_blocking=True)
        for maxima, year in zip(self._maxima, self._years, strict=True):
            inside = signed[:, max(year.start - start, 0) : max(year.stop - start, 0)]
            if inside.numel():
                # Only sums are missing at some times. Other values are missing at all or none.
                if self._record.definition.summed:
                    inside = inside.nan_to_num(-np.inf)
                highest = inside.amax(1).cpu().numpy()
                np.fmax(maxima, np.where(highest > -np.inf, highest, np.nan), out=maxima)
        points, times = (signed > threshold[:, None]).nonzero().T
        point, time, value = (t.cpu().numpy() for t in (points, times, signed[points, times]))
        # NumPy sorts the smallest integers by radix, in linear time.
        order = np.argsort(time.astype(np.min_scalar_type(signed.shape[1])), kind="stable")
        found = (time[order] + start).astype(np.int32), point[order].astype(np.int32), value[order]
        self._exceedances.append(found)

        # A year's events are final once its overlap has passed, and its exceedances can go.
        numbers = self._times.numbers
        overlap = overlap_steps(self._record.definition, self._times.step)
        last = numbers[start + signed.shape[1] - 1] - overlap
        if due := [y for y in self._years[len(self._events) :] if numbers[y.stop - 1] <= last]:
            self._find_events(due)
            ((time, point, value),) = self._exceedances
            first = np.searchsorted(
                time, np.searchsorted(numbers, numbers[due[-1].stop - 1] - overlap)
            )
            self._exceedances = [(time[first:], point[first:], value[first:])]

    def annual_maxima(self) -> np.ndarray:
        """(year, point), with NaN at the points that have no threshold."""
        return np.where(np.isnan(self._threshold), np.nan, self._sign * self._maxima)

    def events(self) -> list[Events]:
        """Each year's events, without ids. An event belongs to the year in which it peaks."""
        if rest := self._years[len(self._events) :]:
            self._find_events(rest)
        return self._events

    def _find_events(self, years: Sequence[Year]) -> None:
        time, point, value = map(np.concatenate, zip(*self._exceedances, strict=True))
        self._exceedances = [(time, point, value)]
        # On this axis a gap takes up its true length, and is calm.
        steps = self._times.numbers - self._times.numbers[0]
        step = steps[time]
        index = np.bincount(step, self._index_terms(point, value), int(steps[-1]) + 1)
        definition = self._record.definition
        window = window_steps(definition, self._times.step)
        peaks, length = decluster(index, window), 1 if definition.summed else window

        for year in years:
            own = peaks[(steps[year.start] <= peaks) & (peaks <= steps[year.stop - 1])]
            openings = own - length // 2
            starts, stops = np.searchsorted(step, [openings, openings + length])
            rows = np.concatenate([np.empty(0, int), *map(np.arange, starts, stops)])
            event = np.repeat(np.arange(len(own)), stops - starts)
            stormy_steps = [int((index[max(i, 0) : i + window] > 0).sum()) for i in openings]
            if definition.summed:
                stormy_steps = [window] * len(own)
            self._events.append(self._describe(own, stormy_steps, event, point[rows], value[rows]))

    def _index_terms(self, point: np.ndarray, value: np.ndarray) -> np.ndarray:
        reference = self._reference
        excess = (value.astype(np.float64) - self._threshold[point]) / reference.scale[point]
        return reference.area[point] * excess**3

    def _describe(
        self,
        peaks: np.ndarray,
        stormy_steps: list[int],
        event: np.ndarray,
        point: np.ndarray,
        value: np.ndarray,
    ) -> Events:
        """Events from their peaks' steps, and all exceedances that lie in their windows."""
        record, times, count = self._record, self._times, len(peaks)
        event, point, value = _highest(event, point, value, count, len(self._threshold))
        points = np.bincount(event, minlength=count)
        firsts = np.cumsum(points) - points
        strongest = np.array(
            [i + value[i : i + n].argmax() for i, n in zip(firsts, points, strict=True)], int
        )
        row, column = np.divmod(point[strongest], len(record.lon))
        seconds = times.seconds[0] + peaks * times.step
        _, month, day = dates(seconds, times.calendar)
        table = pd.DataFrame(
            {
                "time": time_labels(seconds, times.calendar),
                "seconds": seconds,
                "month": month,
                "day": day,
                "severity": np.bincount(event, self._index_terms(point, value), count),
                "peak": self._sign * value[strongest],
                "lat": np.array(record.lat)[row],
                "lon": np.array(record.lon)[column],
                "area": np.bincount(event, self._reference.area[point], count),
                "duration": np.array(stormy_steps) * times.step / 3600,
                "points": points,
            }
        )
        severe = table["severity"].to_numpy() >= record.definition.min_severity
        return Events(table, point, self._sign * value).select(severe)


def _highest(
    event: np.ndarray, point: np.ndarray, value: np.ndarray, events: int, points: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keep each event's highest value at each point, sorted by both. `event` must be sorted."""
    found = [(event[:0], point[:0], value[:0])]
    for number, (start, stop) in enumerate(pairwise(np.searchsorted(event, range(events + 1)))):
        footprint = np.full(points, -np.inf, value.dtype)
        np.maximum.at(footprint, point[start:stop], value[start:stop])
        hit = np.flatnonzero(footprint > -np.inf).astype(point.dtype)
        found.append((np.full(len(hit), number), hit, footprint[hit]))
    event, point, value = map(np.concatenate, zip(*found, strict=True))
    return event, point, value
