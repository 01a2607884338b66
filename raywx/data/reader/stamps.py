"""Reconcile the time stamps and time cells of one source's files."""

import warnings
from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import numpy as np

from raywx.data.reader.cells import TimeCell
from raywx.data.reader.survey import Finding
from raywx.data.times import DAY
from raywx.errors import RaywxWarning

# This many times of each file show its step, however long it is.
_SAMPLE = 48


def with_complete_cells(findings: list[Finding]) -> list[Finding]:
    """One variable's findings, with intervals that have no bounds inferred from the time step."""
    if not any(finding.cell.is_interval for finding in findings):
        return findings
    # A file's own step comes first, since the next file may stamp its days at another hour.
    shared = _least_step(np.concatenate([finding.seconds[:_SAMPLE] for finding in findings]))
    interleaved = shared is not None and not _is_daily(findings)
    completed = []
    for finding in findings:
        step = shared if interleaved else _least_step(finding.seconds[:_SAMPLE]) or shared
        stamp = int(finding.seconds[0]) if len(finding.seconds) else 0
        completed.append(replace(finding, cell=finding.cell.completed(step, stamp)))
    return completed


def _least_step(seconds: np.ndarray) -> int | None:
    steps = np.diff(np.unique(seconds))
    return int(steps.min()) if len(steps) else None


def common_cell(findings: list[Finding]) -> TimeCell:
    """The cell of one variable, or of both winds. Warns if the files disagree."""
    first = next((finding for finding in findings if finding.cell.method), findings[0])
    for other in findings:
        if other.cell.differs(first.cell):
            warnings.warn(
                f"{other.piece.file.name}: {other.piece.variable} holds {other.cell}, but "
                f"{first.piece.variable} in {first.piece.file.name} holds {first.cell}; give "
                "files of one statistic, or correct their cell_methods",
                RaywxWarning,
                stacklevel=2,
            )
            break
    return first.cell


def _is_daily(findings: list[Finding]) -> bool:
    """Whether one variable has a value a day, and not a file for each hour of the day."""
    by_hour = defaultdict(list)
    for finding in findings:
        if (np.diff(finding.seconds[:_SAMPLE]) % DAY).any():
            return False
        if len(finding.seconds):
            by_hour[finding.seconds[0] % DAY].append(finding.seconds)
    if len(by_hour) <= 1 or all(finding.cell.length == DAY for finding in findings):
        return True
    unbounded = (f.cell.is_interval and not f.cell.length and len(f.seconds) > 1 for f in findings)
    if len(by_hour) == 2 and all(unbounded):
        return True
    days = [np.unique(np.concatenate(parts) // DAY) for parts in by_hour.values()]
    return all(
        min(len(a), len(b)) > max(1, 2 * len(np.intersect1d(a, b, assume_unique=True)))
        for a, b in combinations(days, 2)
    )


def on_common_days(findings: dict[str, list[Finding]]) -> dict[str, list[Finding]]:
    """Give daily files the time of day of the first, so that 00:00 and 12:00 are the same day."""
    dated = [finding for found in findings.values() for finding in found if len(finding.seconds)]

    def lead(finding: Finding) -> int:
        return finding.cell.day_lead(int(finding.seconds[0]))

    # Snapshots at different hours are different weather.
    movable = [finding for finding in dated if finding.cell.method != "point"]
    fixed = [finding for finding in dated if finding.cell.method == "point"]
    if len({lead(finding) for finding in dated}) < 2 or not all(map(_is_daily, findings.values())):
        return findings
    if any((np.diff(finding.seconds) % DAY).any() for finding in dated):
        return findings
    target = lead(min(fixed or movable, key=lambda finding: finding.seconds[0] - lead(finding)))

    def moved(finding: Finding) -> Finding:
        if not len(finding.seconds) or finding.cell.method == "point":
            return finding
        shift = target - lead(finding)
        return replace(finding, seconds=finding.seconds + shift, cell=finding.cell.shifted(shift))

    return {key: [moved(finding) for finding in found] for key, found in findings.items()}
