"""Look at the two ends of a time axis, for empty times that pad it and for masked fields."""

import warnings
from collections.abc import Iterator

import numpy as np

from raywx.data.reader.streams import OpenFiles, Stream, Timeline, unreadable
from raywx.data.times import time_label
from raywx.errors import InputError, RaywxWarning

# Where a field's chunks hold more than this, only one of them is looked at.
_CHEAP_BYTES = 2**25


def without_padding(
    name: str, lines: list[Timeline], calendar: str, files: OpenFiles
) -> tuple[slice, list[bool]]:
    """The times between the empty ones at either end, and which variables are masked."""
    seconds = lines[0].seconds
    count = len(seconds)
    orders = np.arange(count), np.arange(count)[::-1]
    heads, tails, masked = [], [], []
    for line in lines:
        (head, first_is_masked), (tail, last_is_masked) = (
            _empty_run(line, order, calendar, files) for order in orders
        )
        if head == count and not line.holed.any():
            piece = line.piece_at(0)
            valid = ", and that its valid range is in its units" if piece.packing.valid else ""
            raise InputError(
                f"{piece.file.name}: {piece.variable} is all NaN or fill values at every time from "
                f"{time_label(seconds[0], calendar)}; check `period` and `vertical_level`{valid}"
            )
        # Holes at both ends are land or mountains, which no choice of period avoids.
        masked.append(first_is_masked and last_is_masked)
        heads.append(head)
        tails.append(tail)
    head, tail = (
        0 if _is_lost(lines, order[: min(lengths)]) else min(lengths)
        for order, lengths in zip(orders, (heads, tails), strict=True)
    )
    if head + tail >= count:
        return slice(0, count), masked
    if head or tail:
        first, last = (time_label(seconds[i], calendar) for i in (head, -1 - tail))
        warnings.warn(
            f"{name}: {head + tail} empty times at the ends of its axis are left out; the data "
            f"runs from {first} to {last}",
            RaywxWarning,
            stacklevel=2,
        )
    return slice(head, count - tail), masked


def _is_lost(lines: list[Timeline], run: np.ndarray) -> bool:
    """A single absent chunk at an end is more likely lost than never written."""
    line = lines[0]
    if len(lines) > 1 or not len(run):
        return False
    return bool(line.unwritten[run].all()) and len(run) <= line.piece_at(run[0]).rows_per_chunk


def _empty_run(
    line: Timeline, order: np.ndarray, calendar: str, files: OpenFiles
) -> tuple[int, bool]:
    """How many times at the start of `order` are empty, and whether the next has holes."""
    length = 0
    for part in _by_chunk(line.stream, order):
        piece, rows = line.piece_at(part[0]), line.stream.rows[part]
        if line.holed[part[0]] and not (line.unwritten[part[0]] and piece.absent_is_empty):
            break
        if not line.unwritten[part[0]]:
            corner = piece.rows_per_chunk * piece.row_bytes > _CHEAP_BYTES
            try:
                shares = piece.missing_share(files[piece.file], rows, corner)
                # Chunks over the land or the sea alone say nothing of the others.
                if corner and shares[0] == 1:
                    shares = piece.missing_share(files[piece.file], rows, False)
            except InputError as error:
                when = time_label(line.seconds[part].min(), calendar)
                raise unreadable(piece, when, error) from error
            if (shares < 1).any():
                first = int((shares < 1).argmax())
                return length + first, bool(shares[first] > 0)
        length += len(part)
    return length, False


def _by_chunk(stream: Stream, order: np.ndarray) -> Iterator[np.ndarray]:
    owners = stream.owners[order]
    chunks = stream.rows[order] // np.array([p.rows_per_chunk for p in stream.pieces])[owners]
    cuts = np.flatnonzero((np.diff(owners) != 0) | (np.diff(chunks) != 0)) + 1
    for start, stop in zip(np.append(0, cuts), np.append(cuts, len(order)), strict=True):
        yield order[start:stop]
