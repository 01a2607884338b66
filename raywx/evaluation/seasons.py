"""Restricts records to the same days of the year, when one covers only part of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from raywx.data.split import SEGMENT
from raywx.data.times import DAY, TimeAxis
from raywx.evaluation.data import Fields, FieldSource, StageFields
from raywx.evaluation.metrics.blocks import runs_of

SEASONS = ("DJF", "MAM", "JJA", "SON")
_DAYS = 365
# A few missing times do not make a missing season.
_BRIDGED_DAYS = 3

Member = TypeVar("Member", Fields, FieldSource)


def _day_of(times: TimeAxis) -> np.ndarray:
    return (times.year_phase() * _DAYS + 1e-6).astype(int) % _DAYS


def _distances(days: np.ndarray) -> np.ndarray:
    """(day of the year,): the circular distance to the nearest of `days`."""
    if not len(days):
        return np.full(_DAYS, _DAYS)
    apart = np.abs(np.arange(_DAYS)[:, None] - days)
    return np.minimum(apart, _DAYS - apart).min(1)


def covered_days(axes: list[TimeAxis]) -> np.ndarray:
    """The days of a 365-day year that the axes cover, with short gaps filled in."""
    radius = max(_BRIDGED_DAYS, int(axes[0].step / DAY) + 1) // 2 + 1
    far = _distances(np.unique(np.concatenate([_day_of(axis) for axis in axes]))) > radius
    return np.flatnonzero(_distances(np.flatnonzero(far)) > radius)


def same_days(axes: list[TimeAxis], target: list[TimeAxis]) -> tuple[list[np.ndarray], int]:
    """For each axis, a mask of the target's days of the year; and the margin added, in days.

    The margin grows until the masks select nearly as many steps as those days have in one year,
    and include a whole Welch segment if the axes have one.
    """
    covered = covered_days(target)
    distances = [_distances(covered)[_day_of(axis)] for axis in axes]
    one_year = min(sum(map(len, target)), len(covered) * DAY / axes[0].step)
    available = sum(map(len, axes))
    # If the axes are shorter than the target, half of their steps are enough.
    wanted = 0.9 * one_year if available >= one_year else 0.5 * available
    wanted_run = min(SEGMENT, _longest_run(axes), _longest_run(target))
    for margin in range(_DAYS // 2 + 1):
        masks = [distance <= margin for distance in distances]
        if sum(mask.sum() for mask in masks) >= wanted:
            selected = [axis[mask] for axis, mask in zip(axes, masks, strict=True) if mask.any()]
            if _longest_run(selected) >= wanted_run:
                break
    return masks, margin


def _longest_run(axes: list[TimeAxis]) -> int:
    return max(run.stop - run.start for run in runs_of(axes))


def select(members: list[Member], masks: list[np.ndarray]) -> list[Member]:
    """The members at the masked times. One with no time left is dropped."""
    return [
        member if mask.all() else member.at(mask)
        for member, mask in zip(members, masks, strict=True)
        if mask.any()
    ]


def on_days_of(
    members: list[Member], target: Sequence[Fields | FieldSource]
) -> tuple[list[Member], int]:
    """The members on the target's days of the year, and the margin added, in days."""
    masks, margin = same_days([m.times for m in members], [m.times for m in target])
    return select(members, masks), margin


@dataclass(frozen=True)
class MatchedRecords:
    """One stage's records on the days of the year that they share.

    `floor` is the reference's training data, whose score is the sampling floor.
    """

    gcm: list[Fields]
    raywx: list[Fields]
    reference: Fields
    floor: Fields
    notes: list[str]


def match(fields: StageFields) -> MatchedRecords:
    """Restrict the GCM and raywx to the reference's test days, and the reference to the GCM's."""
    whole = fields.reference_test
    masks, margin = same_days([m.times for m in fields.gcm_test], [whole.times])
    gcm = select(fields.gcm_test, masks)
    (reference,), _ = on_days_of([whole], gcm)
    (floor,), floor_margin = on_days_of([fields.reference_train], [reference])
    notes = []
    if not all(mask.all() for mask in masks):
        notes.append(
            f"The reference's test data covers {len(covered_days([whole.times]))} days of the "
            f"year, so the GCM and its corrections are scored on those days{_widened(margin)}."
        )
    elif margin:
        notes.append(
            f"The GCM's test data lies up to {margin} days of the year from the reference's, "
            "so the scores include a difference of season."
        )
    if len(reference.times) < len(whole.times):
        notes.append(
            "The GCM's test data covers only part of the year, so the reference is cut to "
            f"{len(reference.times)} of its {len(whole.times)} test steps."
        )
    if floor_margin:
        notes.append(
            f"The sampling floor uses the reference's training data on the test days"
            f"{_widened(floor_margin)}, so it includes some change of season."
        )
    return MatchedRecords(gcm, select(fields.raywx, masks), reference, floor, notes)


def _widened(margin: int) -> str:
    return f", widened by {margin} day{'s' * (margin > 1)} on each side" if margin else ""
