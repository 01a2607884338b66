"""Whole runs on synthetic weather, for the benchmarks that need files."""

from typing import Any

from raywx.config.loading import build_config
from raywx.config.schema import Config
from raywx.inference import parts
from raywx.models.network_spec import NetworkSpec
from raywx.pipeline.plan import Plan
from raywx.pipeline.run import run
from raywx.store.history import History, WeightFile
from raywx.store.storage import Location
from raywx.testing.synthetic import GCM, TRUTH, Climate, write_weather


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


def fit_with_networks(config: Config) -> None:
    """Fit both steps, and give every level networks: dropping any would overstate the speed."""
    run(config, "step2")
    plan, variables = Plan.from_config(config), len(config.variables)
    specs: dict[Location, NetworkSpec] = {
        plan.folder("step1"): parts.debias_spec(plan.layout, variables, config.step1)
    }
    for level in plan.layout.fine_levels:
        folder = parts.level_folder(plan.folder("step2"), level)
        specs[folder] = parts.downscale_spec(plan.layout, variables, config.step2, level)
    for folder, spec in specs.items():
        groups = spec.group_range(slice(0, len(spec.centers)))
        weights = spec.network.initial(spec.seeds(groups, 0))
        piece = WeightFile("all.safetensors", groups.start, groups.stop)
        (folder / "networks" / piece.file).write_arrays({n: w.numpy() for n, w in weights.items()})
        History("benchmark", 0, best_step=1, finished=True, pieces=[piece]).write(
            folder / "training.json"
        )
