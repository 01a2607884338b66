"""Simulated years a core-hour from `apply` and in a catalogue, beside xsdba's quantile mapping."""

import tempfile
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
import xarray as xr

from benchmarks.timing import in_turns, seconds
from raywx.config.schema import Config, Resources
from raywx.evaluation import has_baselines
from raywx.execution.pool import WorkerPool
from raywx.inference.model import Model
from raywx.store.storage import Location
from raywx.testing.cases import (
    STEPS_IN_A_YEAR,
    catalogue_stage,
    fit_with_networks,
    generation_case,
)
from raywx.testing.synthetic import GCM, write_weather

_REALISATIONS, _GCM_YEARS = 10, 2


class Generation:
    """One model with networks at every level, and the measurements that share it.

    Each measurement is made when it is first needed. Ratios to xsdba are None without it.
    """

    def __init__(
        self, folder: Location, quick: bool, resources: Resources, preset: str = "default"
    ) -> None:
        self._folder, self._quick, self._resources, self._preset = folder, quick, resources, preset
        self._repeats = 1 if quick else 3

    @cached_property
    def config(self) -> Config:
        config = generation_case(self._folder, self._quick, self._preset)
        fit_with_networks(config)
        return config

    @cached_property
    def years_per_core_hour(self) -> dict[str, Any]:
        """Of `apply` from files to files, and of xsdba in memory, on the same fields."""
        work = partial(_measure, self._folder / "test.zarr", self._repeats)
        run_dir = self.config.run_dir
        with closing(WorkerPool(1, self._resources)) as pool:
            (found,) = pool.map(None, work, [run_dir])
        rates = {name: taken and self._rate(1, taken) for name, taken in found.items()}
        return rates | {"level": self.config.fine_level}

    def apply_against_xsdba(self) -> dict[str, Any]:
        return self._against_xsdba(self.years_per_core_hour["raywx"])

    def catalogue_against_xsdba(self) -> dict[str, Any]:
        many, single = self._on_one_worker
        alone = self._against_xsdba(single["years_per_core_hour"])
        return (
            self._against_xsdba(many["years_per_core_hour"])
            | many
            | {"realisations": _REALISATIONS, "with_1_realisation": alone}
        )

    def two_workers_against_one(self) -> dict[str, Any]:
        """Each worker has a GCM run of its own to simulate, as the single worker has."""
        one, (two,) = self._on_one_worker[0], self._catalogues(2, [_REALISATIONS])
        return {
            "ratio": (two["years"] / two["seconds"]) / (one["years"] / one["seconds"]),
            "on_one": one,
            "on_two": two,
        }

    @cached_property
    def _on_one_worker(self) -> list[dict[str, Any]]:
        return self._catalogues(1, [_REALISATIONS, 1])

    def _catalogues(self, workers: int, realisations: list[int]) -> list[dict[str, Any]]:
        """Time the whole stage, from the thresholds to the finished folder, on started workers."""
        config, sources, found = self.config, [], []
        steps = STEPS_IN_A_YEAR * (1 if self._quick else _GCM_YEARS)
        for number in range(workers):
            if not (source := self._folder / f"long-{number}.zarr").exists():
                write_weather(source, GCM, config.coarse_level, steps, 10 + number, 3)
            sources.append(source.url)
        with closing(WorkerPool(workers, self._resources)) as pool:
            pool.actors()
            for count in realisations:
                times = []
                for _ in range(self._repeats):
                    stage, records = catalogue_stage(config, pool, count, sources), []
                    times.append(seconds(lambda: records.append(stage.run(pool))))  # noqa: B023
                taken, years = float(np.median(times)), records[0].years
                found.append(
                    {
                        "years_per_core_hour": self._rate(years, taken) / workers,
                        "years": years,
                        "seconds": taken,
                        "events_a_year": records[0].events / years,
                    }
                )
        return found

    def _rate(self, years: float, taken: float) -> float:
        return 3600 * years / taken / self._resources.cpus

    def _against_xsdba(self, rate: float) -> dict[str, Any]:
        theirs = self.years_per_core_hour["xsdba_eqm"]
        return {"ratio": theirs and rate / theirs, "years_per_core_hour": rate, "xsdba_eqm": theirs}


def _measure(
    source: Location, repeats: int, run_dir: str, device: torch.device
) -> dict[str, float | None]:
    """The median seconds for a year. raywx loads and sets up its model each time."""
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        outputs = (f"{scratch}/{number}.zarr" for number in range(repeats + 1))

        def ours() -> None:
            Model(run_dir, device=str(device)).apply(source.url, next(outputs))

        ours()
        fields = xr.open_zarr(f"{scratch}/0.zarr", chunks=None).isel(member=0, drop=True).load()
        works = [ours, _adjusting(fields)] if has_baselines() else [ours]
        taken, *theirs = in_turns(works, repeats)
        return {"raywx": taken, "xsdba_eqm": theirs[0] if theirs else None}


def _adjusting(fields: xr.Dataset) -> Callable[[], object]:
    """Train xsdba's annual EQM on each variable, and return the work of adjusting them all."""
    import xsdba

    works = []
    for values in fields.data_vars.values():
        wider = (values * np.float32(1.1)).assign_attrs(values.attrs)
        mapping = xsdba.EmpiricalQuantileMapping.train(wider, values, nquantiles=50, kind="+")
        mapping.ds.load()
        adjust = partial(mapping.adjust, interp="linear", extrapolation="constant")
        adjust(values.isel(time=slice(8))).load()
        works.append(partial(adjust, values))
    return lambda: [work().load() for work in works]
