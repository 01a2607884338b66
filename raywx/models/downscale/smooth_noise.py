"""Noise that is smooth in space and time, which the generator's networks read as an input.

The coarse flow does not say how deep a storm's core will be. Whatever decides that holds for the
whole core and for a day or more, while a level's own noise changes from one center to the next.
"""

import numpy as np
import torch
from torch import Tensor

from raywx.data.times import TimeAxis
from raywx.models.operations import correlate, normals, product, upload

# The standard deviations of a Gaussian filter, in ring spacings, in columns and in steps.
_RINGS, _COLUMNS, _STEPS = 2.5, 3.0, 4.0
_REACH = 10  # steps
_SIZE = 2.0  # twice the other inputs' standard deviation, so that an untrained network notices it


class SmoothNoise:
    """White noise on a sparse lattice, smoothed onto a patch of `rings` by `columns` centers."""

    def __init__(self, rings: int, columns: int, device: torch.device) -> None:
        self._to_rings = upload(_smoother(rings, _RINGS), device)
        self._to_columns = upload(_smoother(columns, _COLUMNS), device)
        taps = np.exp(-((np.arange(-_REACH, _REACH + 1) / _STEPS) ** 2) / 2)
        nodes = self._to_rings.shape[1] * self._to_columns.shape[1]
        taps = np.tile(_SIZE * taps / np.linalg.norm(taps), (nodes, 1, 1, 1))
        self._taps = upload(taps.astype(np.float32), device)

    def draw(self, times: TimeAxis, key: tuple[int, ...], out: Tensor) -> None:
        """Fill `out` (center, time), for times without a gap."""
        steps = times.numbers[0] + np.arange(-_REACH, len(times) + _REACH)
        white = normals(key, len(self._taps), steps, out.device)
        lattice = correlate(white[:, None], self._taps)[:, 0]
        lattice = lattice.unflatten(0, (self._to_rings.shape[1], -1))
        by_ring = product(self._to_rings, lattice.transpose(0, 1)).transpose(0, 1)
        product(self._to_columns, by_ring, out.unflatten(0, (len(by_ring), -1)))


def _smoother(count: int, width: float) -> np.ndarray:
    """(point, node): keeps the variance of white noise. It wraps, since a ring may be whole."""
    nodes = np.linspace(0, count, int(np.ceil(count / width)), endpoint=False)
    distance = (np.arange(count)[:, None] - nodes + count / 2) % count - count / 2
    # The floor keeps the matrix free of denormal numbers, which a CPU multiplies slowly.
    weights = np.exp(-np.minimum((distance / width) ** 2 / 2, 30))
    return (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)
