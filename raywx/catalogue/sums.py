"""Sums of rain over an event's window, found a chunk of time after another."""

import numpy as np

from raywx.data.times import TimeAxis


class WindowSums:
    """At each time, the sum of the window that ends there. It is NaN if the window lacks a time.

    Args:
        times: The axis that `add` indexes.
        window: The time steps in a window.
        factor: Multiplies every value, to give the amount that falls in one step.
    """

    def __init__(self, times: TimeAxis, window: int, factor: float) -> None:
        self._times, self._window, self._factor = times, window, np.float32(factor)
        # The last values of the chunk before, and the time that follows them.
        self._earlier, self._next = np.empty((0, 0), np.float32), -1

    def add(self, start: int, field: np.ndarray) -> np.ndarray:
        """The sums (point, time) for a field (point, time) from the time `start` on."""
        before, count = self._window - 1, field.shape[1]
        if start != self._next:
            self._earlier = np.full((len(field), before), np.nan, np.float32)
        values = np.concatenate([self._earlier, self._factor * field], axis=1)
        self._earlier, self._next = values[:, count:].copy(), start + count
        # A running total would be quicker, but its rounding would depend on where a run is cut.
        sums = values[:, :count].copy()
        for first in range(1, self._window):
            sums += values[:, first : first + count]
        ends, seconds = np.arange(start, start + count), self._times.seconds
        spans = seconds[ends] - seconds[np.maximum(ends - before, 0)]
        sums[:, spans != before * self._times.step] = np.nan
        return sums
