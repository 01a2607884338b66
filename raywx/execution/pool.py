"""A run's workers: Ray tasks and shard actors, awaited with a limit and replaced when they die."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

from raywx.config.schema import Resources
from raywx.errors import ClusterError, RaywxError
from raywx.execution import cluster
from raywx.execution.worker import Worker
from raywx.progress import duration, log, progress

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_AUTOMATIC_SHARDS = 64


class _Lost(Exception):
    """An actor, its node or one of its objects is gone."""


def _wake() -> None:
    """Does nothing, but needs a CPU, which makes an autoscaler start a worker."""


def _require_shared(file: str | None, *_: object) -> None:
    if file and not os.path.exists(file):
        raise ClusterError(
            f"{os.path.dirname(file)}: is on the driver's disk, which a worker on another node "
            "cannot see; use an s3:// run_dir, or a file system that all nodes share"
        )


class WorkerPool:
    """Ray is joined or started, and actors are made, only when there is work for them.

    `guard` is called whenever work is handed over, and raises if the job must not go on. `shared`
    is a local file that every worker has to see.
    """

    def __init__(
        self,
        shards: int | None,
        resources: Resources,
        guard: Callable[[], None] = lambda: None,
        shared: str | None = None,
        *,
        actor_class: type[Worker] = Worker,
    ) -> None:
        self._actor_class = actor_class
        self._shards, self._resources, self.guard = shards, resources, guard
        self._gpus, self._ready, self._failures = resources.gpus, False, 0
        self._actors: list[Any] = []
        self._shared = shared

    def connect(self, copies: int = 1) -> None:
        """Have Ray up with one worker, and settle what the config leaves to the cluster."""
        if self._ready:
            return
        cluster.connect((self._shards or 1) * self._resources.cpus * copies)
        import ray

        if not ray.cluster_resources().get("CPU"):
            self._await([ray.remote(_wake).options(num_cpus=1).remote()], "a worker with 1 CPU")
        have = ray.cluster_resources()
        if self._gpus is None:
            self._gpus = float(have.get("GPU", 0) > 0)
        self.room = int(have.get("CPU", 1) // self._resources.cpus)
        if self._gpus:
            self.room = min(self.room, int(have.get("GPU", 0) / self._gpus + 1e-6))
        self._shards = self._shards or min(max(self.room, 1), _MOST_AUTOMATIC_SHARDS)
        if cluster.is_private() and self._gpus and self.room < self._shards:
            raise ClusterError(
                f"{self.request(self._shards)} can never be had: this machine has "
                f"{have.get('GPU', 0):g} GPUs; lower shards or resources.gpus"
            )
        self._ready = True

    @property
    def size(self) -> int:
        self.connect()
        assert self._shards is not None
        return self._shards

    @property
    def gpus(self) -> float:
        """Of one shard. Where the config leaves that open, it is known after `connect`."""
        return self._gpus or 0

    @property
    def block_mb(self) -> float:
        """`resources.block_mb`, whose default depends on whether the cluster has GPUs."""
        self.connect()
        return self._resources.block(self.gpus)

    @property
    def bundle(self) -> dict[str, float]:
        """The Ray resources of one shard."""
        bundle = {"CPU": self._resources.cpus, "GPU": self.gpus}
        if self._resources.accelerator:
            bundle[f"accelerator_type:{self._resources.accelerator}"] = 0.001
        return {name: amount for name, amount in bundle.items() if amount}

    def request(self, shards: int) -> str:
        each = ", ".join(f"{amount:g} {name}" for name, amount in self.bundle.items())
        return f"{shards} shard(s) of {each} each"

    def actors(self) -> list[Any]:
        """The shard actors, each with its device checked."""
        if not self._actors:
            size = self.size
            import ray

            extra = {name: x for name, x in self.bundle.items() if name not in ("CPU", "GPU")}
            kind = ray.remote(self._actor_class).options(
                num_cpus=self._resources.cpus, num_gpus=self._gpus, resources=extra
            )
            self._actors = [kind.remote() for _ in range(size)]
            started = [a.start.remote(self._resources.cpus, bool(self._gpus)) for a in self._actors]
            self._await(started, self.request(size))
            self.get([a.work.remote(_require_shared, self._shared) for a in self._actors])
        return self._actors

    def _await(self, references: list[Any], request: str) -> list[Any]:
        """Results of calls that are quick once Ray has placed them."""
        import ray

        limit, began, told = self._resources.wait_seconds, time.monotonic(), False
        while ray.wait(references, num_returns=len(references), timeout=0.5)[1]:
            waited = time.monotonic() - began
            if waited > min(20, limit / 2) and not told:
                log.info("waiting up to %s for %s", duration(limit), request)
                told = True
            if waited > limit:
                self.close()
                raise unavailable(request, limit)
        return self.get(references)

    def put(self, value: Any) -> Any:
        import ray

        return ray.put(value)

    def get(self, references: list[Any]) -> list[Any]:
        import ray
        from ray import exceptions as errors

        self.guard()
        lost = (
            errors.RayActorError,
            errors.ObjectLostError,
            errors.WorkerCrashedError,
            errors.NodeDiedError,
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
                raise _Lost(type(cause).__name__) from error
            if isinstance(cause, MemoryError) or type(cause).__name__ == "OutOfMemoryError":
                raise ClusterError(
                    "a worker ran out of memory; use more shards or a lower resources.block_mb"
                ) from error
            raise

    def retry_on_worker_loss(self, work: Callable[[], Result]) -> Result:
        """Call `work` until it ends without losing a worker. It must resume by itself."""
        while True:
            try:
                result = work()
            except _Lost as loss:
                self.close()
                self._failures += 1
                if self._failures > self._resources.max_failures:
                    raise ClusterError(
                        f"workers were lost {self._failures} times in a row (last: {loss}); "
                        "if they run out of memory, use more shards; the same command resumes"
                    ) from None
                log.warning("a worker was lost (%s); replacing it and going on", loss)
            else:
                self.progressed()
                return result

    def progressed(self) -> None:
        self._failures = 0

    def map(
        self, title: str | None, function: Callable[[Item, Any], Result], items: Sequence[Item]
    ) -> list[Result]:
        """`function(item, device)` for each item, on the shard actors."""

        def slots() -> list[Callable[[Item], Any]]:
            work = self.actors() and self.put(function)
            return [lambda item, a=a: a.work.remote(work, item) for a in self.actors()]  # type: ignore[misc]

        return self._spread(title, slots, items)

    def tasks(
        self, title: str | None, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        """`function(item)` for each item, as Ray tasks. The actors give up their CPUs first."""

        def slots() -> list[Callable[[Item], Any]]:
            self.connect()
            self.close()
            import ray

            task: Any = ray.remote(_apply).options(num_cpus=1, max_retries=0)
            work = self.put(function)
            self._await([ray.remote(_wake).options(num_cpus=1).remote()], "1 free CPU")
            # More waiting tasks would make an autoscaler start more nodes than the shards need.
            cpus = max(ray.cluster_resources().get("CPU", 1), self.size * self._resources.cpus)
            return [lambda item: task.remote(work, item, self._shared)] * int(cpus)

        return self._spread(title, slots, items)

    def _spread(
        self,
        title: str | None,
        slots: Callable[[], list[Callable[[Item], Any]]],
        items: Sequence[Item],
    ) -> list[Any]:
        results: dict[int, Any] = {}

        def attempt() -> None:
            free = slots()
            running: dict[Any, tuple[Callable[[Item], Any], int]] = {}
            import ray

            waiting = [i for i in reversed(range(len(items))) if i not in results]
            try:
                while waiting or running:
                    while waiting and free:
                        slot, i = free.pop(), waiting.pop()
                        running[slot(items[i])] = slot, i
                    (done,), _ = ray.wait(list(running))
                    slot, i = running.pop(done)
                    (results[i],) = self.get([done])
                    free.append(slot)
                    self.progressed()
                    advance(len(results), "")
            finally:
                # Nothing may still be writing once the job has given up its run folder.
                for reference in () if self._actors else running:
                    ray.cancel(reference, force=True)

        if items:
            with progress(title, len(items)) if title else nullcontext(lambda *_: None) as advance:
                self.retry_on_worker_loss(attempt)
        return [results[i] for i in range(len(items))]

    def close(self) -> None:
        """Let the actors go, so that an autoscaler can release their nodes."""
        while self._actors:
            import ray

            ray.kill(self._actors.pop())


def _apply(function: Callable[[Item], Result], item: Item, shared: str | None) -> Result:
    _require_shared(shared)
    return function(item)


def unavailable(request: str, waited: float) -> ClusterError:
    import ray

    have = ray.cluster_resources()
    return ClusterError(
        f"waited {duration(waited)} (resources.wait_seconds) for {request}, but the cluster has "
        f"{have.get('CPU', 0):g} CPUs and {have.get('GPU', 0):g} GPUs in all; lower shards or "
        "resources, or raise the cluster's max_workers"
    )
