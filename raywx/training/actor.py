"""The Ray actor that houses a shard, and does other work on its device between trainings."""

from collections.abc import Callable
from typing import Any

import torch

from raywx.errors import ClusterError
from raywx.training.partition import Partition
from raywx.training.problems import Problem
from raywx.training.shard import Shard


def checked_device(gpu: bool) -> torch.device:
    """The device to work on. A GPU has to run a kernel first: being visible proves nothing."""
    if not gpu:
        return torch.device("cpu")
    try:
        torch.ones(8, 8, device="cuda").square().sum().item()
    except (RuntimeError, AssertionError) as error:
        found = "no usable GPU"
        if torch.cuda.is_available():
            found = "a {} (sm_{}{})".format(
                torch.cuda.get_device_name(), *torch.cuda.get_device_capability()
            )
        raise ClusterError(
            f"a shard was given a GPU, but torch {torch.__version__} (built for "
            f"{' '.join(torch.cuda.get_arch_list()) or 'none'}) cannot run on it: "
            f"it found {found}: "
            f"{str(error).strip().splitlines()[0]}; install torch's +cu126 build, "
            "or set resources.gpus=0"
        ) from None
    return torch.device("cuda")


class ShardActor:
    def start(self, cpus: int, gpu: bool) -> str:
        torch.set_num_threads(cpus)
        self._device = checked_device(gpu)
        self._shard: Shard | None = None
        return torch.cuda.get_device_name() if gpu else "CPU"

    def load(self, index: int, problem: Problem, partition: Partition, block_mb: float) -> None:
        self.unload()
        self._shard = Shard(problem, partition, index, block_mb, self._device)

    def unload(self) -> None:
        self._shard = None

    def call(self, method: str, *arguments: Any) -> Any:
        return getattr(self._shard, method)(*arguments)

    def work(self, function: Callable[..., Any], item: Any) -> Any:
        return function(item, self._device)
