"""Time folded into windows, so that a recurrence becomes a batch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raywx.data.times import TimeAxis

WINDOW = 64  # steps that one window of the LSTM keeps


@dataclass(frozen=True)
class Windows:
    """`index` (step, window) points into the members' times laid end to end; -1 is padding.

    Each window's first `burn_in` steps are context. No window spans a gap or two members: where
    its context would, it is padding.
    """

    index: np.ndarray
    burn_in: int

    @classmethod
    def cut(
        cls, members: Sequence[tuple[TimeAxis, np.ndarray | None]], kept: int, burn_in: int
    ) -> "Windows":
        """Windows that tile the times of each (times, mask)."""
        parts, offset = [], 0
        for times, mask in members:
            openings = np.array([start for start, _ in times.unbroken()])
            for start, stop in times.unbroken(mask):
                earliest = openings[np.searchsorted(openings, start, side="right") - 1]
                index = np.arange(-burn_in, kept)[:, None] + np.arange(start, stop, kept)
                parts.append(np.where((index >= earliest) & (index < stop), index + offset, -1))
            offset += len(times)
        return cls(np.concatenate(parts, axis=1), burn_in)

    def __len__(self) -> int:
        return self.index.shape[1]

    @property
    def valid(self) -> np.ndarray:
        """(window, kept step): which kept steps are real times."""
        return self.index[self.burn_in :].T >= 0

    def fold(self, series: np.ndarray) -> np.ndarray:
        """(..., time) to (..., step, window), as the networks read it."""
        return _take(series, self.index)

    def kept(self, series: np.ndarray) -> np.ndarray:
        """(..., time) to (..., window, kept step), as the networks write it."""
        return _take(series, self.index[self.burn_in :].T)

    def unfold(self, outputs: np.ndarray) -> np.ndarray:
        """(..., window, kept step) to (..., time), over the times that the windows tile."""
        return outputs.reshape(*outputs.shape[:-2], -1).take(np.flatnonzero(self.valid), axis=-1)


def _take(series: np.ndarray, index: np.ndarray) -> np.ndarray:
    taken = series.take(index, axis=-1)
    taken[..., index < 0] = 0
    return taken
