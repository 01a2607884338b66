"""What a network reads, and how it is cut into tiles of bounded size."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class ConeInputs:
    """The cones of some centers, as indices into series that they share.

    Attributes:
        series: (row, step, window). The first `burn_in` steps of a window are context only.
        rows: (center, k), int64. The rows of `series` that each center reads.
        static: (center, s). Constant inputs that follow the k rows; s may be 0.
    """

    series: Tensor
    rows: Tensor
    static: Tensor

    @property
    def centers(self) -> int:
        return self.rows.shape[0]

    @property
    def steps(self) -> int:
        return self.series.shape[1]

    @property
    def windows(self) -> int:
        return self.series.shape[2]


@dataclass(frozen=True)
class Tile:
    """A range of centers and windows, laid out as (group, step, batch, feature).

    With one network per center, the group is the center and the batch is the window. With a shared
    network there is one group, and the batch runs over centers and windows.
    """

    centers: slice
    windows: slice
    shared: bool

    @property
    def groups(self) -> slice:
        return slice(0, 1) if self.shared else self.centers

    def gather(self, inputs: ConeInputs) -> Tensor:
        """Return the tile's inputs as (group, step, batch, input), in any order in memory."""
        rows, static = inputs.rows[self.centers], inputs.static[self.centers]
        series = inputs.series[:, :, self.windows]
        if self.shared:
            rows, static = rows.T, static.T
        cone = series.index_select(0, rows.flatten()).unflatten(0, rows.shape)
        if static.numel():
            constants = static[:, :, None, None].to(cone.dtype).expand(-1, -1, *cone.shape[2:])
            cone = torch.cat([cone, constants], 0 if self.shared else 1)
        return (
            cone.permute(2, 1, 3, 0).flatten(1, 2)[None]
            if self.shared
            else cone.permute(0, 2, 3, 1)
        )

    def read(self, source: Tensor) -> Tensor:
        """Return the tile's part of (center, output, window, step) in the tile's layout."""
        part = source[self.centers, :, self.windows]
        if self.shared:
            return part.permute(3, 0, 2, 1).flatten(1, 2)[None].contiguous()
        return part.permute(0, 3, 2, 1).contiguous()

    def write(self, target: Tensor, values: Tensor) -> None:
        """Store (group, step, batch, output) in `target` (center, output, window, step)."""
        part = target[self.centers, :, self.windows]
        if self.shared:
            part.copy_(values[0].unflatten(1, (len(part), -1)).permute(1, 3, 2, 0))
        else:
            part.copy_(values.permute(0, 3, 2, 1))


def tiles(inputs: ConeInputs, capacity: int, shared: bool) -> Iterator[Tile]:
    """Cover all centers and windows with tiles of at most `capacity` (center, window) pairs."""
    if not inputs.centers or not inputs.windows:
        return
    width = _even_share(inputs.windows, capacity)
    height = _even_share(inputs.centers, capacity // width)
    for center in range(0, inputs.centers, height):
        for window in range(0, inputs.windows, width):
            yield Tile(slice(center, center + height), slice(window, window + width), shared)


def _even_share(total: int, limit: int) -> int:
    """Return the smallest share that needs no more parts than `limit` does."""
    parts = -(-total // max(limit, 1))
    return -(-total // parts)
