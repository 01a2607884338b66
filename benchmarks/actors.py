"""Step 1 on two shard actors against one, and the share of a step spent communicating."""

import time
from typing import Any

import numpy as np

from benchmarks.timing import agreement, peak_memory
from raywx.config.schema import Resources
from raywx.config.training import Step1
from raywx.execution.pool import WorkerPool
from raywx.sphere.regions import Layout
from raywx.testing import tasks
from raywx.training.actor import ShardActor
from raywx.training.coordinator import Coordinator
from raywx.training.tasks import TrainingTask


def timed_steps(
    task: TrainingTask, shards: int, resources: Resources, count: int
) -> dict[str, Any]:
    """Losses and seconds of the first `count` steps, and the share of each spent not computing."""
    pool = WorkerPool(shards, resources, actor_class=ShardActor)
    try:
        coordinator, began = Coordinator(task, pool, resources), time.perf_counter()
        coordinator.load()
        found: dict[str, Any] = {
            "loading": time.perf_counter() - began,
            "losses": [],
            "seconds": [],
            "waiting": [],
        }
        for step in range(count):
            began = time.perf_counter()
            found["losses"].append(coordinator.gradient(step))
            coordinator.update(step)
            found["seconds"].append(time.perf_counter() - began)
            found["waiting"].append(1 - max(coordinator.busy) / found["seconds"][-1])
        found["memory"] = max(pool.map(None, peak_memory, [None] * shards))
        return found
    finally:
        pool.close()


def two_against_one(quick: bool, resources: Resources) -> dict[str, Any]:
    """A network for each of Western Europe's centers, on 2 members of 2 years."""
    layout, steps = Layout(5, 5, tasks.WESTERN_EUROPE), 300 if quick else 5840
    task = tasks.debiasing(layout, Step1(share_weights=False), 2, steps, steps)
    rounds, count = (1, 2) if quick else (3, 6)
    # Taking turns spreads any drift of the machine over both.
    runs = [timed_steps(task, shards, resources, count) for shards in (1, 2) * rounds]
    one, two = runs[::2], runs[1::2]
    expected, found = (np.array([run["losses"] for run in side]) for side in (one, two))
    error = agreement("the loss on two shards", expected, found, 1e-4)

    def warm(side: list[dict[str, Any]], what: str) -> np.ndarray:
        return np.array([run[what][1:] for run in side])

    # On a shared host each core slows down by turns, and two shards wait for the slower one. Each
    # side's fastest step shows the software, and the medians show the host as well.
    slow, fast = warm(one, "seconds"), warm(two, "seconds")
    return {
        "ratio": float(slow.min() / fast.min()),
        "ratio_of_medians": float(np.median(slow) / np.median(fast)),
        "seconds_on_one": float(slow.min()),
        "seconds_on_two": float(fast.min()),
        # All of a step but the busiest shard's computing: transfers, Ray's calls, Adam, waiting.
        "broadcast_share": float(np.median(warm(two, "waiting"))),
        "loss_difference": error,
        "centers": len(task.spec.centers),
    }
