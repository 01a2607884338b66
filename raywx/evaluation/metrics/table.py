"""One table of scores: rows against one reference, with paired block-bootstrap intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raywx.data.split import SEGMENT
from raywx.data.times import DAY
from raywx.evaluation.data import Fields
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.metrics import bootstrap
from raywx.evaluation.metrics.blocks import Blocks, cut
from raywx.evaluation.metrics.scorer import TAILS, Scorer
from raywx.evaluation.metrics.statistics import segment_starts
from raywx.evaluation.names import ERRORS
from raywx.evaluation.seasons import Matched

FEWEST_BLOCKS = 8
FEWEST_SEGMENTS = 4
FEWEST_TAIL_STEPS = round(2 / TAILS[0])  # two values beyond the outermost quantile
FEWEST_QUARTER_DAYS = 30


@dataclass(frozen=True)
class Resampling:
    """A record's blocks, and weights (1 + resample, block) on them."""

    blocks: Blocks
    weights: np.ndarray

    @classmethod
    def from_members(
        cls, members: list[Fields], resamples: int, rng: np.random.Generator
    ) -> "Resampling":
        blocks = cut([member.times for member in members])
        return cls(blocks, bootstrap.weights(blocks, resamples, rng))


@dataclass(frozen=True)
class Sides:
    """The resamples behind a table. Rows on the GCM's times share theirs, which pairs them."""

    gcm: Resampling
    reference: Resampling
    floor: Resampling

    @classmethod
    def draw(cls, matched: Matched, resamples: int, seed: int) -> "Sides":
        rng = np.random.default_rng(seed)
        records = (matched.gcm, [matched.reference], [matched.floor])
        return cls(*(Resampling.from_members(members, resamples, rng) for members in records))

    def of(self, row: str) -> Resampling:
        return {"floor": self.floor, "reference": self.reference}.get(row, self.gcm)


def why_short(score: str, *records: Blocks) -> str | None:
    """Why the records are too short for the score and its interval, or None if they are not."""
    steps = min(blocks.steps for blocks in records)
    if score == "tails" and steps < FEWEST_TAIL_STEPS:
        return f"{steps} time steps, where the 0.5% quantile needs {FEWEST_TAIL_STEPS}"
    if score == "spectrum":
        segments = min(len(segment_starts(blocks)) for blocks in records)
        if segments < FEWEST_SEGMENTS:
            return f"{segments} of the {FEWEST_SEGMENTS} segments of {SEGMENT} steps that it needs"
    if score == "seasons":
        days = [np.bincount(b.quarters, b.sizes, minlength=4) * b.step / DAY for b in records]
        if (quarters := int((np.min(days, axis=0) >= FEWEST_QUARTER_DAYS).sum())) < 4:
            return f"{quarters} of the 4 quarters have {FEWEST_QUARTER_DAYS} days of data"
    if (count := min(map(len, records))) < FEWEST_BLOCKS:
        return f"{count} of the {FEWEST_BLOCKS} blocks of time that an interval needs"
    return None


class Table:
    """Every score of every row, under every resample. One row must be the GCM."""

    def __init__(
        self, rows: dict[str, list[Fields]], reference: Fields, grid: OutputGrid, sides: Sides
    ) -> None:
        self._sides = sides
        scorer = Scorer(reference, grid)
        self._draws: dict[str, dict[str, np.ndarray | None]] = {}
        for row, members in rows.items():
            side, gcm = sides.of(row), None if row == "floor" else rows["gcm"]
            self._draws[row] = scorer.scores(
                members, gcm, side.blocks, side.weights, sides.reference.weights
            )

    def rows(self) -> dict[str, dict[str, Any]]:
        """Row, then score, then its value, interval and reason for being too short."""
        return {
            row: {
                score: {**_interval(score, values), "short": self._why_short(row, score)}
                for score, values in draws.items()
            }
            for row, draws in self._draws.items()
        }

    def differences(self) -> dict[str, dict[str, Any]]:
        """Row, then score: raywx's error minus that row's, with its paired interval."""
        own = self._draws["raywx"]
        return {
            row: {score: bootstrap.interval(_minus(own[score], draws[score])) for score in ERRORS}
            for row, draws in self._draws.items()
            if row != "raywx"
        }

    def _why_short(self, row: str, score: str) -> str | None:
        own = self._sides.of(row).blocks
        if score == "kept":
            return None if row == "floor" else why_short(score, own)
        reason = why_short(score, own, self._sides.reference.blocks)
        if reason is None and self._draws[row][score] is None:
            return "the grid is too small, the record too broken or the reference constant"
        return reason


def _interval(score: str, draws: np.ndarray | None) -> bootstrap.Interval:
    if draws is not None and score in ERRORS:
        draws = np.maximum(bootstrap.centered(draws), 0)
    return bootstrap.interval(draws)


def _minus(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    return None if first is None or second is None else bootstrap.centered(first - second)
