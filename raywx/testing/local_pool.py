"""A stand-in for the worker pool, which needs no Ray."""

from collections.abc import Callable, Iterable, Iterator
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from raywx.config.schema import Resources

if TYPE_CHECKING:
    import torch


class _Actor:
    """A `ShardActor` in this process, whose methods are called as `method.remote(...)`."""

    def __init__(self, device: "torch.device | None") -> None:
        from raywx.training.actor import ShardActor

        self.inner = ShardActor()
        if device is None:
            self.inner.start(1, False)
        else:
            self.inner.device = device

    def __getattr__(self, name: str) -> SimpleNamespace:
        return SimpleNamespace(remote=getattr(self.inner, name))


class LocalPool:
    """Has the methods of `WorkerPool` that the stages use, and works in this process.

    Args:
        shards: The number of shards of a training.
        resources: Gives the size of a block.
        device: Where to work. The default is the CPU, set up as a one-core worker's is.
    """

    def __init__(
        self,
        shards: int | None = 1,
        resources: Resources | None = None,
        *_: Any,
        device: "torch.device | None" = None,
        **__: Any,
    ) -> None:
        self.gpus = int(device is not None and device.type != "cpu")
        self.block_mb = (resources or Resources()).block(self.gpus)
        self.size = shards or 1
        self._actors = [_Actor(device) for _ in range(self.size)]

    def actors(self) -> list[Any]:
        return self._actors

    def put(self, value: Any) -> Any:
        return value

    get = put

    def retry_on_worker_loss(self, work: Callable[[], Any]) -> Any:
        return work()

    def map(
        self, title: str | None, function: Callable[..., Any], items: Iterable[Any]
    ) -> list[Any]:
        return [result for _, result in self.stream(function, items)]

    def stream(
        self, function: Callable[..., Any], items: Iterable[Any]
    ) -> Iterator[tuple[Any, Any]]:
        for item in items:
            yield item, self._actors[0].inner.work(function, item)

    def tasks(
        self, title: str | None, function: Callable[..., Any], items: Iterable[Any]
    ) -> list[Any]:
        return [function(item) for item in items]

    def progressed(self) -> None:
        """Nothing is lost here, so nothing is counted."""

    close = progressed
