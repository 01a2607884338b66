"""The Ray actor that houses a shard, and does other work on its device between trainings."""

from typing import Any

import torch

from raywx.execution.worker import Worker
from raywx.training.partition import Partition
from raywx.training.shard import Shard
from raywx.training.tasks import TrainingTask


class ShardActor(Worker):
    _shard: Shard | None = None

    def load(self, index: int, problem: TrainingTask, partition: Partition, block_mb: float) -> str:
        """Take a shard on, and say what will run its networks."""
        self.unload()
        self._shard = Shard(problem, partition, index, block_mb, self.device)
        if self.device.type == "cuda":
            return torch.cuda.get_device_name()
        compiled = problem.spec.network.backend(self.device) == "compiled"
        return "CPU" if compiled else "CPU, without the faster C kernels, which need `cc`"

    def unload(self) -> None:
        self._shard = None

    def call(self, method: str, *arguments: Any) -> Any:
        return getattr(self._shard, method)(*arguments)
