"""The base of every Ray actor in a worker pool: a process with a checked device."""

from collections.abc import Callable
from typing import Any

import torch

from raywx.errors import ClusterError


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


class Worker:
    """Runs functions on its device. Subclasses add methods that keep state between calls."""

    def start(self, cpus: int, gpu: bool) -> None:
        """Limit torch to `cpus` threads, and choose the device. The pool calls this first."""
        torch.set_num_threads(cpus)
        self.device = checked_device(gpu)

    def work(self, function: Callable[..., Any], item: Any) -> Any:
        """Return `function(item, device)`."""
        return function(item, self.device)
