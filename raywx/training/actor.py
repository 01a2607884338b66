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
        built = " ".join(torch.cuda.get_arch_list()) or "none"
        raise ClusterError(
            f"a shard was given a GPU, but torch {torch.__version__} (built for {built}) cannot "
            f"run on it: it found {found}: {str(error).strip().splitlines()[0]}; "
            "install torch's +cu126 build, or set resources.gpus=0"
        ) from None
    return torch.device("cuda")


class ShardActor:
    def start(self, cpus: int, gpu: bool) -> None:
        torch.set_num_threads(cpus)
        self._device = checked_device(gpu)
        self._shard: Shard | None = None

    def load(self, index: int, problem: Problem, partition: Partition, block_mb: float) -> str:
        """Take a shard on, and say what will run its networks."""
        self.unload()
        self._shard = Shard(problem, partition, index, block_mb, self._device)
        if self._device.type == "cuda":
            return torch.cuda.get_device_name()
        compiled = problem.wiring.network.backend(self._device) == "compiled"
        return "CPU" if compiled else "CPU, without the faster C kernels, which need `cc`"

    def unload(self) -> None:
        self._shard = None

    def call(self, method: str, *arguments: Any) -> Any:
        return getattr(self._shard, method)(*arguments)

    def work(self, function: Callable[..., Any], item: Any) -> Any:
        return function(item, self._device)
