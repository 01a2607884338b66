"""A table of several methods' scores against one reference, with paired bootstrap intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raywx.data.split import SEGMENT
from raywx.data.times import DAY
from raywx.evaluation.data import Fields
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.metrics import bootstrap
from raywx.evaluation.metrics.blocks import TimeBlocks, split_into_blocks
from raywx.evaluation.metrics.scorer import TAILS, Scorer
from raywx.evaluation.metrics.statistics import segment_starts
from raywx.evaluation.names import ERRORS
from raywx.evaluation.seasons import MatchedRecords

MIN_BLOCKS = 8
MIN_SEGMENTS = 4
MIN_TAIL_STEPS = round(2 / TAILS[0])  # two values beyond the outermost quantile
MIN_QUARTER_DAYS = 30


@dataclass(frozen=True)
class Resampling:
    """A record's blocks, and weights (1 + resample, block) on them."""

    blocks: TimeBlocks
    weights: np.ndarray

    @classmethod
    def from_members(
        cls, members: list[Fields], resamples: int, rng: np.random.Generator
    ) -> "Resampling":
        blocks = split_into_blocks([member.times for member in members])
        return cls(blocks, bootstrap.weights(blocks, resamples, rng))


@dataclass(frozen=True)
class Resamplings:
    """A table's resamples. Methods on the GCM's times share theirs, so differences are paired."""

    gcm: Resampling
    reference: Resampling
    floor: Resampling

    @classmethod
    def from_records(cls, matched: MatchedRecords, resamples: int, seed: int) -> "Resamplings":
        rng = np.random.default_rng(seed)
        records = (matched.gcm, [matched.reference], [matched.floor])
        return cls(*(Resampling.from_members(members, resamples, rng) for members in records))

    def for_row(self, row: str) -> Resampling:
        return {"floor": self.floor, "reference": self.reference}.get(row, self.gcm)


def why_too_short(score: str, *records: TimeBlocks) -> str | None:
    """Why the records are too short for the score and its interval, or None if they are not."""
    steps = min(blocks.steps for blocks in records)
    if score == "tails" and steps < MIN_TAIL_STEPS:
        return f"only {steps} time steps; the 0.5% quantile needs {MIN_TAIL_STEPS}"
    if score == "spectrum":
        segments = min(len(segment_starts(blocks)) for blocks in records)
        if segments < MIN_SEGMENTS:
            return (
                f"only {segments} of the {MIN_SEGMENTS} segments of {SEGMENT} steps that it needs"
            )
    if score == "seasons":
        days = [np.bincount(b.quarters, b.sizes, minlength=4) * b.step / DAY for b in records]
        if (quarters := int((np.min(days, axis=0) >= MIN_QUARTER_DAYS).sum())) < 4:
            return f"only {quarters} of the 4 quarters have {MIN_QUARTER_DAYS} days of data"
    if (count := min(map(len, records))) < MIN_BLOCKS:
        return f"only {count} of the {MIN_BLOCKS} time blocks that an interval needs"
    return None


class ScoreTable:
    """Every score of every row, under every resample. One row must be the GCM."""

    def __init__(
        self,
        rows: dict[str, list[Fields]],
        reference: Fields,
        grid: OutputGrid,
        resamplings: Resamplings,
    ) -> None:
        self._resamplings = resamplings
        scorer = Scorer(reference, grid)
        self._draws: dict[str, dict[str, np.ndarray | None]] = {}
        for row, members in rows.items():
            resampling, gcm = resamplings.for_row(row), None if row == "floor" else rows["gcm"]
            self._draws[row] = scorer.scores(
                members,
                gcm,
                resampling.blocks,
                resampling.weights,
                resamplings.reference.weights,
                observed=row == "floor",
            )

    def rows(self) -> dict[str, dict[str, Any]]:
        """By row and score: the value, its interval, and why the record is too short, if it is."""
        return {
            row: {
                score: {**_interval(score, values), "short": self._why_too_short(row, score)}
                for score, values in draws.items()
            }
            for row, draws in self._draws.items()
        }

    def differences(self) -> dict[str, dict[str, Any]]:
        """By row and score: raywx's error minus that row's, with its paired interval."""
        ours = self._draws["raywx"]
        return {
            row: {score: bootstrap.interval(_minus(ours[score], draws[score])) for score in ERRORS}
            for row, draws in self._draws.items()
            if row != "raywx"
        }

    def _why_too_short(self, row: str, score: str) -> str | None:
        row_blocks = self._resamplings.for_row(row).blocks
        if score == "kept":
            return None if row == "floor" else why_too_short(score, row_blocks)
        reason = why_too_short(score, row_blocks, self._resamplings.reference.blocks)
        if reason is None and self._draws[row][score] is None:
            return (
                "the grid is too small, the record has too many gaps, or the reference is constant"
            )
        return reason


def _interval(score: str, draws: np.ndarray | None) -> bootstrap.Interval:
    if draws is not None and score in ERRORS:
        draws = np.maximum(bootstrap.centered(draws), 0)
    return bootstrap.interval(draws)


def _minus(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    return None if first is None or second is None else bootstrap.centered(first - second)
