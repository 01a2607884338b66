"""Measuring: time, memory, agreement, and what the machine can do at best."""

import resource
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

from raywx.errors import TrainingError


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - began


def in_turns(works: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """The median seconds of each. Taking turns spreads any drift of the machine over all."""
    return np.median([[seconds(work) for work in works] for _ in range(repeats)], axis=0).tolist()


def agreement(what: str, baseline: np.ndarray, ours: np.ndarray, tolerance: float) -> float:
    """The relative RMS difference. A ratio means nothing unless both sides agree."""
    error = float(np.linalg.norm(ours - baseline) / np.linalg.norm(baseline))
    if not error <= tolerance:
        raise TrainingError(
            f"benchmark: {what} differs from its baseline by {error:.1e}, past {tolerance:.0e}"
        )
    return error


def peak_memory(*_: object) -> int:
    """The most bytes that this process has held in the machine's own memory."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss can be the parent's, from before this process began
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def matrix_peak(device: torch.device) -> float:
    """The best float32 GFLOP/s of the matrix products at hand. No one library wins on every CPU."""
    size = 1024 if device.type == "cpu" else 8192
    a = torch.randn(size, size, device=device)
    products: list[Callable[[], object]] = [lambda: a @ a]
    if device.type == "cpu":
        array = a.numpy()
        products.append(lambda: array @ array)
        # Workers get this code by value, and `torch.backends.mkldnn` cannot be pickled to ask it.
        with suppress(RuntimeError):  # this build of torch has no oneDNN
            blocked = a.to_mkldnn()
            products.append(lambda: torch.nn.functional.linear(blocked, blocked))
    return max(2 * size**3 / seconds(product) / 1e9 for product in products for _ in range(8))
