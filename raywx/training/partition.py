"""Divide centers into blocks that fit in memory, and those blocks among the shards."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from raywx.sphere.cones import partners
from raywx.training.tasks import WindowBatcher

# Copies of a center's output that the losses hold at once, partners' spectra included.
_WORKING_COPIES = 50
_FEWEST_BLOCKS = 32


@dataclass(frozen=True)
class Partition:
    """Which shard owns which centers. A center is given by its position in the spec's `centers`.

    Attributes:
        shards: Each shard's blocks of centers. The blocks do not depend on the number of shards.
        partners: (center, partner): the center itself, then the neighbors that the cross-spectrum
            loss pairs it with. -1 is padding.
    """

    shards: list[list[slice]]
    partners: np.ndarray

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
        steps = batcher.windows["train"].valid.size / batcher.batches_in_an_epoch
        steps = max(steps, batcher.windows["validation"].valid.size)
        weights = 0 if spec.settings.share_weights else spec.network.size
        center_bytes = 4 * (_WORKING_COPIES * spec.variables * steps + weights)
        size = int(
            np.clip(block_mb * 2**20 // center_bytes, 1, max(4, -(-count // _FEWEST_BLOCKS)))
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
        return cls(pieces, partners(spec.layout, spec.centers))

    def __len__(self) -> int:
        return len(self.shards)

    def owned(self, shard: int) -> slice:
        """Return the centers that a shard owns."""
        return slice(self.shards[shard][0].start, self.shards[shard][-1].stop)

    def _foreign(self, shard: int) -> np.ndarray:
        """Say which partners (center, partner) of a shard's centers another shard owns."""
        owned = self.owned(shard)
        partners = self.partners[owned]
        return (partners >= 0) & ((partners < owned.start) | (partners >= owned.stop))

    def imports(self, shard: int) -> np.ndarray:
        """Return the other shards' centers that are partners of this shard's."""
        return np.unique(self.partners[self.owned(shard)][self._foreign(shard)])

    def exports(self, shard: int) -> np.ndarray:
        """Return this shard's centers that are partners of another shard's."""
        return self.owned(shard).start + np.flatnonzero(self._foreign(shard).any(1))

    def neighbors(self, shard: int) -> list[int]:
        """Return the shards whose exports this one needs."""
        stops = [self.owned(i).stop for i in range(len(self))]
        return np.unique(np.searchsorted(stops, self.imports(shard), side="right")).tolist()
