"""The benchmark as a whole. Measurements run in shard actors, so on a GPU where there is one."""

import platform
import tempfile
import uuid
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch

import benchmarks
import raywx
from benchmarks import (
    actors,
    device_work,
    generation,
    nonlinear,
    plain_loop,
    scale,
    skill,
    timing,
    transform,
)
from raywx.cli.demo import demo_config
from raywx.config.loading import load_config
from raywx.config.schema import Resources
from raywx.errors import ConfigError
from raywx.execution import cluster
from raywx.execution.pool import WorkerPool
from raywx.progress import log
from raywx.store.storage import Location
from raywx.training.actor import ShardActor

RATIOS = (
    "step1_vs_plain_loop",
    "torch_step1_vs_plain_loop",
    "step2_vs_plain_loop",
    "time_to_skill_vs_paper",
    "two_actors_vs_one",
    "transform_vs_pyssht",
    "apply_vs_xsdba",
    "catalogue_vs_xsdba",
    "two_catalogue_workers_vs_one",
)
PARTS = (*RATIOS, "years_per_core_hour")
_BUDGET = 300  # optimisation steps for the paper's recipe


def benchmark(
    only: list[str],
    skip: list[str],
    quick: bool,
    large: bool,
    config: str | None,
    work_dir: str | None,
) -> dict[str, Any]:
    """Run benchmarks, and return each ratio under its own key, with the rest under `details`.

    Args:
        only: The names of the parts to run. If empty, `large` decides.
        skip: The names of parts to leave out.
        quick: Use tiny sizes, which only show that the parts run.
        large: Measure size and growth in place of speed.
        config: A config file with the data for the time to skill. The default is the demo's.
        work_dir: Scratch space that every node can reach. The default is the temporary folder.
    """
    studies = scale.PARTS | {"nonlinear_bias": nonlinear.nonlinear_bias}
    known = (*PARTS, *studies, "device_work")
    if unknown := [name for name in (*only, *skip) if name not in known]:
        raise ConfigError(f"{unknown[0]}: no such benchmark; choose from {', '.join(known)}")
    resources = Resources()
    cluster.connect(2)
    _send_code_to_workers()
    scratch = (
        Location.from_path(work_dir or tempfile.gettempdir())
        / f"raywx-benchmark-{uuid.uuid4().hex[:8]}"
    )

    def on_a_shard(work: Callable[[Any, torch.device], Any], argument: Any) -> Any:
        pool = WorkerPool(1, resources, actor_class=ShardActor)
        try:
            return pool.map(None, work, [argument])[0]
        finally:
            pool.close()

    def skill_case() -> dict[str, Any]:
        folder = (scratch / "skill").url
        case = load_config(config, [f"run_dir={folder}"]) if config else demo_config(folder)
        return skill.time_to_skill(case, 5 if quick else _BUDGET) | {
            "data": "your config" if config else "the demo's"
        }

    machine = on_a_shard(_machine, None)
    peak = machine["matrix_peak_gflops"]
    step1 = cache(lambda: on_a_shard(partial(plain_loop.step1, quick), peak))
    generating = generation.Generation(scratch / "generation", quick, resources)
    parts: dict[str, Callable[[], dict[str, Any]]] = {
        "step1_vs_plain_loop": lambda: {k: v for k, v in step1().items() if k != "torch"},
        "torch_step1_vs_plain_loop": lambda: step1()["torch"],
        "step2_vs_plain_loop": lambda: on_a_shard(partial(plain_loop.step2, quick), peak),
        "time_to_skill_vs_paper": skill_case,
        "two_actors_vs_one": lambda: actors.two_against_one(quick, resources),
        "transform_vs_pyssht": lambda: on_a_shard(transform.transform, quick),
        "apply_vs_xsdba": generating.apply_against_xsdba,
        "catalogue_vs_xsdba": generating.catalogue_against_xsdba,
        "two_catalogue_workers_vs_one": generating.two_workers_against_one,
        "years_per_core_hour": lambda: generating.years_per_core_hour,
        "device_work": lambda: on_a_shard(partial(device_work.count, quick), generating.config),
    }
    parts |= {name: partial(work, scratch / name, quick) for name, work in studies.items()}
    details = {}
    try:
        for name in only or (scale.PARTS if large else PARTS):
            if name not in skip:
                log.info("benchmark: %s", name)
                details[name] = parts[name]()
    finally:
        scratch.remove()
    ratios = {name: details[name]["ratio"] for name in RATIOS if name in details}
    return {**ratios, "quick": quick, "machine": machine, "details": details}


def _send_code_to_workers() -> None:
    """Have Ray send this package's functions by value, since workers have only raywx installed."""
    from ray import cloudpickle

    cloudpickle.register_pickle_by_value(benchmarks)


def _machine(_: None, device: torch.device) -> dict[str, Any]:
    return {
        "raywx": raywx.__version__,
        "torch": torch.__version__,
        "device": torch.cuda.get_device_name() if device.type == "cuda" else platform.machine(),
        "threads": torch.get_num_threads(),
        "matrix_peak_gflops": timing.matrix_peak(device),
    }


def describe(result: dict[str, Any]) -> str:
    def lines(values: dict[str, Any], depth: int) -> list[str]:
        found = []
        for key, value in values.items():
            if isinstance(value, dict):
                found += [f"{'  ' * depth}{key}", *lines(value, depth + 1)]
            else:
                found.append(
                    f"{'  ' * depth}{key}: {value:.4g}"
                    if isinstance(value, float)
                    else f"{'  ' * depth}{key}: {value}"
                )
        return found

    return "\n".join(lines({"machine": result["machine"], **result["details"]}, 0))
