"""The two kinds of Ray worker that a dispatcher can drive: actors, and slots for tasks."""

from collections.abc import Callable
from typing import Any

from raywx.errors import ClusterError, RaywxError
from raywx.execution.dispatch import WorkerLost
from raywx.execution.nodes import NodeGroup
from raywx.execution.worker import require_shared

# A task of the prepare stage peaks at about 0.75 GB (docs/performance.md).
_TASK_BYTES = 2**30


def get(references: list[Any]) -> list[Any]:
    """`ray.get`, which raises a worker's RaywxError as it is, and WorkerLost for a death."""
    import ray
    from ray import exceptions as errors

    lost = (
        errors.RayActorError,
        errors.ObjectLostError,
        errors.WorkerCrashedError,
        errors.NodeDiedError,
        errors.LocalRayletDiedError,
        errors.OutOfMemoryError,
    )
    try:
        return ray.get(references)
    except errors.RayError as error:
        cause: BaseException = error
        while isinstance(cause, errors.RayTaskError):
            cause = cause.cause
        if isinstance(cause, RaywxError):
            raise cause from None
        if isinstance(cause, lost):
            raise WorkerLost(type(cause).__name__) from error
        if isinstance(cause, errors.ActorUnschedulableError | errors.TaskUnschedulableError):
            raise ClusterError(
                "no node type of the cluster can run a worker; lower resources.cpus or "
                "resources.gpus, or change resources.accelerator"
            ) from error
        if isinstance(cause, MemoryError) or type(cause).__name__ == "OutOfMemoryError":
            raise ClusterError(
                "a worker ran out of memory; use more shards or a lower resources.block_mb"
            ) from error
        raise


def wake(nodes: NodeGroup) -> Any:
    """Submit an empty task that needs a CPU, which makes an autoscaler start one of `nodes`."""
    import ray

    task: Any = ray.remote(_nothing)
    return task.options(num_cpus=1, label_selector=nodes.selector).remote()


def _nothing() -> None:
    pass


def _apply(function: Callable[[Any], Any], item: Any, shared: str | None) -> Any:
    require_shared(shared)
    return function(item)


class ActorSet:
    """A pool's actors by number. Each is created when first needed, and kept between calls.

    Args:
        create: Creates one actor.
        start_arguments: The arguments of `Worker.start`.
    """

    def __init__(self, create: Callable[[], Any], start_arguments: tuple[Any, ...]) -> None:
        self._create, self._start_arguments = create, start_arguments
        self.handles: dict[int, Any] = {}
        self.answered: set[int] = set()

    def start(self, number: int) -> Any:
        if number not in self.handles:
            self.handles[number] = self._create()
        return self.handles[number].start.remote(*self._start_arguments)

    def kill(self, number: int) -> None:
        import ray

        self.answered.discard(number)
        if number in self.handles:
            ray.kill(self.handles.pop(number))


class _RayWorkers:
    def __init__(self, count: int, function: Callable[..., Any], guard: Callable[[], None]) -> None:
        import ray

        self.count, self._function, self._guard = count, ray.put(function), guard

    def wait(self, references: list[Any]) -> Any | None:
        import ray

        resolved, _ = ray.wait(references, timeout=0.5)
        return resolved[0] if resolved else None

    def result(self, worker: int, reference: Any) -> Any:
        self._guard()
        return get([reference])[0]


class ActorWorkers(_RayWorkers):
    """Runs `function(item, device)` on the first `count` actors of a pool."""

    def __init__(
        self, count: int, function: Callable[..., Any], guard: Callable[[], None], actors: ActorSet
    ) -> None:
        super().__init__(count, function, guard)
        self._actors = actors

    def start(self, worker: int) -> Any:
        return self._actors.start(worker)

    def is_up(self, worker: int) -> bool:
        return worker in self._actors.answered

    def submit(self, worker: int, item: Any) -> Any:
        return self._actors.handles[worker].work.remote(self._function, item)

    def stop(self, worker: int, reference: Any) -> None:
        self._actors.kill(worker)

    def result(self, worker: int, reference: Any) -> Any:
        value = super().result(worker, reference)
        self._actors.answered.add(worker)
        return value

    def have_nodes(self) -> bool:
        # An actor gets an item only once it has a node, and dies with that node.
        return True


class TaskWorkers(_RayWorkers):
    """Runs `function(item)` as Ray tasks, at most `count` at a time."""

    def __init__(
        self,
        count: int,
        function: Callable[..., Any],
        guard: Callable[[], None],
        nodes: NodeGroup,
        shared: str | None,
    ) -> None:
        import ray

        super().__init__(count, function, guard)
        self._nodes, self._shared = nodes, shared
        # Declaring memory keeps a small node from taking a task for each of its CPUs. Asking for
        # more than any node has would leave the tasks waiting for ever.
        largest = max((node.get("memory", 0) for node in nodes.resources()), default=0)
        task: Any = ray.remote(_apply)
        self._task = task.options(
            num_cpus=1,
            memory=int(min(_TASK_BYTES, largest)) or None,
            max_retries=0,
            label_selector=nodes.selector,
        )

    def start(self, worker: int) -> Any:
        return wake(self._nodes)

    def is_up(self, worker: int) -> bool:
        return True

    def submit(self, worker: int, item: Any) -> Any:
        return self._task.remote(self._function, item, self._shared)

    def stop(self, worker: int, reference: Any) -> None:
        import ray

        ray.cancel(reference, force=True)

    def have_nodes(self) -> bool:
        return bool(self._nodes.resources())
