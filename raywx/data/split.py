"""Which times train and which validate."""

from dataclasses import dataclass

import numpy as np

from raywx.data.times import TimeAxis
from raywx.errors import InputError

SEGMENT = 32  # steps in one segment of a Welch spectrum
HANN = np.hanning(SEGMENT + 1)[:-1]  # a segment's taper
_FEWEST_SEGMENTS = 4
_VALIDATION_SHARE = 0.2
_DAYS = 365


def spread(
    times: TimeAxis, mask: np.ndarray, size: int, most: int, offset: float = 0.5
) -> list[tuple[int, int]]:
    """Gap-free ranges of up to `size` times under `mask`: all, or about `most` times of them.

    They are spread evenly through the year, since a fixed stride in time can miss whole seasons.
    Members that pass different `offset`s, from 0 to 1, fill each other's gaps.
    """
    pieces = [
        (start, min(start + size, last))
        for first, last in times.unbroken(mask)
        for start in range(first, last, size)
    ]
    count = int(np.ceil(len(pieces) * min(most / max(mask.sum(), 1), 1)))
    by_season = np.argsort(times[[start for start, _ in pieces]].year_phase(), kind="stable")
    return sorted(pieces[by_season[int((i + offset) * len(pieces) / count)]] for i in range(count))


def _day(times: TimeAxis) -> np.ndarray:
    return (times.year_phase() * _DAYS).astype(int)


@dataclass(frozen=True)
class Seasons:
    """The days of the year that some times cover."""

    days: tuple[int, ...]

    @classmethod
    def from_times(cls, *axes: TimeAxis) -> "Seasons":
        # A day's margin, or a step's, absorbs the differences between calendars.
        margin = max(1, -(-axes[0].step // 86400))
        days = np.unique(np.concatenate([_day(times) for times in axes]))
        widened = days[:, None] + np.arange(-margin, margin + 1)
        return cls(tuple(np.unique(widened % _DAYS).tolist()))

    @property
    def share(self) -> float:
        return len(self.days) / _DAYS

    def cover(self, times: TimeAxis) -> np.ndarray:
        return np.isin(_day(times), self.days)


@dataclass(frozen=True)
class SplitMasks:
    """Masks over one member's times. A time in neither is outside the reference's seasons."""

    times: TimeAxis
    train: np.ndarray
    validation: np.ndarray

    @property
    def both(self) -> np.ndarray:
        return self.train | self.validation


def split_reference(times: TimeAxis, validation: np.ndarray | None, name: str) -> SplitMasks:
    """Split the reference's times. With no `validation` mask, periods across it are set aside."""
    everything = np.ones(len(times), bool)
    _require([times], [everything], _FEWEST_SEGMENTS, name, "training")
    validating = (
        _blocks([times], [everything], _VALIDATION_SHARE)[0] if validation is None else validation
    )
    _require([times], [~validating], 2, name, "training")
    _require([times], [validating], 1, name, "validation")
    return SplitMasks(times, ~validating, validating)


def split_gcm(
    train: list[TimeAxis], validation: list[TimeAxis], reference: SplitMasks, name: str
) -> list[SplitMasks]:
    """Split the training members, then the validation ones, within the reference's seasons."""
    seasons = Seasons.from_times(reference.times)
    usable = [seasons.cover(times) for times in train]
    what = "training" if seasons.share == 1 else "training (in the reference's seasons)"
    _require(train, usable, _FEWEST_SEGMENTS, name, what)
    if validation:
        validating = [seasons.cover(times) for times in validation]
        _require(validation, validating, 1, name, "validation")
        return [SplitMasks(t, m, np.zeros_like(m)) for t, m in zip(train, usable, strict=True)] + [
            SplitMasks(t, np.zeros_like(m), m) for t, m in zip(validation, validating, strict=True)
        ]
    # The GCM validates on the reference's days of the year, which keeps the season out of the
    # comparison. It gives those days up in every year only if the reference does not train on them.
    held_out = reference.times[reference.validation]
    same_days = Seasons.from_times(held_out)
    validating = [m & same_days.cover(times) for times, m in zip(train, usable, strict=True)]
    rest = [m & ~h for m, h in zip(usable, validating, strict=True)]
    trained_too = Seasons.from_times(reference.times[reference.train]).cover(held_out).mean() > 0.5
    if not _segments(train, validating):
        validating = _blocks(train, usable, _VALIDATION_SHARE)
    elif trained_too or _segments(train, rest) < 2:
        validating = _blocks(
            train, validating, min(_VALIDATION_SHARE * seasons.share / same_days.share, 0.5)
        )
    return [SplitMasks(t, m & ~h, h) for t, m, h in zip(train, usable, validating, strict=True)]


def _blocks(axes: list[TimeAxis], masks: list[np.ndarray], share: float) -> list[np.ndarray]:
    """Masks of evenly spread periods, short enough to meet every season but fit for spectra."""

    def whole(size: int) -> list[tuple[int, int]]:
        return [
            (member, start)
            for member, (times, mask) in enumerate(zip(axes, masks, strict=True))
            for first, last in times.unbroken(mask)
            for start in range(first, last - size + 1, size)
        ]

    size = next(
        (s for s in (8 * SEGMENT, 4 * SEGMENT, 2 * SEGMENT) if len(whole(s)) >= 20), SEGMENT
    )
    blocks = whole(size)
    # In the order of the year, as a stride in time could meet the same few seasons every year.
    phases = [times.year_phase() for times in axes]
    blocks.sort(key=lambda block: phases[block[0]][block[1]])
    count = int(np.ceil(share * len(blocks) - 1e-9))
    validating = [np.zeros(len(times), bool) for times in axes]
    for i in range(count):
        member, start = blocks[int((i + 0.5) * len(blocks) / count)]
        validating[member][start : start + size] = True
    return validating


def _segments(axes: list[TimeAxis], masks: list[np.ndarray]) -> int:
    pairs = zip(axes, masks, strict=True)
    return sum((stop - start) // SEGMENT for t, m in pairs for start, stop in t.unbroken(m))


def _require(
    axes: list[TimeAxis], masks: list[np.ndarray], need: int, name: str, what: str
) -> None:
    if (have := _segments(axes, masks)) < need:
        count = sum(int(mask.sum()) for mask in masks)
        raise InputError(
            f"{name}: is too short for the statistics: its {count} {what} times hold {have} "
            f"gap-free stretches of {SEGMENT} steps, and {need} are needed; give a longer record"
        )
