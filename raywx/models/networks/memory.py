"""Memory for the kernels: aligned buffers, and a pool that recycles those of tapes."""

import contextlib
import weakref

import numpy as np
import torch
from torch import Tensor

_CACHE_LINE_BYTES = 64


def aligned(floats: int, zeros: bool = False) -> Tensor:
    """Return float32 memory that starts on a cache line."""
    # numpy asks Linux for huge pages, and torch does not.
    buffer = (np.zeros if zeros else np.empty)(floats + _CACHE_LINE_BYTES // 4, np.float32)
    start = -buffer.ctypes.data % _CACHE_LINE_BYTES // 4
    return torch.from_numpy(buffer[start : start + floats])


class BufferPool:
    """Lends buffers, and takes each back when its borrower drops it.

    Measured on an AMD EPYC virtual machine, the operating system takes as long to clear fresh
    pages for a tape as the tape saves. The pool never holds more than was once lent at one time.
    """

    def __init__(self) -> None:
        self._free: list[Tensor] = []

    def __reduce__(self) -> tuple[type["BufferPool"], tuple[()]]:
        return BufferPool, ()

    def borrow(self, floats: int, limit: int) -> Tensor:
        """Return from `floats` to `limit` values, with any content."""
        buffer = self._take(floats, limit)
        if buffer is None:
            buffer = aligned(floats)
        # The array lives for as long as any tensor that views it.
        lent = buffer.numpy()
        weakref.finalize(lent, self._free.append, buffer)
        return torch.from_numpy(lent)

    def _take(self, floats: int, limit: int) -> Tensor | None:
        """Find the smallest free buffer that fits. If none does, let all go to make room."""
        buffers = []
        # One pop at a time, because other threads and the collector change the list too.
        with contextlib.suppress(IndexError):
            while True:
                buffers.append(self._free.pop())
        fitting = (buffer for buffer in buffers if floats <= len(buffer) <= limit)
        best = min(fitting, key=len, default=None)
        if best is not None:
            self._free.extend(buffer for buffer in buffers if buffer is not best)
        return best
