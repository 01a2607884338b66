"""The base of every Ray actor in a worker pool: a process with a checked device.

torch is imported late, because Ray tasks that never use it import this module too.
"""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from raywx.errors import ClusterError
from raywx.execution.allocator import keep_freed_memory

if TYPE_CHECKING:
    import torch


def require_shared(file: str | None) -> None:
    """Raise ClusterError if this process cannot see `file`, which the driver has written."""
    if file and not os.path.exists(file):
        raise ClusterError(
            f"{os.path.dirname(file)}: is on the driver's disk, which a worker on another node "
            "cannot see; use an s3:// run_dir, or a file system that all nodes share"
        )


def checked_device(gpu: bool) -> "torch.device":
    """Return the device to work on. A GPU must first run kernels, as a visible one may not work."""
    import torch

    if not gpu:
        return torch.device("cpu")
    try:
        # The square uses torch's own kernels, and the product loads cuBLAS.
        ones = torch.ones(2, 8, 8, device="cuda").square()
        torch.bmm(ones, ones).sum().item()
    except (RuntimeError, AssertionError) as error:
        found = "no usable GPU"
        if torch.cuda.is_available():
            found = "a {} (sm_{}{})".format(
                torch.cuda.get_device_name(), *torch.cuda.get_device_capability()
            )
        built = " ".join(torch.cuda.get_arch_list()) or "none"
        raise ClusterError(
            f"a worker was given a GPU, but torch {torch.__version__} (built for {built}) cannot "
            f"run on it: it found {found}: {str(error).strip().splitlines()[0]}; "
            "install torch's +cu126 build, or set resources.gpus=0"
        ) from None
    return torch.device("cuda")


class Worker:
    """Runs functions on its device. Subclasses add methods that keep state between calls."""

    def start(self, cpus: int, gpu: bool, shared: str | None = None) -> None:
        """Get ready for work. The pool calls this first, and again to see if the actor lives.

        Args:
            cpus: The number of threads that torch may use.
            gpu: Whether to work on the GPU that Ray assigned.
            shared: A file on the driver's file system that this worker must be able to see.
        """
        import torch

        require_shared(shared)
        keep_freed_memory()
        torch.set_num_threads(cpus)
        self.device = checked_device(gpu)

    def work(self, function: Callable[..., Any], item: Any) -> Any:
        """Return `function(item, device)`."""
        return function(item, self.device)
