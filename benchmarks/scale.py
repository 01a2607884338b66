"""Size and growth: the paper's real sizes, ten times the length, and the estimates of `check`."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any, cast

import torch

from benchmarks.actors import timed_steps
from benchmarks.generation import Generation
from benchmarks.timing import peak_memory, seconds
from raywx.config.schema import PRESETS, Config, Resources
from raywx.config.training import Step1, Step2
from raywx.execution.pool import WorkerPool
from raywx.pipeline import estimate
from raywx.pipeline.evaluate import evaluate
from raywx.pipeline.generate import generate
from raywx.pipeline.plan import Plan
from raywx.pipeline.prepare import prepare
from raywx.pipeline.run import working_on
from raywx.sphere.regions import Layout, Region
from raywx.store.storage import Location
from raywx.testing import tasks
from raywx.testing.cases import catalogue_stage, fit_with_networks, synthetic_case
from raywx.testing.local_pool import LocalPool
from raywx.testing.synthetic import GCM, write_weather
from raywx.training.tasks import TrainingTask

_GB = 1e9
_STAGES: dict[str, Callable[[Plan, WorkerPool], None]] = {
    "prepare": prepare,
    "generate": generate,
    "evaluate": evaluate,
}


def step1_at_paper_size(folder: Location, quick: bool) -> dict[str, Any]:
    """All 2,666 centers, each with the paper's LSTM, on 5 members of 10 years against 30 years."""
    steps, layout = (300, Layout(3, 3)) if quick else (tasks.DECADE, Layout(5, 5))
    task = tasks.debiasing(layout, Step1(**PRESETS["paper"]["step1"]), 5, steps, 3 * steps)
    found = timed_steps(task, 2, Resources(), 1)
    return {
        "centers": len(task.spec.centers),
        "loading_seconds": found["loading"],
        "step_seconds": found["seconds"][0],
        "broadcast_share": found["waiting"][0],
        **_memory(task, 2, found["memory"]),
        "coordinator_gb": peak_memory() / _GB,
    }


def step2_at_paper_size(folder: Location, quick: bool) -> dict[str, Any]:
    """The paper's TCNs and losses at level 8 over Western Europe, on 30 years, a year a step."""
    steps, levels = (300, (3, 4)) if quick else (3 * tasks.DECADE, (5, 8))
    layout = Layout(*levels, tasks.WESTERN_EUROPE)
    task = tasks.downscaling(layout, Step2(**PRESETS["paper"]["step2"]), steps)
    found = timed_steps(task, 2, Resources(), 2)
    return {
        "centers": len(task.spec.centers),
        "loading_seconds": found["loading"],
        "step_seconds": found["seconds"][-1],
        "broadcast_share": found["waiting"][-1],
        **_memory(task, 2, found["memory"]),
        "years_per_core_hour": Generation(folder, quick, Resources(), "paper").years_per_core_hour[
            "raywx"
        ],
    }


def _memory(task: TrainingTask, shards: int, measured: int) -> dict[str, float]:
    need = estimate.need(task, len(task.reference.times), shards, Resources().block(0))
    return {"shard_gb": measured / _GB, "estimate_over_measured": need.memory / measured}


def shard_memory(folder: Location, quick: bool) -> dict[str, Any]:
    """The largest shard's peak for few and many centers, and the coordinator's at two lengths."""
    steps, level = (300, 3) if quick else (2920, 5)
    cases = {
        "western_europe_on_1": (tasks.WESTERN_EUROPE, 1, steps),
        "western_europe_on_1_at_10_times_the_length": (tasks.WESTERN_EUROPE, 1, 10 * steps),
        "globe_on_1": (Region(), 1, steps),
        "globe_on_2": (Region(), 2, steps),
    }
    result = {}
    for name, (region, shards, length) in cases.items():
        task = tasks.debiasing(Layout(level, level, region), Step1(), 5, length, length)
        measured = timed_steps(task, shards, Resources(), 1)["memory"]
        result[name] = _memory(task, shards, measured)
        result[name]["coordinator_gb"] = peak_memory() / _GB
    return result


def ten_times_the_length(folder: Location, quick: bool) -> dict[str, Any]:
    """Whole runs on 1 and 10 times the data. A stage runs alone in a new process, on one core."""
    year, levels, runs = 200 if quick else 1460, (3, 4) if quick else (4, 5), []
    for factor in (1, 10):
        steps = dict.fromkeys(("train", "test", "reference", "truth"), year * factor)
        overrides = ["step1.steps=0", "step2.steps=0", "output.resolution=2.5"]
        config = synthetic_case(folder / str(factor), levels, steps, overrides)
        plan, measured = Plan.from_config(config), {}
        for stage in _STAGES:
            if stage == "generate":
                fit_with_networks(config)
            with working_on(plan, "benchmark") as pool:
                (measured[stage],) = pool.map(None, partial(_measure, plan), [stage])
        stored = sum(_bytes(plan.root / name) for name in plan.root.names())
        measured["storage"] = {
            "estimate_over_measured": sum(estimate.storage(plan, estimate.needs(plan)).values())
            / stored
        }
        runs.append(measured)
    short, long = runs
    ratios = {
        stage: {
            f"{what}_ratio": long[stage][what] / short[stage][what] for what in ("seconds", "gb")
        }
        for stage in _STAGES
    }
    return {**ratios, "short": short, "long": long}


def ten_times_the_years(folder: Location, quick: bool) -> dict[str, Any]:
    """Catalogues of 2 and of 20 GCM years with 5 realisations, each alone in a new process."""
    levels, years = ((3, 4), 1) if quick else ((5, 6), 2)
    steps = {"train": 1460, "test": 8, "reference": 1460, "truth": 0}
    config = synthetic_case(folder, levels, steps, ["step1.steps=0", "step2.steps=1"])
    fit_with_networks(config)
    with closing(WorkerPool(1, Resources())) as pool:
        catalogue_stage(config, pool, 1)  # calibrates the winds, which must not count as memory
    runs = []
    for count in (years, 10 * years):
        write_weather(folder / "long.zarr", GCM, levels[0], 1461 * count, 4)
        with closing(WorkerPool(1, Resources())) as pool:
            runs += pool.map(None, partial(_catalogue, config), [(folder / "long.zarr").url])
    short, long = runs
    ratios = {f"{what}_ratio": long[what] / short[what] for what in ("seconds", "gb")}
    return {**ratios, "short": short, "long": long}


def _catalogue(config: Config, source: str, device: torch.device) -> dict[str, float]:
    pool = cast(WorkerPool, LocalPool(device=device))
    stage = catalogue_stage(config, pool, 5, [source])
    return {"seconds": seconds(lambda: stage.run(pool)), "gb": peak_memory() / _GB}


def _measure(plan: Plan, stage: str, device: torch.device) -> dict[str, float]:
    taken = seconds(
        lambda: _STAGES[stage](plan, cast(WorkerPool, LocalPool(device=torch.device("cpu"))))
    )
    return {"seconds": taken, "gb": peak_memory() / _GB}


def _bytes(location: Location) -> int:
    with location.reaching("list") as (fs, path):
        return fs.du(path)


PARTS: dict[str, Callable[[Location, bool], dict[str, Any]]] = {
    "shard_memory": shard_memory,
    "ten_times_the_length": ten_times_the_length,
    "ten_times_the_years": ten_times_the_years,
    "step1_at_paper_size": step1_at_paper_size,
    "step2_at_paper_size": step2_at_paper_size,
}
