"""A summary of any number of fields, whose size does not grow with their number."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from raywx.data.plausibility.faults import Fault, distinct
from raywx.data.plausibility.fields import FieldBatch, field_faults
from raywx.data.plausibility.jumps import EDGE_TIMES, Edge, is_abrupt, jump
from raywx.data.plausibility.quantities import PhysicalQuantity
from raywx.data.plausibility.scales import Scale

# On a grid of more cells than this, it always rains somewhere.
_COARSE_GRID = 10_000
_DROP = "drop that time (gaps are allowed), or leave it out with `period`"


@dataclass(frozen=True)
class Repeat:
    """Consecutive fields that are the same. `signature` tells them from other fields."""

    signature: tuple[float, float, float]
    count: int
    where: str

    @property
    def weight(self) -> int:
        """The count, except that uniform fields are judged as such and not as repeats."""
        return self.count if self.signature[0] < self.signature[1] else 0


@dataclass(frozen=True)
class StreamSummary:
    """What is known of one stored variable over some times.

    Attributes:
        variable: Its name in the config, or `u` or `v`.
        quantity: What it measures, without the limits.
        count: The number of fields.
        repeats: The first, the longest and the last run of identical fields.
        edges: The first and the last fields that are not uniform, if there are any.
        has_zeros: Whether one of those fields has zero, or nearly zero, as its least value.
        zero: Where the first field is that is zero everywhere, and its number of cells.
        uniform: The message for the first field that has another single value.
        faults: Those found so far.
        zero_count: How many fields are zero everywhere.
    """

    variable: str
    quantity: PhysicalQuantity
    count: int
    repeats: tuple[Repeat, Repeat, Repeat]
    edges: tuple[Edge, Edge] | None
    has_zeros: bool
    zero: tuple[str, int] | None
    uniform: str | None
    faults: list[Fault]
    zero_count: int = 0

    @classmethod
    def from_fields(
        cls, fields: FieldBatch, variable: str, quantity: PhysicalQuantity
    ) -> "StreamSummary":
        faults = list(field_faults(fields, variable, quantity))
        flat = fields.low == fields.high
        zero = flat & fields.is_zero(fields.low)
        rows, others, edges = np.flatnonzero(~flat), np.flatnonzero(flat & ~zero), None
        if len(rows):
            ends = rows[:EDGE_TIMES], rows[::-1][:EDGE_TIMES]
            edges = Edge.from_fields(fields, ends[0]), Edge.from_fields(fields, ends[1])
            for i in np.flatnonzero(is_abrupt(fields.mean[rows], fields.spread[rows], quantity))[
                :2
            ]:
                before, after = (Edge.from_fields(fields, rows[[j]]) for j in (i, i + 1))
                faults += filter(None, [jump(before, after, variable, quantity)])
        return cls(
            variable=variable,
            # JSON cannot hold infinite limits.
            quantity=replace(quantity, usual=(0, 0), possible=(0, 0)),
            count=len(flat),
            zero_count=int(zero.sum()),
            repeats=_repeats(fields),
            edges=edges,
            has_zeros=bool((np.abs(fields.low[rows]) < 0.02 * fields.high[rows]).any()),
            zero=(fields.where(int(zero.argmax())), fields.stored[0].size) if zero.any() else None,
            uniform=next((f"{fields.where(int(i))} is {fields.low[i]:g}" for i in others), None),
            faults=distinct(faults),
        )

    @classmethod
    def from_box(
        cls, fields: FieldBatch, variable: str, quantity: PhysicalQuantity, faults: list[Fault]
    ) -> "StreamSummary":
        """The summary of a box, in which neither uniform fields nor jumps are faults."""
        dry = quantity.intermittent and not fields.high.any()
        return cls(
            variable=variable,
            quantity=replace(quantity, usual=(0, 0), possible=(0, 0)),
            count=len(fields.low),
            repeats=_repeats(fields),
            edges=None,
            has_zeros=True,
            zero=(fields.where(0), 0) if dry else None,
            uniform=None,
            faults=faults,
        )

    def __add__(self, later: "StreamSummary") -> "StreamSummary":
        faults, edges = self.faults + later.faults, self.edges or later.edges
        if self.edges and later.edges:
            edges = self.edges[0], later.edges[1]
            found = jump(self.edges[1], later.edges[0], self.variable, self.quantity)
            faults += [found] if found else []
        (first, longest, end), (start, longer, last) = self.repeats, later.repeats
        if end.signature == start.signature:
            end = replace(end, count=end.count + start.count)
            first = end if first.count == self.count else first
            last = end if last.count == later.count else last
        return replace(
            self,
            count=self.count + later.count,
            repeats=(first, max(longest, end, longer, key=lambda run: run.weight), last),
            edges=edges,
            has_zeros=self.has_zeros or later.has_zeros,
            zero=self.zero or later.zero,
            zero_count=self.zero_count + later.zero_count,
            uniform=self.uniform or later.uniform,
            faults=distinct(faults),
        )

    @property
    def all_zero(self) -> bool:
        return self.zero is not None and self.repeats[0].count == self.count

    def all_faults(self, finished: bool) -> list[Fault]:
        """The faults, with those that depend on the other fields. `finished` if no more come."""
        return distinct([*self.faults, *self._uniform_fields(), *self._frozen_fields(finished)])

    def _uniform_fields(self) -> Iterator[Fault]:
        # Data that is uniform at every time, yet varies, is idealised. No field of it stands out.
        if not self.edges and not (self.all_zero and self.quantity.name):
            return
        known = bool(self.quantity.name)
        if self.uniform:
            yield Fault("constant", self.variable, f"{self.uniform} everywhere; {_DROP}", known)
        if self.zero:
            where, points = self.zero
            rain = self.quantity.intermittent
            wet = any(np.mean(np.array(edge.outermost) > 0) > 0.25 for edge in self.edges or ())
            too_dry = points > _COARSE_GRID or (wet and self.zero_count >= 28)
            if too_dry if rain else known or not self.has_zeros:
                text = f"{where} is 0 everywhere; {_DROP}"
                yield Fault("constant", self.variable, text, known and not rain)

    def _frozen_fields(self, finished: bool) -> Iterator[Fault]:
        (first, longest, _), known = self.repeats, bool(self.quantity.name)
        dry = self.zero is not None and (self.quantity.intermittent or not known)
        if first.count == self.count:
            if finished and self.count >= (64 if dry else 4):
                text = (
                    f"{first.where} does not vary in time: all {self.count} fields that were read "
                    "are the same; give data that varies, or drop it from `variables`"
                )
                yield Fault("frozen", self.variable, text, True)
        # Slow fields, such as sea ice, are often stored more often than they are updated.
        elif longest.weight >= (3 if known else 8):
            text = (
                f"{longest.where} is the same for {longest.count} times in a row; drop the "
                "repeats (gaps are allowed), or leave them out with `period`"
            )
            yield Fault("frozen", self.variable, text, known and longest.count > 24)


def _repeats(fields: FieldBatch) -> tuple[Repeat, Repeat, Repeat]:
    # Bounded fields share their extremes, and sea ice varies only on a few latitudes.
    meridians = fields.stored[..., :: max(1, fields.stored.shape[-1] // 16)]
    checksums = [zlib.crc32(field) for field in np.ascontiguousarray(meridians)]
    signatures = np.stack([fields.low, fields.high, np.array(checksums)], axis=1)
    starts = np.flatnonzero(np.r_[True, np.diff(signatures, axis=0).any(axis=1)])
    counts = np.diff(starts, append=len(signatures))
    longest = int(np.argmax(counts * (fields.low < fields.high)[starts]))
    first, middle, last = (
        Repeat(tuple(signatures[starts[i]].tolist()), int(counts[i]), fields.where(starts[i]))
        for i in (0, longest, -1)
    )
    return first, middle, last


@dataclass(frozen=True)
class Moments:
    """Sums over the fields of one variable that are not uniform, at the largest spatial scales.

    The spread is averaged as a logarithm, so that a few extreme times hardly move it.
    `pattern` is the sum of the fields' harmonics, as real and imaginary parts in turn.
    """

    count: int = 0
    mean: float = 0.0
    log_spread: float = 0.0
    pattern: tuple[float, ...] = ()

    @classmethod
    def from_sample(cls, sample: np.ndarray) -> "Moments":
        """From values (time, point) at all scales. The spread includes the changes in time."""
        if not (spread := sample.std()):
            return cls()
        count = len(sample)
        return cls(count, count * float(sample.mean()), count * float(np.log(spread)))

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            self.count + other.count,
            self.mean + other.mean,
            self.log_spread + other.log_spread,
            tuple(map(sum, zip(self.pattern, other.pattern, strict=False))),
        )


@dataclass(frozen=True)
class Summary:
    """What is known of a member's values. Add summaries in the order of their times."""

    streams: dict[str, StreamSummary] = field(default_factory=dict)
    moments: dict[str, Moments] = field(default_factory=dict)

    def __add__(self, later: "Summary") -> "Summary":
        return Summary(_added(self.streams, later.streams), _added(self.moments, later.moments))

    @property
    def scales(self) -> dict[str, Scale]:
        return {
            variable: Scale(sums.mean / sums.count, float(np.exp(sums.log_spread / sums.count)))
            for variable, sums in self.moments.items()
            if sums.count
        }

    @property
    def patterns(self) -> dict[str, np.ndarray]:
        """The harmonics of each variable's mean over time."""
        return {
            variable: np.array(sums.pattern).view(np.complex128) / sums.count
            for variable, sums in self.moments.items()
            if sums.count and sums.pattern
        }

    def to_json(self) -> dict[str, Any]:
        return dict(_ADAPTER.dump_python(self, mode="json"))

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Summary":
        """Raises ValueError if `values` is not from `to_json`."""
        return _ADAPTER.validate_python(values)


_ADAPTER = TypeAdapter(Summary)


def _added(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    return first | {key: first[key] + v if key in first else v for key, v in second.items()}
