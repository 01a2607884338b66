"""One member of a source, ready to be read as spherical harmonics or as fields."""

import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby, islice
from math import isqrt, prod
from typing import Any, Protocol

import numpy as np

from raywx.data.reader.conventions import Conventions
from raywx.data.reader.pieces import Piece
from raywx.data.reader.reduction import Reduction
from raywx.data.reader.streams import OpenFiles, Stream, in_order
from raywx.data.reader.survey import FROM_WINDS, WINDS
from raywx.data.times import TimeAxis, duration_label
from raywx.errors import InputError
from raywx.sphere import harmonics as transforms
from raywx.sphere.cells import Cells
from raywx.sphere.domain import Domain
from raywx.sphere.grids import Grid

# The most that a batch takes in any one of its forms: fields, projections or harmonics.
_BATCH_BYTES = 2**25
# Consecutive times: for each stretch of them in one file, its piece and fields (time, lat, lon).
Runs = list[tuple[Piece, np.ndarray]]


class Observer(Protocol):
    """Is shown what a reader reads, in the order of time. It must change nothing."""

    def see_fields(self, key: str, piece: Piece, times: TimeAxis, stored: np.ndarray) -> None:
        """Take consecutive stored fields (time, lat, lon) of the stream `key`."""

    def see_harmonics(self, batch: np.ndarray) -> None:
        """Take a batch (time, variable, coefficient)."""


