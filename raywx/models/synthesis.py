"""Synthesis on any device. It gives what `sphere.rings.Synthesis` gives, in fewer operations.

For each variable, a product takes every ring to zonal wavenumbers, one for each wavenumber takes
rings to latitudes, and one sums the waves along every latitude.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from raywx.models.operations import (
    Array,
    block_values,
    empty,
    empty_series,
    product,
    upload,
    weighted_sums,
)
from raywx.sphere.regions import Layout
from raywx.sphere.rings import Synthesis
from raywx.sphere.wavenumbers import fewer_wavenumbers

# Some wavelet levels' coefficients, each (center, variable, time).
Levels = Mapping[int, Tensor]


def by_level(layout: Layout, coefficients: Array, device: torch.device) -> dict[int, Tensor]:
    """Cut the first levels' coefficients (center, variable, time) into each level's."""
    values = upload(coefficients, device)
    spans = {level: layout.span(level) for level in layout.patches}
    return {level: values[span] for level, span in spans.items() if span.stop <= len(values)}


class DeviceSynthesis:
    """Turns coefficients into fields, on the device that holds the coefficients.

    A *channel* is a variable, or one of the two winds that follow the variables.

    Args:
        plain: The grid, the winds and the kernels.
    """

    def __init__(self, plain: Synthesis) -> None:
        self._plain = plain
        self._filters: dict[tuple[tuple[int, ...], bool, torch.device], _Filter] = {}
        self._interpolations: dict[torch.device, tuple[Tensor, Tensor]] = {}

    def __call__(
        self, levels: Levels, channels: Sequence[int], onto: Tensor | None = None
    ) -> Tensor:
        """Return the sum (point, channel, time) of some levels.

        Args:
            levels: Their coefficients. There must be at least one level.
            channels: The channels that are wanted.
            onto: What to add the sum to. It is not changed.
        """
        plain, like = self._plain, next(iter(levels.values()))
        grid, rest = (len(plain.lat), len(plain.lon)), (len(channels), like.shape[2])
        if plain.interpolation is None:
            out = empty_series(*grid, *rest, device=like.device)
            self.write(levels, channels, out, None if onto is None else onto.unflatten(0, grid))
            return out.flatten(0, 1)
        out = empty(*grid, *rest, device=like.device)
        self.write(levels, channels, out, None)
        fields = weighted_sums(out.view(grid[0] * grid[1], -1), *self._interpolation(like.device))
        fields = fields[:, 0].unflatten(1, rest).contiguous()
        return fields if onto is None else fields.add_(onto)

    def write(
        self, levels: Levels, channels: Sequence[int], out: Tensor, onto: Tensor | None
    ) -> None:
        """Write the sum to `out` (lat, lon, channel, time). `onto` has its shape, and may be it."""
        plain, variables = self._plain, next(iter(levels.values())).shape[1]
        for group in self._groups(levels):
            winds = {}
            for place, channel in enumerate(channels):
                target = out[:, :, place], None if onto is None else onto[:, :, place]
                if channel < variables:
                    series = [[levels[level][:, channel] for level in group]]
                    self._filter(group, False, out.device)(series, {0: target})
                else:
                    winds[channel - variables] = target
            if winds:
                assert plain.winds is not None
                series = [[levels[level][:, i] for level in group] for i in plain.winds]
                self._filter(group, True, out.device)(series, winds)
            onto = out

    def _groups(self, levels: Levels) -> list[tuple[int, ...]]:
        """The coarse levels of whole rings go together, to share the last and largest product."""
        layout = self._plain.layout
        whole = tuple(j for j in levels if j <= layout.coarse_level and layout.patches[j].wraps)
        return [whole] * bool(whole) + [(level,) for level in levels if level not in whole]

    def _filter(self, group: tuple[int, ...], winds: bool, device: torch.device) -> "_Filter":
        if (key := (group, winds, device)) not in self._filters:
            self._filters[key] = _Filter(self._plain, group, winds, device)
        return self._filters[key]

    def _interpolation(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The nodes and the weights of the interpolation to a curvilinear grid."""
        if device not in self._interpolations:
            matrix = self._plain.interpolation
            assert matrix is not None
            counts = np.diff(matrix.indptr)
            filled = np.arange(counts.max()) < counts[:, None]
            nodes, weights = np.zeros(filled.shape, np.int64), np.zeros(filled.shape, np.float32)
            nodes[filled], weights[filled] = matrix.indices, matrix.data
            self._interpolations[device] = upload(nodes, device), upload(weights[:, None], device)
        return self._interpolations[device]


