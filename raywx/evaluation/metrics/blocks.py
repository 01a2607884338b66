"""Splits a record into time blocks: the consecutive steps that the bootstrap resamples together."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from raywx.data.times import DAY, TimeAxis

# Midlatitude weather decorrelates in a few days, so eight-day blocks are nearly independent.
USUAL_DAYS = 8
SHORTEST_DAYS = 2
FEW_BLOCKS, MANY_BLOCKS = 10, 48


@dataclass(frozen=True)
class TimeBlocks:
    """The time blocks of the members laid end to end. A run is a stretch without a gap in time."""

    starts: np.ndarray  # (block,)
    stops: np.ndarray  # (block,)
    quarters: np.ndarray  # (block,), 0 for January to March; no block spans two
    run_stops: np.ndarray  # (block,), where the run that holds the block ends
    runs: list[slice]
    step: float  # seconds

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def sizes(self) -> np.ndarray:
        return self.stops - self.starts

    @property
    def steps(self) -> int:
        return int(self.stops[-1])

    def slices(self) -> list[slice]:
        return [slice(start, stop) for start, stop in zip(self.starts, self.stops, strict=True)]

    def block_of(self, index: np.ndarray) -> np.ndarray:
        """The block of each time index."""
        return np.searchsorted(self.stops, index, side="right")


def runs_of(axes: list[TimeAxis]) -> list[slice]:
    """The stretches with no gap, indexing the members laid end to end."""
    runs, offset = [], 0
    for axis in axes:
        runs += [slice(offset + start, offset + stop) for start, stop in axis.unbroken()]
        offset += len(axis)
    return runs


def split_into_blocks(axes: list[TimeAxis]) -> TimeBlocks:
    """Time blocks of about eight days: shorter in a short record, longer in a long one."""
    step = float(axes[0].step)
    quarter = (np.concatenate([axis.month() for axis in axes]) - 1) // 3
    length = min(USUAL_DAYS * DAY / step, len(quarter) / FEW_BLOCKS)
    length = max(length, SHORTEST_DAYS * DAY / step, len(quarter) / MANY_BLOCKS, 1)
    runs = runs_of(axes)
    starts, run_stops = [], []
    for run in runs:
        changes = run.start + 1 + np.flatnonzero(np.diff(quarter[run]))
        for first, last in pairwise([run.start, *changes.tolist(), run.stop]):
            count = max(1, round((last - first) / length))
            starts += [first + (last - first) * i // count for i in range(count)]
            run_stops += [run.stop] * count
    stops = [*starts[1:], len(quarter)]
    return TimeBlocks(
        np.array(starts), np.array(stops), quarter[starts], np.array(run_stops), runs, step
    )
