"""A job's worker pool: Ray actors and tasks, awaited with a time limit and replaced when lost."""

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing, nullcontext
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar

from raywx.config.schema import Resources
from raywx.errors import ClusterError
from raywx.execution import cluster, remote
from raywx.execution.dispatch import Dispatcher, NoWorkers, Wait, WorkerLost, Workers
from raywx.execution.nodes import Bundle, NodeGroup, unavailable
from raywx.execution.worker import Worker
from raywx.progress import log, progress

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_AUTOMATIC_SHARDS = 64


class WorkerPool:
    """Runs work on Ray. It joins or starts Ray, and creates actors, only once there is work.

    Args:
        shards: The number of actors. None means as many as the cluster has room for.
        resources: What each actor needs, and the limits on waiting and on lost workers. With
            `gpus=0` the pool uses the cluster's CPU pool, if it has one, and otherwise avoids it.
        guard: Called whenever results are collected. It raises if the job must not go on.
        shared: A local file that every worker must be able to see.
        actor_class: The class of the actors.

    Attributes:
        room: How many actors the cluster had room for at `connect`.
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
        self._shards, self._resources, self.guard = shards, resources, guard
        self._shared, self._actor_class = shared, actor_class
        self._gpus, self._failures, self._connected = resources.gpus, 0, False
        self._nodes: NodeGroup | None = None
        self._actors: remote.ActorSet | None = None

    def connect(self, copies: int = 1, *, at_most: int | None = None) -> None:
        """Have Ray up with one worker node, and decide what the config leaves to the cluster.

        Args:
            copies: How many pools like this one will run side by side, as a sweep's trials do.
            at_most: Ask the autoscaler for no more workers than this, for work that is small.
        """
        if self._connected:
            return
        demand = (self._shards or 1) * copies
        cluster.connect(demand * self._resources.cpus)
        self._nodes = nodes = NodeGroup(cpu_only=self._resources.gpus == 0)
        if self._gpus is None:
            if not nodes.has_gpus():
                self._await_first_node(nodes)
            self._gpus = float(nodes.has_gpus())
        if not cluster.is_private():
            # Otherwise nodes would boot in waves: for the first task, for prepare, for training.
            nodes.request(self.bundle, min(demand, at_most or demand), self._resources.wait_seconds)
        self._await_first_node(nodes)
        self.room = nodes.room(self.bundle)
        shards = self._shards or 1
        if cluster.is_private() and self._gpus and self.room < shards:
            gpus = sum(node.get("GPU", 0) for node in nodes.resources())
            raise ClusterError(
                f"{self.request(shards)} can never be had: this machine has {gpus:g} GPUs; "
                "lower shards or resources.gpus"
            )
        self._connected = True

    def _await_first_node(self, nodes: NodeGroup) -> None:
        if not nodes.resources():
            self._await([remote.wake(nodes)], "a worker with 1 CPU")

    @property
    def size(self) -> int:
        """The number of shards of a training."""
        self.connect()
        return self._shards or min(max(self.room, 1), _MOST_AUTOMATIC_SHARDS)

    @property
    def gpus(self) -> float:
        """The GPUs of one actor. If the config leaves that open, it is known after `connect`."""
        return self._gpus or 0

    @property
    def block_mb(self) -> float:
        """`resources.block_mb`, whose default depends on whether the cluster has GPUs."""
        self.connect()
        return self._resources.block(self.gpus)

    @property
    def bundle(self) -> Bundle:
        """The Ray resources of one actor."""
        bundle = {"CPU": self._resources.cpus, "GPU": self.gpus}
        if self._resources.accelerator and self._resources.gpus != 0:
            bundle[f"accelerator_type:{self._resources.accelerator}"] = 0.001
        return {name: amount for name, amount in bundle.items() if amount}

    def request(self, count: int, noun: str = "shard") -> str:
        """Describe what `count` actors need, for a message."""
        each = ", ".join(f"{amount:g} {name}" for name, amount in self.bundle.items())
        return f"{count} {noun}(s) of {each} each"

    def _actor_set(self) -> remote.ActorSet:
        self.connect()
        assert self._nodes is not None
        if self._actors is None:
            import ray

            kind = ray.remote(self._actor_class).options(
                num_cpus=self._resources.cpus,
                num_gpus=self.gpus,
                resources={k: x for k, x in self.bundle.items() if k not in ("CPU", "GPU")},
                label_selector=self._nodes.selector,
            )
            arguments = self._resources.cpus, bool(self.gpus), self._shared
            self._actors = remote.ActorSet(kind.remote, arguments)
        # From here on the actors themselves are the demand that the autoscaler sees.
        self._nodes.release()
        return self._actors

    def actors(self) -> list[Any]:
        """Return all `size` actors, once every one is up and has checked its device."""
        actors, numbers = self._actor_set(), range(self.size)
        if started := [actors.start(n) for n in numbers if n not in actors.answered]:
            self._await(started, self.request(self.size))
            actors.answered.update(numbers)
        return [actors.handles[number] for number in numbers]

    def _await(self, references: list[Any], request: str) -> None:
        """Wait for calls that are quick once Ray has found them a node."""
        import ray

        wait = Wait(request, self._resources.wait_seconds)
        while ray.wait(references, num_returns=len(references), timeout=0.5)[1]:
            if wait.is_over():
                self.close()
                raise unavailable(request, self._resources.wait_seconds)
        self.get(references)

    def put(self, value: Any) -> Any:
        """Store a value once, for many calls to share."""
        import ray

        return ray.put(value)

    def get(self, references: list[Any]) -> list[Any]:
        """Return the calls' results. Use it within `retry_on_worker_loss`, to survive a death."""
        self.guard()
        return remote.get(references)

    def retry_on_worker_loss(self, work: Callable[[], Result]) -> Result:
        """Call `work`, with new actors each time one is lost. It must resume by itself.

        Raises:
            ClusterError: Workers were lost more than `resources.max_failures` times with no call
                of `progressed` in between.
        """
        while True:
            try:
                result = work()
            except WorkerLost as loss:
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
        """Note that work was saved, so that earlier losses of workers no longer count."""
        self._failures = 0

    def stream(
        self, function: Callable[[Item, Any], Result], items: Iterable[Item]
    ) -> Generator[tuple[Item, Result], None, None]:
        """Run `function(item, device)` on the actors, and yield (item, result) as each finishes.

        Work begins when the first actor is up, and the others join as they come. If one dies, it
        alone is replaced and its item is run again, so `function` must be safe to repeat. Closing
        the iterator ends the items in progress.

        Args:
            function: What to run. It is sent to the cluster once.
            items: Drawn only as actors become free, so there may be any number of them.

        Raises:
            ClusterError: One item lost its worker more than `resources.max_failures` times, or no
                worker at all was up for `resources.wait_seconds`.
        """
        items = iter(items)
        if first := list(islice(items, 1)):
            self.connect()
            workers = self._on_actors(function, self._shards or max(self.room, 1))
            yield from self._dispatch(workers, chain([first.pop()], items))

    def map(
        self, title: str | None, function: Callable[[Item, Any], Result], items: Sequence[Item]
    ) -> list[Result]:
        """Like `stream`, but return the results in order, and show progress under `title`."""
        if not items:
            return []
        return self._in_order(
            title, self._on_actors(partial(_numbered, function), self.size), items
        )

    def tasks(
        self, title: str | None, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        """Like `map`, but run `function(item)` as one-CPU Ray tasks. It ends the actors first."""
        if not items:
            return []
        self.connect(at_most=len(items))
        assert self._nodes is not None
        self._kill_actors()
        self._await([remote.wake(self._nodes)], "1 free CPU")
        # More waiting tasks would make an autoscaler start more nodes than the shards need.
        count = max(self._nodes.room({"CPU": 1}), self.size * self._resources.cpus)
        work = partial(_numbered, function)
        workers = remote.TaskWorkers(count, work, self.guard, self._nodes, self._shared)
        return self._in_order(title, workers, items)

    def _on_actors(self, function: Callable[..., Any], count: int) -> Workers:
        return remote.ActorWorkers(count, function, self.guard, self._actor_set())

    def _dispatch(
        self, workers: Workers, items: Iterable[Any]
    ) -> Generator[tuple[Any, Any], None, None]:
        request = self.request(1, "worker")
        try:
            yield from Dispatcher(workers, self._resources, request).run(items)
        except NoWorkers:
            self.close()
            raise unavailable(request, self._resources.wait_seconds) from None

    def _in_order(self, title: str | None, workers: Workers, items: Sequence[Any]) -> list[Any]:
        results = {}
        with (
            progress(title, len(items)) if title else nullcontext(lambda *_: None) as advance,
            closing(self._dispatch(workers, enumerate(items))) as finished,
        ):
            for (number, _), result in finished:
                results[number] = result
                advance(len(results), "")
        self.progressed()
        return [results[number] for number in range(len(items))]

    def _kill_actors(self) -> None:
        if self._actors is not None:
            for number in list(self._actors.handles):
                self._actors.kill(number)

    def close(self) -> None:
        """End the actors and any request for nodes, so that an autoscaler can release them."""
        self._kill_actors()
        if self._nodes is not None:
            self._nodes.release()


def _numbered(function: Callable[..., Any], numbered: tuple[int, Any], *device: Any) -> Any:
    return function(numbered[1], *device)
