"""Divide centers into blocks that fit in memory, and those blocks among the shards."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from raywx.sphere.cones import partners
from raywx.training.tasks import WindowBatcher
from raywx.training.tiles import FieldTile

# Copies of a center's output that the losses hold at once, partners' spectra included.
_WORKING_COPIES = 50
_FEWEST_BLOCKS = 32
_SMALL_BLOCK = 4, 28  # the centers in a block that is not cut further: for large steps, and small


@dataclass(frozen=True)
class Partition:
    """Which shard owns which centers. A center is given by its position in the spec's `centers`.

    Attributes:
        shards: Each shard's blocks of centers. The blocks do not depend on the number of shards.
        partners: (center, partner): the center itself, then the neighbors that the cross-spectrum
            loss pairs it with. -1 is padding.
        tiles: Where the outputs are scored as fields.
    """

    shards: list[list[slice]]
    partners: np.ndarray
    tiles: list[FieldTile]

    @classmethod
    def from_batcher(cls, batcher: WindowBatcher, shards: int, block_mb: float) -> "Partition":
        """Partition a task's centers.

        Args:
            batcher: The task, or just its windows.
            shards: The number of workers. There are fewer shards if there are fewer blocks.
            block_mb: The memory, in MiB, for one block's working arrays.
        """
        spec = batcher.spec
        count = len(spec.centers)
        steps = batcher.batch_windows * batcher.windows["train"].valid.shape[1]
        steps = max(steps, batcher.windows["validation"].valid.size)
        weights = 0 if spec.settings.share_weights else spec.network.size
        center_bytes = 4 * (_WORKING_COPIES * spec.variables * steps + weights)
        # Each block costs a fixed time, which shows most where there are many small steps.
        small = _SMALL_BLOCK[batcher.resamples and count >= 4 * _SMALL_BLOCK[1]]
        size = int(
            np.clip(block_mb * 2**20 // center_bytes, 1, max(small, -(-count // _FEWEST_BLOCKS)))
        )
        blocks = [
            slice(start, min(start + size, level.stop))
            for level in spec.by_level(slice(0, count))
            for start in range(level.start, level.stop, size)
        ]
        # Every center of a task costs the same, so balancing cost is balancing their number.
        shards = min(shards, len(blocks))
        starts, cuts = np.array([block.start for block in blocks]), [0]
        for i in range(1, shards):
            nearest = int(np.abs(starts - i * count / shards).argmin())
            cuts.append(int(np.clip(nearest, cuts[-1] + 1, len(blocks) - shards + i)))
        pieces = [blocks[a:b] for a, b in pairwise([*cuts, len(blocks)])]
        return cls(pieces, partners(spec.layout, spec.centers), batcher.tiles)

    def __len__(self) -> int:
        return len(self.shards)

    def owned(self, shard: int) -> slice:
        """Return the centers that a shard owns."""
        return slice(self.shards[shard][0].start, self.shards[shard][-1].stop)

    def tiles_of(self, shard: int) -> list[FieldTile]:
        """Return the tiles that a shard scores. Like its centers, they are a band of latitude."""
        first, last = (-(-len(self.tiles) * i // len(self)) for i in (shard, shard + 1))
        return self.tiles[first:last]

    def imports(self, shard: int) -> np.ndarray:
        """Return the other shards' centers that this shard's losses read."""
        return self._imports[shard]

    def exports(self, shard: int) -> np.ndarray:
        """Return this shard's centers that another shard's losses read."""
        owned, wanted = self.owned(shard), np.unique(np.concatenate(self._imports))
        return wanted[(owned.start <= wanted) & (wanted < owned.stop)]

    def neighbors(self, shard: int) -> list[int]:
        """Return the shards that this one imports from or exports to."""
        return np.flatnonzero(self._reads[shard] | self._reads[:, shard]).tolist()

    @cached_property
    def _imports(self) -> list[np.ndarray]:
        found = []
        for shard in range(len(self)):
            owned = self.owned(shard)
            read = [self.partners[owned].ravel(), *(tile.centers for tile in self.tiles_of(shard))]
            wanted = np.unique(np.concatenate(read))
            found.append(wanted[(wanted >= owned.stop) | ((wanted >= 0) & (wanted < owned.start))])
        return found

    @cached_property
    def _reads(self) -> np.ndarray:
        """(shard, other): whether a shard imports any of the other's centers."""
        stops = [self.owned(i).stop for i in range(len(self))]
        reads = np.zeros((len(self), len(self)), bool)
        for shard, centers in enumerate(self._imports):
            reads[shard, np.searchsorted(stops, centers, side="right")] = True
        return reads
