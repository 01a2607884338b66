"""Whole runs on synthetic weather, for the self-test and the benchmarks."""

from typing import Any

import torch

from raywx.config.loading import build_config, with_values
from raywx.config.schema import Config
from raywx.execution.pool import WorkerPool
from raywx.inference import parts
from raywx.models.network_spec import NetworkSpec
from raywx.pipeline.calibrate import calibrate
from raywx.pipeline.catalogue.stage import CatalogueStage
from raywx.pipeline.plan import Plan
from raywx.pipeline.run import run
from raywx.store.history import History, WeightFile
from raywx.store.storage import Location
from raywx.testing.synthetic import GCM, TRUTH, Climate, write_weather

STEPS_IN_A_YEAR = 2920  # 3-hourly, as in the paper


def synthetic_case(
    folder: Location,
    levels: tuple[int, int],
    steps: dict[str, int],
    overrides: list[str],
    gcm: Climate = GCM,
    hours: int = 6,
) -> Config:
    """Write synthetic inputs, and return a config for them over Western Europe.

    `steps` gives the lengths of the GCM's "train" and "test" members, and of the reference's
    training ("reference") and test ("truth") periods.
    """
    coarse, fine = levels
    write_weather(folder / "train.zarr", gcm, coarse, steps["train"], 1, hours)
    write_weather(folder / "test.zarr", gcm, coarse, steps["test"], 2, hours)
    times = write_weather(
        folder / "reference.zarr", TRUTH, fine, steps["reference"] + steps["truth"], 3, hours
    )
    labels = [str(times[i])[:16] for i in (0, steps["reference"] - 1, -steps["truth"], -1)]
    values: dict[str, Any] = {
        "run_dir": (folder / "run").url,
        "coarse_level": coarse,
        "fine_level": fine,
        "region": "western-europe",
        "gcm": {"train": ["train.zarr"], "test": ["test.zarr"]},
        "reference": {
            "source": "reference.zarr",
            "train": [labels[:2]],
            "test": [labels[2:]] if steps["truth"] else [],
        },
    }
    return build_config(values, overrides, name="the benchmark", base=folder.url)


def generation_case(folder: Location, quick: bool, preset: str = "default") -> Config:
    """A 3-hourly year to generate, at level 8 unless `quick`, and just enough data to train on."""
    steps = {"train": 256, "test": STEPS_IN_A_YEAR, "reference": 192, "truth": 0}
    # With no steps at all, Step 2 would not be generative.
    overrides = ["step1.steps=0", f"step2.steps={int(preset == 'default')}", f"preset={preset}"]
    return synthetic_case(folder, (3, 4) if quick else (5, 8), steps, overrides, hours=3)


def catalogue_stage(
    config: Config, pool: WorkerPool, realisations: int, sources: list[str] | None = None
) -> CatalogueStage:
    """A trained run's catalogue, in an empty folder and ready for `CatalogueStage.run`."""
    out = Location.from_path(config.run_dir).parent / "catalogue"
    out.remove()
    values = {"realisations": realisations, "out": out.url, "gcm": sources or []}
    config = with_values(config, {f"catalogue.{key}": value for key, value in values.items()})
    stage = CatalogueStage.from_plan(Plan.from_config(config))
    calibrate(stage.plan, pool, "debiased")
    calibrate(stage.plan, pool, "full")
    return stage


def fit_with_networks(config: Config, pool: WorkerPool | None = None) -> None:
    """Fit both steps, and give every level random networks that change its values a little.

    A level whose training does not help has no networks, and that would overstate the speed.
    """
    run(config, "step2", pool)
    plan, variables, step2 = Plan.from_config(config), len(config.variables), config.step2
    specs: dict[Location, NetworkSpec] = {
        plan.folder("step1"): parts.debias_spec(plan.layout, variables, config.step1)
    }
    for level in plan.layout.fine_levels:
        specs[parts.level_folder(plan.folder("step2"), level)] = (
            parts.generator_spec(plan.layout, config.variables, step2, level)
            if step2.generative
            else parts.downscale_spec(plan.layout, variables, step2, level)
        )
    generator = torch.Generator().manual_seed(0)
    for folder, spec in specs.items():
        groups = spec.group_range(slice(0, len(spec.centers)))
        weights = spec.network.initial(spec.seeds(groups, 0))
        weights["head.weight"].normal_(0, 0.02, generator=generator)
        piece = WeightFile("all.safetensors", groups.start, groups.stop)
        (folder / "networks" / piece.file).write_arrays({n: w.numpy() for n, w in weights.items()})
        History("benchmark", 0, best_step=1, finished=True, pieces=[piece]).write(
            folder / "training.json"
        )
