"""Simulated years per core-hour from `apply`, beside xsdba's quantile mapping on the same grid."""

import tempfile
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr

from benchmarks.cases import fit_with_networks, synthetic_case
from benchmarks.timing import seconds
from raywx.config.schema import Resources
from raywx.evaluation import has_baselines
from raywx.execution.pool import WorkerPool
from raywx.inference.model import Model
from raywx.store.storage import Location
from raywx.training.actor import ShardActor

_STEPS_IN_A_YEAR = 2920  # 3-hourly, as in the paper


def years_per_core_hour(
    folder: Location, quick: bool, resources: Resources, preset: str = "default"
) -> dict[str, Any]:
    levels, length = ((3, 4), 256) if quick else ((5, 8), _STEPS_IN_A_YEAR)
    steps = {"train": 256, "test": length, "reference": 192, "truth": 0}
    config = synthetic_case(
        folder, levels, steps, ["step1.steps=0", "step2.steps=0", f"preset={preset}"], hours=3
    )
    fit_with_networks(config)
    pool = WorkerPool(1, resources, actor_class=ShardActor)
    try:
        (found,) = pool.map(
            None, partial(_measure, folder / "test.zarr"), [Location(config.run_dir)]
        )
    finally:
        pool.close()
    per_hour = 3600 * length / _STEPS_IN_A_YEAR / resources.cpus
    return {name: per_hour / taken if taken else None for name, taken in found.items()} | {
        "level": levels[1]
    }


def _measure(source: Location, run_dir: Location, device: torch.device) -> dict[str, float | None]:
    """Seconds from files to files for raywx, and in memory for xsdba."""
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        output = f"{scratch}/full.zarr"
        ours = seconds(lambda: Model(run_dir.url, device=str(device)).apply(source.url, output))
        fields = xr.open_zarr(output, chunks=None).isel(member=0, drop=True).load()
        return {
            "raywx": ours,
            "xsdba_eqm": _adjusting(fields) if has_baselines() else None,
        }


def _adjusting(fields: xr.Dataset) -> float:
    import xsdba

    total = 0.0
    for values in fields.data_vars.values():
        wider = (values * np.float32(1.1)).assign_attrs(values.attrs)
        mapping = xsdba.EmpiricalQuantileMapping.train(wider, values, nquantiles=50, kind="+")
        mapping.ds.load()
        adjust = partial(mapping.adjust, interp="linear", extrapolation="constant")
        adjust(values.isel(time=slice(8))).load()
        total += seconds(lambda: adjust(values).load())  # noqa: B023
    return total
