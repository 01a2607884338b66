"""Handing a stream of items to workers that start late and die one by one. It needs no Ray."""

import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from raywx.config.schema import Resources
from raywx.errors import ClusterError
from raywx.progress import duration, log

_SECONDS_BETWEEN_WARNINGS = 15


class WorkerLost(Exception):
    """A worker, its node or one of its results is gone."""


class Workers(Protocol):
    """Workers numbered from 0. A reference stands for a call that may not have ended yet."""

    count: int

    def start(self, worker: int) -> Any:
        """Start the worker if need be. Return a reference that resolves once it answers."""

    def is_up(self, worker: int) -> bool:
        """Whether the worker has answered before, so that it needs no `start`."""

    def submit(self, worker: int, item: Any) -> Any:
        """Give an item to the worker, and return a reference to the result."""

    def stop(self, worker: int, reference: Any) -> None:
        """End the worker and the call that it is running."""

    def wait(self, references: list[Any]) -> Any | None:
        """Return one resolved reference, or None after a short while."""

    def result(self, worker: int, reference: Any) -> Any:
        """Return the value of a resolved reference, or raise WorkerLost."""

    def have_nodes(self) -> bool:
        """Whether the submitted items have any node to run on."""


class Wait:
    """A wait for resources, which is announced once it is long and ends at a time limit."""

    def __init__(self, request: str, limit: float) -> None:
        self._request, self._limit = request, limit
        self._began, self._announced = time.monotonic(), False

    def is_over(self) -> bool:
        waited = time.monotonic() - self._began
        if waited > min(20, self._limit / 2) and not self._announced:
            log.info("waiting up to %s for %s", duration(self._limit), self._request)
            self._announced = True
        return waited > self._limit


class NoWorkers(Exception):
    """No worker was up for `resources.wait_seconds`."""


@dataclass
class _Job:
    item: Any
    losses: int = 0


class Dispatcher:
    """Keeps each worker busy with one item, and repeats the item of a worker that is lost.

    Losses are counted for each item and each worker, not for the pool. Hundreds of spot workers
    that die at once therefore count as one loss each, while an item that kills every worker it
    reaches soon ends the job.

    Args:
        workers: The workers to use.
        resources: Gives the limits `max_failures` and `wait_seconds`.
        request: What the workers ask of the cluster, for the log.
    """

    def __init__(self, workers: Workers, resources: Resources, request: str) -> None:
        self._workers, self._resources, self._request = workers, resources, request
        self._starting: dict[Any, int] = {}
        self._idle: deque[int] = deque()
        self._running: dict[Any, tuple[int, _Job]] = {}
        self._waiting: deque[_Job] = deque()
        self._failed_starts: Counter[int] = Counter()  # since the last result
        self._losses, self._warned = 0, -float("inf")

    def run(self, items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        """Yield (item, result) pairs in the order in which they finish.

        Raises:
            ClusterError: One item or one worker was lost more than `max_failures` times.
            NoWorkers: No worker was up for `wait_seconds`.
        """
        jobs = map(_Job, items)
        for worker in range(self._workers.count):
            if self._workers.is_up(worker):
                self._idle.append(worker)
            else:
                self._start(worker)
        try:
            self._hand_out(jobs)
            while self._waiting or self._running:
                finished = self._collect(self._next_resolved())
                # The worker gets its next item first, so that it does not wait for the caller.
                self._hand_out(jobs)
                if finished:
                    yield finished
        finally:
            # Nothing may still be writing once the job has given up its run folder.
            for reference, (worker, _) in self._running.items():
                self._workers.stop(worker, reference)

    def _start(self, worker: int) -> None:
        self._starting[self._workers.start(worker)] = worker

    def _hand_out(self, jobs: Iterator[_Job]) -> None:
        """Give each idle worker an item. One more is drawn, to learn whether any are left."""
        while True:
            if not self._waiting and (job := next(jobs, None)):
                self._waiting.append(job)
            if not (self._waiting and self._idle):
                return
            worker, job = self._idle.popleft(), self._waiting.popleft()
            self._running[self._workers.submit(worker, job.item)] = worker, job

    def _next_resolved(self) -> Any:
        wait = None
        while (reference := self._workers.wait([*self._starting, *self._running])) is None:
            if self._running and self._workers.have_nodes():
                wait = None
                continue
            wait = wait or Wait(self._request, self._resources.wait_seconds)
            if wait.is_over():
                raise NoWorkers
        return reference

    def _collect(self, reference: Any) -> tuple[Any, Any] | None:
        """Take in a resolved reference. Return (item, result) if it finished an item."""
        worker, job = self._running.pop(reference, None) or (self._starting.pop(reference), None)
        try:
            result = self._workers.result(worker, reference)
        except WorkerLost as loss:
            self._workers.stop(worker, reference)
            self._count(loss, worker, job)
            # Idle workers may have died too. They must answer again before they get the item,
            # or it would be blamed for each of their deaths.
            for unsure in (*self._idle, worker):
                self._start(unsure)
            self._idle.clear()
            if job:
                self._waiting.appendleft(job)
            return None
        self._idle.append(worker)
        if job is None:
            return None
        self._failed_starts.clear()
        return job.item, result

    def _count(self, loss: WorkerLost, worker: int, job: _Job | None) -> None:
        if job:
            job.losses += 1
        else:
            self._failed_starts[worker] += 1
        in_a_row = job.losses if job else self._failed_starts[worker]
        if in_a_row > self._resources.max_failures:
            when = "on the same piece of work" if job else "while starting"
            raise ClusterError(
                f"workers were lost {in_a_row} times in a row {when} (last: {loss}); if they run "
                "out of memory, raise resources.cpus so that fewer share a node; the same command "
                "resumes"
            ) from None
        self._losses += 1
        if time.monotonic() - self._warned >= _SECONDS_BETWEEN_WARNINGS:
            log.warning("a worker was lost (%s; %d so far); replacing it", loss, self._losses)
            self._warned = time.monotonic()
