"""Join the files' times into one axis: their order, repeats and absent chunks."""

from dataclasses import replace
from itertools import compress

import numpy as np

from raywx.data.reader import clocks
from raywx.data.reader.addresses import DAMAGED
from raywx.data.reader.layouts import rearranged, reordering
from raywx.data.reader.padding import without_padding
from raywx.data.reader.pieces import Piece
from raywx.data.reader.streams import OpenFiles, Stream, Timeline
from raywx.data.reader.survey import Finding
from raywx.data.times import DAY, TimeAxis, in_periods, time_label
from raywx.errors import InputError
from raywx.sphere.grids import Grid

_COMPARED_BYTES = 2**24


def join(
    name: str, findings: dict[str, list[Finding]], member: int, period: tuple[str, str] | None
) -> tuple[TimeAxis, dict[str, Stream]]:
    """One member's time axis, and where each stored variable lies at each of its times."""
    calendar = _calendar([finding for found in findings.values() for finding in found])
    lines = {key: _ordered(found, member) for key, found in findings.items()}
    with OpenFiles() as files:
        for key, line in lines.items():
            line = _in_period(name, line, calendar, period)
            line.stream.check_memory()
            lines[key] = _without_repeats(line, calendar, files)
        seconds = _shared_times(list(lines.values()), calendar)
        kept, masked = without_padding(name, list(lines.values()), calendar, files)
    lines = {key: line[kept] for key, line in lines.items()}
    for line in lines.values():
        _check_chunks(line, calendar)
    try:
        times = TimeAxis(seconds[kept], calendar, clocks.step_of(seconds[kept], calendar))
    except ValueError as error:
        raise InputError(f"{name}: {error}") from error
    streams = {key: line.stream for key, line in lines.items()}
    for key in compress(lines, masked):
        pieces = tuple(replace(piece, masked=True) for piece in streams[key].pieces)
        streams[key] = replace(streams[key], pieces=pieces)
    return times, streams


def _calendar(findings: list[Finding]) -> str:
    first = findings[0]
    for other in findings:
        # The two Gregorian calendars count the same days, and name them alike since 1582.
        pair = {first.calendar, other.calendar}
        if len(pair) > 1 and pair != {"standard", "proleptic_gregorian"}:
            raise InputError(
                f"{other.piece.file.name}: has the calendar {other.calendar}, but "
                f"{first.piece.file.name} has {first.calendar}; give each run as its own source"
            )
    return first.calendar


def _ordered(findings: list[Finding], member: int) -> Timeline:
    pieces = tuple(replace(finding.piece, member=member) for finding in findings)
    owners = np.repeat(np.arange(len(pieces)), [len(finding.rows) for finding in findings])
    stream = Stream(pieces, owners, np.concatenate([finding.rows for finding in findings]))
    seconds = np.concatenate([finding.seconds for finding in findings])
    holed, unwritten = np.concatenate([_absent(finding, member) for finding in findings], axis=1)
    gaps = np.array([f.inventory is not None and f.inventory.absence == "gap" for f in findings])
    order = np.argsort(seconds, kind="stable")
    return Timeline(stream, seconds, holed, unwritten)[order[~(gaps[owners] & unwritten)[order]]]


