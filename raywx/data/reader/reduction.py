"""Reduce consecutive fields to one mean, sum or extreme, on the grid and a field at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from raywx.data.reader.layouts import rearranged
from raywx.data.reader.pieces import Piece
from raywx.data.reader.streams import OpenFiles, Stream, Watcher
from raywx.data.times import TimeAxis

_OPERATIONS = {"mean": np.add, "maximum": np.maximum, "minimum": np.minimum}


@dataclass(frozen=True)
class Reduction:
    """How each time is made from `count` stored fields that are `step` seconds apart.

    Attributes:
        method: `mean`, `maximum` or `minimum`.
        count: The stored fields for each time.
        step: The seconds between those fields.
        offset: The seconds from a time to the first of its fields.
        factor: Multiplies the result. It turns a mean of short sums into one long sum.
    """

    method: str
    count: int
    step: int
    offset: int
    factor: float = 1.0

    def stored_times(self, times: TimeAxis) -> TimeAxis:
        """The times of the fields that make up `times`."""
        seconds = times.seconds[:, None] + self.offset + self.step * np.arange(self.count)
        return TimeAxis(seconds.ravel(), times.calendar, self.step)

    def positions(self, index: np.ndarray) -> np.ndarray:
        """The positions of the stored fields of the times at `index`."""
        return (index[:, None] * self.count + np.arange(self.count)).ravel()

    def fields(
        self,
        stream: Stream,
        files: OpenFiles,
        times: TimeAxis,
        batch_size: int,
        watch: Watcher | None = None,
    ) -> Iterator[tuple[Piece, np.ndarray]]:
        """Each time's first piece and its field (lat, lon), reading `batch_size` fields at once."""
        stored = (
            entry
            for batch in stream.batches(files, self.stored_times(times), batch_size, watch)
            for entry in sorted(
                (
                    (place, piece, field)
                    for piece, places, fields in batch
                    for place, field in zip(places, fields, strict=True)
                ),
                key=lambda entry: entry[0],
            )
        )
        operation = _OPERATIONS[self.method]
        factor = self.factor / self.count if self.method == "mean" else self.factor
        for _, first, field in stored:
            result = first.values(field).astype(np.float64)
            for _, (_, piece, later) in zip(range(self.count - 1), stored, strict=False):
                values = rearranged(piece.values(later), piece.grid, first.grid)
                operation(result, values, out=result)
            yield first, result * factor
