"""Step 1 on two shard actors against one, and the share of a step spent communicating."""

import time
from collections.abc import Sequence
from contextlib import closing
from typing import Any, cast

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
    with closing(WorkerPool(shards, resources, actor_class=ShardActor)) as pool:
        found = _steps_on(pool, task, resources, count)
        return found | {"memory": max(pool.map(None, peak_memory, [None] * shards))}


def _steps_on(
    pool: WorkerPool, task: TrainingTask, resources: Resources, count: int
) -> dict[str, Any]:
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
    return found


def two_against_one(quick: bool, resources: Resources) -> dict[str, Any]:
    """A network for each of Western Europe's centers, with the default's size and losses.

    A step takes all of 2 members of 2 years. Steps on the default's small batches are timed too.
    """
    layout, steps = Layout(5, 5, tasks.WESTERN_EUROPE), 300 if quick else 5840
    whole, batched = (
        tasks.debiasing(layout, Step1(share_weights=False, **batches), 2, steps, steps)
        for batches in cast(list[dict[str, Any]], [{"batch_steps": None}, {}])
    )
    rounds, count = (1, 2) if quick else (2, 5)
    runs = []
    # Taking turns spreads any drift of the machine over both.
    for shards in (1, 2) * rounds:
        with closing(WorkerPool(shards, resources, actor_class=ShardActor)) as pool:
            runs.append([_steps_on(pool, task, resources, count) for task in (whole, batched)])
    (one, one_batched), (two, two_batched) = (zip(*runs[i::2], strict=True) for i in (0, 1))
    expected, found = (np.array([run["losses"] for run in side]) for side in (one, two))
    error = agreement("the loss on two shards", expected, found, 1e-4)

    def median(side: Sequence[dict[str, Any]], what: str = "seconds") -> float:
        return float(np.median([run[what][1:] for run in side]))

    return {
        "ratio": median(one) / median(two),
        "ratio_on_default_batches": median(one_batched) / median(two_batched),
        "seconds_on_one": median(one),
        "seconds_on_two": median(two),
        # All of a step but the busiest shard's computing: transfers, Ray's calls, Adam, waiting.
        "broadcast_share": median(two, "waiting"),
        "loss_difference": error,
        "centers": len(whole.spec.centers),
    }