class _Filter:
    """The matrices that give one variable of some levels, or the two winds.

    Let S and E be the kernels of the slopes to the south and the east. With vorticity z and
    divergence d, a wavenumber's winds are u = S z + E (i d) and v = i (E z + S (i d)). The factors
    i are folded into the Fourier matrices, which leaves real kernels.
    """

    def __init__(
        self, plain: Synthesis, group: tuple[int, ...], winds: bool, device: torch.device
    ) -> None:
        patches = [plain.layout.patches[level] for level in group]
        filters = [plain.slopes(j) if winds else [plain.scalar(j)] for j in group]
        orders = max((own[0].orders for own in filters), key=len)
        # The negative wavenumbers double all but the first.
        both_signs = np.where(orders > 0, 2, 1).astype(np.float32)[:, None, None]
        kernels = [
            both_signs * np.concatenate([_padded(f.kernel, len(orders)) for f in kind], axis=2)
            for kind in zip(*filters, strict=True)
        ]
        apart = np.concatenate([np.subtract.outer(plain.lon, p.lon).ravel() for p in patches])
        widest = float(np.abs((apart + 180) % 360 - 180).max())
        orders, kernels = fewer_wavenumbers(orders, kernels, [False, True][: len(kernels)], widest)

        turns = (0, np.pi / 2) if winds else (0,)
        self._shapes = [patch.shape for patch in patches]
        self._forward = [
            [upload(_waves(orders, patch.lon, -turn), device) for patch in patches]
            for turn in turns
        ]
        # For the winds this is [S, E, S], of which u takes the first two and v the last two.
        self._kernel = upload(np.concatenate(kernels + kernels[:1] * winds, axis=2), device)
        self._back = [upload(_waves(orders, plain.lon, turn).T.copy(), device) for turn in turns]

    def __call__(
        self, series: list[list[Tensor]], targets: dict[int, tuple[Tensor, Tensor | None]]
    ) -> None:
        """Write some of the results.

        Args:
            series: For each source variable, each level's coefficients (center, time).
            targets: By result, where to write it (lat, lon, time) and what to add it to.
        """
        orders, lats, _ = self._kernel.shape
        rings = sum(shape[0] for shape in self._shapes)
        steps, device = series[0][0].shape[1], self._kernel.device
        depth = len(series) * rings
        block = max(block_values(device) // (2 * orders * (depth + lats)) // 64, 1) * 64
        memory = empty((depth + lats) * 2 * orders * min(block, steps), device=device)
        for start in range(0, steps, block):
            times, count = slice(start, start + block), min(block, steps - start)
            both = memory[: (depth + lats) * 2 * orders * count].view(-1, 2 * orders, count)
            (waves, moved), first = both.split([depth, lats]), 0
            for matrices, levels in zip(self._forward, series, strict=True):
                for matrix, values, shape in zip(matrices, levels, self._shapes, strict=True):
                    product(matrix, values[:, times].unflatten(0, shape), waves[first:][: shape[0]])
                    first += shape[0]
            by_order = waves.view(depth, orders, -1).transpose(0, 1)
            for result, (out, onto) in targets.items():
                kernel = self._kernel[..., result * rings :][..., :depth]
                product(kernel, by_order, moved.view(lats, orders, -1).transpose(0, 1))
                product(
                    self._back[result],
                    moved,
                    out[..., times],
                    None if onto is None else onto[..., times],
                )


def _padded(kernel: np.ndarray, orders: int) -> np.ndarray:
    return np.pad(kernel, ((0, orders - len(kernel)), (0, 0), (0, 0)))


def _waves(orders: np.ndarray, lon: np.ndarray, phase: float) -> np.ndarray:
    """The real and imaginary part of exp(-i (m lon + phase)), as (wavenumber and part, lon)."""
    angle = orders[:, None] * np.radians(lon) + phase
    return np.stack([np.cos(angle), -np.sin(angle)], 1).reshape(-1, len(lon)).astype(np.float32)
