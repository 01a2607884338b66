"""One stored variable through time, across files, read so that no chunk is read twice."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from types import TracebackType
from typing import Any, Self

import numpy as np

from raywx.data.reader.files import Contents, File
from raywx.data.reader.pieces import Piece
from raywx.data.times import TimeAxis
from raywx.errors import InputError

# The most of one variable that its chunking may force into memory at once.
MEMORY_LIMIT = 2**31
# Small chunks are fetched together, up to this many bytes.
_READ_BYTES = 2**24
_OPEN_FILES = 8
# Is shown consecutive stored fields (time, lat, lon) of one piece, with their times.
Watcher = Callable[[Piece, TimeAxis, np.ndarray], None]


class OpenFiles:
    """The few files that were used last, kept open until the `with` block ends."""

    def __init__(self) -> None:
        self._open: dict[File, tuple[Contents, ExitStack]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        while self._open:
            self._open.popitem()[1][1].close()

    def __getitem__(self, file: File) -> Contents:
        entry = self._open.pop(file, None)
        if entry is None:
            if len(self._open) == _OPEN_FILES:
                self._open.pop(next(iter(self._open)))[1].close()
            stack = ExitStack()
            entry = stack.enter_context(file.open()), stack
        self._open[file] = entry
        return entry[0]


@dataclass(frozen=True, eq=False)
class Stream:
    """Time `i` is row `rows[i]` of `pieces[owners[i]]`."""

    pieces: tuple[Piece, ...]
    owners: np.ndarray
    rows: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_runs, (self.pieces, _runs(self.owners), _runs(self.rows))

    def select(self, index: slice | np.ndarray) -> "Stream":
        """Some of the times, without the pieces that hold none of them."""
        used, owners = np.unique(self.owners[index], return_inverse=True)
        return Stream(tuple(self.pieces[i] for i in used), owners, self.rows[index])

    def _groups(self, rows_each: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Group each piece's rows. Gives each time's group, and each group's first and last."""
        runs = self.rows // np.array(rows_each, np.int64)[self.owners]
        keys = self.owners * (runs.max(initial=0) + 1) + runs
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        last = np.zeros_like(first)
        np.maximum.at(last, group, np.arange(len(group)))
        return group, first, last

    def clean_cuts(self) -> np.ndarray:
        """For each time, whether no chunk holds both it or an earlier time, and a later one."""
        group, _, last = self._groups([piece.rows_per_chunk for piece in self.pieces])
        return np.maximum.accumulate(last[group]) == np.arange(len(group))

    def check_memory(self) -> None:
        """Refuse a chunking that cannot be read once through within the limit."""
        group, first, last = self._groups([piece.rows_per_chunk for piece in self.pieces])
        sizes = (
            np.bincount(group) * np.array([p.row_bytes for p in self.pieces])[self.owners[first]]
        )
        changes = np.zeros(len(group) + 1, np.int64)
        np.add.at(changes, first, sizes)
        np.add.at(changes, last + 1, -sizes)
        needed = np.cumsum(changes)
        if needed.max() > MEMORY_LIMIT:
            piece = self.pieces[self.owners[needed.argmax()]]
            raise InputError(
                f"{piece.file.name}: {piece.variable} has {piece.rows_per_chunk} times in a chunk, "
                f"so reading whole fields would hold {needed.max() / 2**30:.1f} GiB, past the "
                f"limit of {MEMORY_LIMIT / 2**30:g} GiB; rechunk it to at most "
                f"{max(1, MEMORY_LIMIT // 8 // piece.row_bytes)} times in a chunk"
            )

    def batches(
        self, files: OpenFiles, times: TimeAxis, size: int, watch: Watcher | None = None
    ) -> Iterator[list[tuple[Piece, np.ndarray, np.ndarray]]]:
        """For every `size` times: pieces, their places in the batch, and checked, stored fields."""
        # Files that take turns in time are all held at once, so they share the allowance.
        _, begins, ends = self._groups([int(self.rows.max()) + 1] * len(self.pieces))
        overlapping = np.arange(1, len(begins) + 1) - np.searchsorted(
            np.sort(ends), np.sort(begins)
        )
        allowance = _READ_BYTES // int(overlapping.max())
        group, _, last = self._groups(
            [
                p.rows_per_chunk * max(1, allowance // (p.rows_per_chunk * p.row_bytes))
                for p in self.pieces
            ]
        )
        order = np.lexsort((self.rows, group))
        bounds = np.searchsorted(group[order], np.arange(len(last) + 1))
        loaded: dict[int, np.ndarray] = {}
        for start in range(0, len(times), size):
            batch = []
            for g in dict.fromkeys(group[start : start + size].tolist()):
                members = order[bounds[g] : bounds[g + 1]]
                piece = self.pieces[self.owners[members[0]]]
                if g not in loaded:
                    loaded[g] = _read(piece, files, self.rows[members], times, members)
                now = np.flatnonzero((start <= members) & (members < start + size))
                fields = loaded[g] if len(now) == len(members) else loaded[g][now]
                _check_complete(piece, fields, times, members[now])
                batch.append((piece, members[now] - start, fields))
                if last[g] < start + size:
                    del loaded[g]
            if watch:
                for first, piece, fields in in_order(batch):
                    watch(piece, times[start + first : start + first + len(fields)], fields)
            yield batch


@dataclass(frozen=True)
class Timeline:
    """A stream before its times are checked: sorted, but perhaps repeated or empty."""

    stream: Stream
    seconds: np.ndarray
    # Whether some, and whether all, of each time's chunks are known to be absent.
    holed: np.ndarray
    unwritten: np.ndarray

    def __getitem__(self, index: slice | np.ndarray) -> "Timeline":
        return Timeline(
            self.stream.select(index), self.seconds[index], self.holed[index], self.unwritten[index]
        )

    def piece_at(self, i: int) -> Piece:
        return self.stream.pieces[self.stream.owners[i]]


def in_order(
    batch: list[tuple[Piece, np.ndarray, np.ndarray]],
) -> list[tuple[int, Piece, np.ndarray]]:
    """A batch's consecutive fields with their first places, though files may take turns."""
    runs = []
    for piece, places, fields in batch:
        if (np.diff(places) < 0).any():
            places, fields = np.sort(places), fields[np.argsort(places)]
        cuts = [0, *(np.flatnonzero(np.diff(places) > 1) + 1), len(places)]
        runs += [(int(places[a]), piece, fields[a:b]) for a, b in pairwise(cuts)]
    return sorted(runs, key=lambda run: run[0])


def _read(
    piece: Piece, files: OpenFiles, rows: np.ndarray, times: TimeAxis, positions: np.ndarray
) -> np.ndarray:
    contents = files[piece.file]
    try:
        return piece.read(contents, rows)
    except InputError as error:
        failure, when = error, positions
    # Only on the way to an error is anything read again: to find the time to name.
    chunk = rows // piece.rows_per_chunk
    for number in np.unique(chunk) if chunk[0] != chunk[-1] else ():
        try:
            piece.read(contents, rows[chunk == number])
        except InputError as error:
            failure, when = error, positions[chunk == number]
            break
    raise unreadable(piece, times.label(when.min()), failure) from failure


def unreadable(piece: Piece, time: str, error: InputError) -> InputError:
    """A file's failure, with the variable and the time at which it came."""
    cause = str(error).removeprefix(f"{piece.file.name}: ")
    return InputError(f"{piece.file.name}: {piece.variable} at {time}: {cause}")


def _check_complete(
    piece: Piece, fields: np.ndarray, times: TimeAxis, positions: np.ndarray
) -> None:
    missing = piece.packing.missing(fields)
    if piece.regional:
        missing &= missing.all(axis=(1, 2), keepdims=True)
    if missing.any():
        counts = missing.sum(axis=(1, 2))
        worst = min(np.flatnonzero(counts), key=lambda i: positions[i])
        raise incomplete(piece, times.label(positions[worst]), counts[worst] == missing[0].size)


def incomplete(piece: Piece, time: str, wholly: bool) -> InputError:
    """The refusal of a field with missing values."""
    start = f"{piece.file.name}: {piece.variable} at {time}"
    marks = "fill values" + (", or values outside its valid range" if piece.packing.valid else "")
    if wholly:
        return InputError(
            f"{start} is all NaN or {marks}; drop that time (gaps are allowed), or set "
            "`period` to leave it out"
        )
    return InputError(
        f"{start} has NaN, infinite or {marks}, though the record's ends have no mask; "
        "fill them in, choose a vertical level above the ground, or drop that time"
    )


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The differences of integers, run-length coded: a few numbers for an even series."""
    differences = np.diff(values, prepend=0)
    starts = np.flatnonzero(np.diff(differences, prepend=differences[:1] - 1))
    return differences[starts], np.diff(starts, append=len(values))


def _from_runs(pieces: tuple[Piece, ...], *runs: tuple[np.ndarray, np.ndarray]) -> Stream:
    owners, rows = (np.cumsum(np.repeat(differences, counts)) for differences, counts in runs)
    return Stream(pieces, owners, rows)