def _absent(finding: Finding, member: int) -> np.ndarray:
    """Whether (some, all) chunks are absent, for each row of a finding."""
    inventory, piece = finding.inventory, finding.piece
    if inventory is None or not len(finding.rows):
        return np.zeros((2, len(finding.rows)), bool)
    present, chunk_of = inventory.present, {}
    positions = dict(zip(("time", "step"), np.divmod(finding.rows, piece.steps), strict=True))
    for axis, (role, size) in enumerate(zip(piece.roles, inventory.shape, strict=True)):
        if role in ("vertical", "member"):
            position = member if role == "member" else piece.vertical
            present = present.take([position // size], axis)
        elif role == "expver":
            present = np.asarray(present.any(axis, keepdims=True))
        elif role in positions:
            chunk_of[axis] = positions[role] // size
    others = tuple(axis for axis in range(len(piece.roles)) if axis not in chunk_of)
    rows = np.zeros_like(finding.rows)
    for axis, chunk in chunk_of.items():
        rows = rows * present.shape[axis] + chunk
    return ~np.stack([present.all(others), present.any(others)]).reshape(2, -1)[:, rows]


def _in_period(
    name: str, line: Timeline, calendar: str, period: tuple[str, str] | None
) -> Timeline:
    if not len(line.seconds):
        raise InputError(f"{name}: holds no times; check that it was written to its end")
    if period is None:
        return line
    inside = in_periods(line.seconds, calendar, [period])
    if not inside.any():
        first, last = (time_label(line.seconds[i], calendar) for i in (0, -1))
        raise InputError(
            f"{name}: has no time in the period [{', '.join(period)}]; choose one between "
            f"{first} and {last}"
        )
    return line[inside]


def _without_repeats(line: Timeline, calendar: str, files: OpenFiles) -> Timeline:
    """Keep the first of each time, once its repeats are seen to hold the same field."""
    fresh = np.diff(line.seconds, prepend=line.seconds[0] - 1) > 0
    repeats = np.flatnonzero(~fresh)
    originals = np.flatnonzero(fresh)[np.cumsum(fresh)[repeats] - 1]
    owners, rows = line.stream.owners, line.stream.rows
    for a, b in sorted(set(zip(owners[originals].tolist(), owners[repeats].tolist(), strict=True))):
        pair = np.flatnonzero((owners[originals] == a) & (owners[repeats] == b))
        first, second = line.stream.pieces[a], line.stream.pieces[b]
        size = max(_COMPARED_BYTES // (8 * np.prod(first.grid.shape)), 1)
        # The first is compared alone: two members in one glob differ there already.
        for part in np.split(pair, range(1, len(pair), size)):
            old = _values(first, rows[originals[part]], files)
            new = _values(second, rows[repeats[part]], files)
            if reordering(second.grid, first.grid) is None:
                raise InputError(
                    f"{second.file.name}: {second.variable} at "
                    f"{time_label(line.seconds[repeats[part][0]], calendar)} is also in "
                    f"{first.file.name}, on a grid of other points; remove one of the two copies"
                )
            columns = list(first.grid.columns) if isinstance(first.grid, Grid) else slice(None)
            old, new = old[..., columns], rearranged(new, second.grid, first.grid)[..., columns]
            # Two files may pack or round the same field differently.
            slack = _quantum(first) + _quantum(second) + 1e-6 * np.fmax.reduce(abs(old), None)
            same = (abs(old - new) <= slack) | (np.isnan(old) & np.isnan(new))
            differs = ~same.all(axis=(1, 2))
            if differs.any():
                when = time_label(line.seconds[repeats[part][differs.argmax()]], calendar)
                where = "twice" if first.file is second.file else f"also in {first.file.name},"
                remedy = "or if these are different members, give each as its own source"
                if second.steps > 1:
                    remedy = "by keeping of each forecast only the steps before the next starts"
                raise InputError(
                    f"{second.file.name}: {second.variable} at {when} is {where} with different "
                    f"values; remove the duplicate times, {remedy}"
                )
    return line[fresh]


def _quantum(piece: Piece) -> float:
    return abs(piece.packing.scale) / 2 if piece.dtype.kind in "iu" else 0


def _values(piece: Piece, rows: np.ndarray, files: OpenFiles) -> np.ndarray:
    distinct, places = np.unique(rows, return_inverse=True)
    stored = piece.read(files[piece.file], distinct)[places]
    values = piece.packing.unpack(stored).astype(np.float64)
    return np.where(piece.packing.missing(stored), np.nan, values)


def _shared_times(lines: list[Timeline], calendar: str) -> np.ndarray:
    for line in lines[1:]:
        for has, lacks in ((lines[0], line), (line, lines[0])):
            lone = np.flatnonzero(~np.isin(has.seconds, lacks.seconds, assume_unique=True))
            if len(lone):
                piece = has.piece_at(lone[0])
                if not np.isin(has.seconds % DAY, lacks.seconds % DAY).any():
                    raise InputError(
                        f"{piece.file.name}: {piece.variable} is at other hours of the day than "
                        f"{lacks.piece_at(0).variable}; give both the same time stamps, or train "
                        "them in separate runs"
                    )
                raise InputError(
                    f"{piece.file.name}: {piece.variable} has {len(lone)} time(s) that "
                    f"{lacks.piece_at(0).variable} lacks, first "
                    f"{time_label(has.seconds[lone[0]], calendar)}; add the missing files, or set "
                    "`period` to times that both have"
                )
    return lines[0].seconds


def _check_chunks(line: Timeline, calendar: str) -> None:
    if line.holed.any():
        first = int(line.holed.argmax())
        piece = line.piece_at(first)
        advice = "if those times were never written, set `period` to leave them out"
        if piece.absent_is_empty and line.holed.all() and not line.unwritten.all():
            advice = (
                "if that chunk is all masked, as over the sea, write the store with "
                "`write_empty_chunks=True`, so that it cannot be taken for a lost one"
            )
        raise InputError(
            f"{piece.file.name}: a chunk of {piece.variable} is missing at "
            f"{time_label(line.seconds[first], calendar)}; {DAMAGED}, or {advice}"
        )