@dataclass(frozen=True, eq=False)
class MemberReader:
    """One member's variables through time. It holds no open file, and is cheap to pickle."""

    name: str
    times: TimeAxis
    # By variable, in the order in which `harmonics` gives them.
    units: dict[str, str]
    attrs: dict[str, Any] = field(repr=False)
    variable_attrs: dict[str, dict[str, str]]
    member: int | None
    band_limit: int
    conventions: Conventions = field(repr=False)
    # By variable, or by wind for the variables that are derived from the winds.
    streams: dict[str, Stream] = field(repr=False)
    # From s-1 to the units wanted, for the variables that are derived from the winds.
    derived_scales: dict[str, float] = field(repr=False)
    # By stream, where each time is computed from several stored fields. It has all streams or none.
    reductions: dict[str, Reduction] = field(default_factory=dict, repr=False)
    # The rest is set by the run that reads it, and is no part of its fingerprint.
    domain: Domain | None = field(default=None, repr=False)
    # By variable, the power of it that the wavelets hold, where that is not 1.
    powers: dict[str, float] = field(default_factory=dict)
    # By stream and grid, the mean map of the cells that the domain needs. It helps to fill holes.
    usual: dict[str, dict[Cells, np.ndarray]] = field(default_factory=dict, repr=False)

    @property
    def regional(self) -> bool:
        """Whether any of its fields is a box, or has a mask."""
        return any(piece.regional for s in self.streams.values() for piece in s.pieces)

    @property
    def points(self) -> int:
        """The number of cells in its largest grid."""
        return max((prod(p.grid.shape) for s in self.streams.values() for p in s.pieces), default=1)

    def labels(self, variable: str) -> list[str]:
        """A variable's names in lower case: the config's, the file's and its standard name."""
        stored = self.streams[variable].pieces[:1] if variable in self.streams else ()
        standard_name = self.variable_attrs.get(variable, {}).get("standard_name", "")
        return [name.lower() for name in (variable, *(p.variable for p in stored), standard_name)]

    def is_relative(self, variable: str) -> bool:
        """Whether a variable describes itself as an anomaly or a change, which has no bounds."""
        words = " ".join([*self.labels(variable), *self.variable_attrs.get(variable, {}).values()])
        return bool(re.search("anomal|differen|tendenc|perturb", words.lower()))

    def modelled(self, key: str, values: np.ndarray) -> np.ndarray:
        """A stream's physical values, in the form that the wavelets hold."""
        return np.maximum(values, 0) ** self.powers[key] if key in self.powers else values

    @property
    def fields_per_time(self) -> int:
        """How many stored fields are read for each time, over all variables."""
        return sum(r.count for r in self.reductions.values()) or len(self.streams)

    @property
    def files(self) -> list[str]:
        """The paths or URLs of the files and stores that hold its times."""
        pieces = [piece for stream in self.streams.values() for piece in stream.pieces]
        return sorted({piece.file.path for piece in pieces if piece.file.path})

    @cached_property
    def fingerprint(self) -> str:
        """A hash of what `harmonics` would give. Only for a Dataset does it read the fields."""
        digest = hashlib.sha256(json.dumps([self.times.to_json(), self.units]).encode())
        for key, stream in self.streams.items():
            digest.update(key.encode() + stream.owners.tobytes() + stream.rows.tobytes())
            for p in stream.pieces:
                # Stored runs are keyed by this hash, so nothing may be added for the same input.
                packing = p.packing.scale, p.packing.offset, p.packing.fills, p.packing.unsigned
                place = p.file.path, p.version, p.variable, p.vertical, p.member, packing
                digest.update(json.dumps(place).encode() + _points(p.grid))
            times = self.times
            if reduction := self.reductions.get(key):
                digest.update(json.dumps(astuple(reduction)).encode())
                times = reduction.stored_times(times)
            if any(piece.version is None for piece in stream.pieces):
                with OpenFiles() as files:
                    for batch in stream.batches(files, times, self._batch_size(1)):
                        for _, _, fields in batch:
                            digest.update(fields.tobytes())
        return digest.hexdigest()

    def select(self, index: slice | np.ndarray) -> "MemberReader":
        """Some of its times, by a slice, rising indices or a mask."""
        if self.reductions:
            kept = np.arange(len(self.times))[index]
            streams = {
                k: s.select(self.reductions[k].positions(kept)) for k, s in self.streams.items()
            }
        else:
            streams = {key: stream.select(index) for key, stream in self.streams.items()}
        return replace(self, times=self.times[index], streams=streams)

    def stamped_like(self, other: Conventions) -> "MemberReader":
        """If both are daily data, the same days with the other's time of day."""
        ours = self.conventions
        if ours.day_lead is None or other.day_lead is None or ours.day_lead == other.day_lead:
            return self
        shift = other.day_lead - ours.day_lead
        cells = {variable: cell.shifted(shift) for variable, cell in ours.cells.items()}
        return replace(
            self,
            times=replace(self.times, seconds=self.times.seconds + shift),
            conventions=replace(ours, cells=cells, day_lead=other.day_lead),
        )

    def at_step(self, step: int, like: TimeAxis) -> "MemberReader":
        """Thin to every `step` seconds, at the hours of the day nearest to those of `like`."""
        seconds, stored_step = self.times.seconds, self.times.step
        if step == stored_step:
            return self
        if len(seconds) > 1 and step % stored_step:
            relation = "coarser than" if stored_step > step else "no divisor of"
            raise self._wrong_step(stored_step, relation, step)
        if len(seconds) > 1 and np.diff(seconds).min() > step:
            raise self._wrong_step(int(np.diff(seconds).min()), "coarser than", step)
        phases, counts = np.unique(seconds % step, return_counts=True)
        thinned = self
        if len(phases) > 1:
            # Hours that only a short, finely sampled stretch has would throw the rest away.
            phases = phases[2 * counts >= counts.max()]
            lead = (phases - (like.seconds[0] if len(like) else 0)) % step
            thinned = self.select(seconds % step == phases[np.minimum(lead, step - lead).argmin()])
        return replace(thinned, times=TimeAxis(thinned.times.seconds, self.times.calendar, step))

    def _wrong_step(self, stored_step: int, relation: str, step: int) -> InputError:
        return InputError(
            f"{self.name}: its time step of {duration_label(stored_step)} is {relation} the GCM's "
            f"{duration_label(step)}; give data at that step or a whole fraction of it, or "
            "resample the GCM to a multiple of this step"
        )

    def spans(self, steps: int) -> list[tuple[int, int]]:
        """Divide the times into (start, stop) ranges of about `steps` that share no chunk.

        Where variables are chunked so differently that no such cut is near, the cut follows the
        variable with the longest chunks.
        """
        count = len(self.times)
        if not count:
            return []
        # A chunk that ends inside a reduced interval is read twice, by the spans on either side.
        clean = [s.clean_cuts().reshape(count, -1).any(axis=1) for s in self.streams.values()]
        shared = np.flatnonzero(np.logical_and.reduce(clean)) + 1
        coarsest = np.flatnonzero(min(clean, key=np.sum)) + 1
        spans, start = [], 0
        while start < count:
            stop, fallback = (_cut(cuts, start, max(1, steps)) for cuts in (shared, coarsest))
            if stop - start > 8 * max(steps, fallback - start):
                stop = fallback
            spans.append((start, stop))
            start = stop
        return spans

    def harmonics(
        self, start: int, stop: int, band_limit: int, observer: Observer | None = None
    ) -> Iterator[np.ndarray]:
        """Consecutive batches (time, variable, coefficient) of the times from start to stop."""
        part = self.select(slice(start, stop))
        if not len(part.times):
            return
        resolved, size = min(band_limit, self.band_limit), part._batch_size(band_limit)
        with OpenFiles() as files:
            readers = {
                key: part._projections(key, files, resolved, size, observer) for key in part.streams
            }
            for _ in range(0, len(part.times), size):
                projected = {key: next(reader) for key, reader in readers.items()}
                found = {}
                if WINDS[0] in projected:
                    derived = transforms.winds_from_projections(*map(projected.pop, WINDS))
                    for name, values in zip(FROM_WINDS, derived, strict=True):
                        found[name] = values * self.derived_scales.get(name, 1)
                found |= {key: transforms.from_projection(p) for key, p in projected.items()}
                batch = np.stack([found[variable] for variable in self.units], axis=1)
                if observer:
                    observer.see_harmonics(batch)
                yield transforms.resize(batch, band_limit)

    def fields(
        self, observer: Observer | None = None, shrink: int = 1
    ) -> Iterator[dict[str, Runs]]:
        """Consecutive batches of all its times. Each has every stream's physical fields.

        Args:
            observer: Is shown the stored fields.
            shrink: Makes the batches this many times smaller than usual.
        """
        nodes = prod(self.domain.grid.shape) if self.domain else 0
        size = max(self._batch_size(isqrt(nodes)) // shrink, 1)
        with OpenFiles() as files:
            readers = {key: self._runs(key, files, size, observer) for key in self.streams}
            for _ in range(0, len(self.times), size):
                yield {key: next(reader) for key, reader in readers.items()}

    def _runs(
        self, key: str, files: OpenFiles, size: int, observer: Observer | None
    ) -> Iterator[Runs]:
        """One stream's fields, `size` times at once."""
        stream, watch = self.streams[key], partial(observer.see_fields, key) if observer else None
        if key not in self.reductions:
            for batch in stream.batches(files, self.times, size, watch):
                yield [(piece, piece.values(stored)) for _, piece, stored in in_order(batch)]
            return
        fields = self.reductions[key].fields(stream, files, self.times, size, watch)
        while reduced := list(islice(fields, size)):
            runs = (list(run) for _, run in groupby(reduced, key=lambda pair: pair[0].cells))
            yield [(run[0][0], np.stack([values for _, values in run])) for run in runs]

    def _projections(
        self, key: str, files: OpenFiles, band_limit: int, size: int, observer: Observer | None
    ) -> Iterator[np.ndarray]:
        """One stream's fields, projected for the transform, `size` times at once."""

        def projected(piece: Piece, values: np.ndarray) -> np.ndarray:
            return transforms.project(
                self.modelled(key, values), piece.globe(), band_limit, key in WINDS
            )

        for runs in self._runs(key, files, size, observer):
            parts = [projected(*run) for run in runs]
            yield np.concatenate(parts) if parts[1:] else parts[0]

    def _batch_size(self, band_limit: int) -> int:
        arrays = max(len(self.streams), len(self.units))
        return max(1, _BATCH_BYTES // (arrays * max(8 * self.points, 16 * band_limit**2)))


def _points(grid: Grid | Cells) -> bytes:
    if isinstance(grid, Grid):
        return np.array(grid.colatitudes + grid.longitudes, np.float32).tobytes()
    return grid.lat.astype(np.float32).tobytes() + grid.lon.astype(np.float32).tobytes()


def _cut(cuts: np.ndarray, start: int, steps: int) -> int:
    """The last of the rising `cuts` within `steps` of `start`, or else the first after it."""
    first = np.searchsorted(cuts, start, "right")
    return int(cuts[max(first, np.searchsorted(cuts, start + steps, "right") - 1)])
