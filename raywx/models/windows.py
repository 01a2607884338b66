"""Cut time into windows, so that a long recurrence becomes a batch of short ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raywx.data.times import TimeAxis

WINDOW = 64  # the steps of output in the shortest window
LONGEST_BURN_IN = 128


def kept_steps(burn_in: int) -> int:
    """Return the steps of output in a window. A longer burn-in is spread over a longer window."""
    return WINDOW * min(max(-(-burn_in // 16), 1), 4)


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
        cls,
        members: Sequence[tuple[TimeAxis, np.ndarray | None]],
        kept: int,
        burn_in: int,
        *,
        on_dates: bool = False,
    ) -> "Windows":
        """Return windows that tile the chosen times of some members.

        Args:
            members: Each member's times, and a mask of those to cover (None for all).
            kept: The steps of output in a window.
            burn_in: The steps of context before them.
            on_dates: Start windows at fixed dates, wherever the times begin. The first window
                then begins with padding. This is for inference, and takes no masks.
        """
        parts, offset = [], 0
        for times, mask in members:
            openings = np.array([start for start, _ in times.unbroken()])
            for start, stop in times.unbroken(mask):
                earliest = openings[np.searchsorted(openings, start, side="right") - 1]
                first = start - int(times.numbers[start]) % kept if on_dates else start
                index = np.arange(-burn_in, kept)[:, None] + np.arange(first, stop, kept)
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


@dataclass(frozen=True)
class CenteredWindows(Windows):
    """Windows whose context lies on both sides of the kept steps.

    Where the context would span a gap, the nearest time is repeated.

    Attributes:
        outputs: (window, kept step). The times of the outputs; -1 is padding.
    """

    outputs: np.ndarray

    @classmethod
    def around(
        cls,
        members: Sequence[tuple[TimeAxis, np.ndarray | None]],
        kept: int,
        burn_in: int,
        lookahead: int,
        on_dates: bool = False,
    ) -> "CenteredWindows":
        """As `cut`, with the last `lookahead` steps of the context after the kept ones."""
        outputs = Windows.cut(members, kept, 0, on_dates=on_dates).index.T
        edges, offset = [], 0
        for times, _ in members:
            edges += [offset + start for start, _ in times.unbroken()]
            offset += len(times)
        last = outputs.max(1)
        first = last - outputs.argmax(1)
        after, limits = np.searchsorted(edges, last, side="right"), np.array([*edges, offset])
        index = first + np.arange(lookahead - burn_in, kept + lookahead)[:, None]
        return cls(index.clip(limits[after - 1], limits[after] - 1), burn_in, outputs)

    @property
    def valid(self) -> np.ndarray:
        return self.outputs >= 0

    def kept(self, series: np.ndarray) -> np.ndarray:
        return _take(series, self.outputs)


def _take(series: np.ndarray, index: np.ndarray) -> np.ndarray:
    taken = series.take(index, axis=-1)
    taken[..., index < 0] = 0
    return taken
