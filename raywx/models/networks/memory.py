"""Memory for the kernels: aligned blocks, and a pool that recycles those of tapes."""

import contextlib
import weakref

import numpy as np
import torch
from torch import Tensor

_CACHE_LINE_BYTES = 64


def aligned(floats: int, zeros: bool = False) -> Tensor:
    """Return float32 memory that starts on a cache line."""
    # numpy asks Linux for huge pages, and torch does not.
    block = (np.zeros if zeros else np.empty)(floats + _CACHE_LINE_BYTES // 4, np.float32)
    start = -block.ctypes.data % _CACHE_LINE_BYTES // 4
    return torch.from_numpy(block[start : start + floats])


class Pool:
    """Lends blocks, and takes each back when its borrower drops it.

    Measured on an AMD EPYC virtual machine, the operating system takes as long to clear fresh
    pages for a tape as the tape saves. The pool never holds more than was once lent at one time.
    """

    def __init__(self) -> None:
        self._free: list[Tensor] = []

    def __reduce__(self) -> tuple[type["Pool"], tuple[()]]:
        return Pool, ()

    def borrow(self, floats: int, limit: int) -> Tensor:
        """Return from `floats` to `limit` values, with any content."""
        block = self._take(floats, limit)
        if block is None:
            block = aligned(floats)
        # The array lives for as long as any tensor that views it.
        lent = block.numpy()
        weakref.finalize(lent, self._free.append, block)
        return torch.from_numpy(lent)

    def _take(self, floats: int, limit: int) -> Tensor | None:
        """Find the smallest free block that fits. If none does, let all go to make room."""
        blocks = []
        # One pop at a time, because other threads and the collector change the list too.
        with contextlib.suppress(IndexError):
            while True:
                blocks.append(self._free.pop())
        fitting = (block for block in blocks if floats <= len(block) <= limit)
        best = min(fitting, key=len, default=None)
        if best is not None:
            self._free.extend(block for block in blocks if block is not best)
        return best
