"""Compare like with like when a record covers only part of the year."""

from dataclasses import dataclass

import numpy as np

from raywx.data.split import SEGMENT
from raywx.data.times import DAY, TimeAxis
from raywx.evaluation.data import Comparison, Fields
from raywx.evaluation.metrics.blocks import runs_of

SEASONS = ("DJF", "MAM", "JJA", "SON")
_DAYS = 365
# A few missing times do not make a missing season.
_BRIDGED_DAYS = 3


def _day_of(times: TimeAxis) -> np.ndarray:
    return (times.year_phase() * _DAYS + 1e-6).astype(int) % _DAYS


def _distances(days: np.ndarray) -> np.ndarray:
    """(day of the year,): how far the nearest of `days` is, around the year."""
    if not len(days):
        return np.full(_DAYS, _DAYS)
    apart = np.abs(np.arange(_DAYS)[:, None] - days)
    return np.minimum(apart, _DAYS - apart).min(1)


def covered_days(axes: list[TimeAxis]) -> np.ndarray:
    """The days of a 365-day year that the axes hold, short gaps bridged."""
    reach = max(_BRIDGED_DAYS, int(axes[0].step / DAY) + 1) // 2 + 1
    far = _distances(np.unique(np.concatenate([_day_of(axis) for axis in axes]))) > reach
    return np.flatnonzero(_distances(np.flatnonzero(far)) > reach)


def same_days(axes: list[TimeAxis], target: list[TimeAxis]) -> tuple[list[np.ndarray], int]:
    """A mask for each axis of the target's days of the year, and the days added on each side.

    The window widens only until it holds nearly as many steps as one pass through the target's
    days, and a whole Welch segment if the axes have one.
    """
    covered = covered_days(target)
    distances = [_distances(covered)[_day_of(axis)] for axis in axes]
    one_pass = min(sum(map(len, target)), len(covered) * DAY / axes[0].step)
    available = sum(map(len, axes))
    # A record that is itself the shorter one needs only to keep most of itself.
    wanted = 0.9 * one_pass if available >= one_pass else 0.5 * available
    wanted_run = min(SEGMENT, _longest_run(axes), _longest_run(target))
    for margin in range(_DAYS // 2 + 1):
        masks = [distance <= margin for distance in distances]
        if sum(mask.sum() for mask in masks) >= wanted:
            kept = [axis[mask] for axis, mask in zip(axes, masks, strict=True) if mask.any()]
            if _longest_run(kept) >= wanted_run:
                break
    return masks, margin


def _longest_run(axes: list[TimeAxis]) -> int:
    return max(run.stop - run.start for run in runs_of(axes))


def select(members: list[Fields], masks: list[np.ndarray]) -> list[Fields]:
    """The members at the masked times. One with no time left is dropped."""
    return [
        member if mask.all() else Fields(member.values[mask], member.times[mask])
        for member, mask in zip(members, masks, strict=True)
        if mask.any()
    ]


def on_days_of(members: list[Fields], target: list[Fields]) -> tuple[list[Fields], int]:
    """The members on the target's days of the year, and the days added on each side."""
    masks, margin = same_days([m.times for m in members], [m.times for m in target])
    return select(members, masks), margin


@dataclass(frozen=True)
class Matched:
    """A comparison's test records, on days of the year that they share."""

    gcm: list[Fields]
    raywx: list[Fields]
    reference: Fields
    floor: Fields
    notes: list[str]


def match(comparison: Comparison) -> Matched:
    """Cut the GCM's side to the reference's test days, and the reverse if the GCM has fewer."""
    whole = comparison.reference_test
    masks, margin = same_days([m.times for m in comparison.gcm_test], [whole.times])
    gcm = select(comparison.gcm_test, masks)
    (reference,), _ = on_days_of([whole], gcm)
    (floor,), floor_margin = on_days_of([comparison.reference_train], [reference])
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
            f"The floor uses the reference's training data on the test days"
            f"{_widened(floor_margin)}, so it includes some change of season."
        )
    return Matched(gcm, select(comparison.raywx, masks), reference, floor, notes)


def _widened(margin: int) -> str:
    return f", widened by {margin} day{'s' * (margin > 1)} on each side" if margin else ""
