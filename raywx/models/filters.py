"""Filters in time, on any device."""

import torch
from torch import Tensor

from raywx.data.times import TimeAxis
from raywx.models.operations import correlate


def filter_in_time(
    values: Tensor, times: TimeAxis, taps: Tensor, keep: slice = slice(None)
) -> Tensor:
    """Filter each series (..., time) by its own taps (..., tap), never across a gap.

    Args:
        values: The series.
        times: Their times.
        taps: An odd number of weights, of which the middle one is for the time itself.
        keep: The times to return.
    """
    margin, (first, last, _) = taps.shape[-1] // 2, keep.indices(len(times))
    flat, kernel = values.reshape(-1, 1, len(times)), taps.reshape(-1, 1, 1, taps.shape[-1])
    parts = []
    for start, stop in times.unbroken():
        low, high = max(start, first) - margin, min(stop, last) + margin
        if high - low <= 2 * margin:
            continue
        if start <= low and high <= stop:
            around = flat[..., low:high]
        else:
            around = _extended(flat[..., start:stop], margin)
            around = around[..., low - start + margin : high - start + margin]
        parts.append(correlate(around, kernel))
    return (torch.cat(parts, -1) if parts[1:] else parts[0]).view(*values.shape[:-1], -1)


def _extended(values: Tensor, margin: int) -> Tensor:
    """Add `margin` steps at each end, by an odd reflection.

    That keeps the slope too. A kink at the edge would ring under a high gain.
    """
    if values.shape[-1] == 1:
        return values.expand(*values.shape[:-1], 1 + 2 * margin)
    while margin:
        count = min(margin, values.shape[-1] - 1)
        before = 2 * values[..., :1] - values[..., 1 : count + 1].flip(-1)
        after = 2 * values[..., -1:] - values[..., -count - 1 : -1].flip(-1)
        values, margin = torch.cat([before, values, after], -1), margin - count
    return values
