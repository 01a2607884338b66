"""`raywx selftest`: the same work on a device and on the CPU, compared and timed."""

import logging
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import torch
import xarray as xr

from raywx.catalogue.reader import open_catalogue
from raywx.config.schema import Config, Resources
from raywx.config.training import Step1, Step2
from raywx.errors import RaywxWarning
from raywx.execution.pool import WorkerPool
from raywx.inference.model import Model
from raywx.models.networks.compiler import load_kernel
from raywx.progress import log
from raywx.sphere.regions import Layout
from raywx.store.storage import Location
from raywx.testing import tasks
from raywx.testing.cases import catalogue_stage, fit_with_networks, generation_case
from raywx.testing.local_pool import LocalPool
from raywx.training.coordinator import Coordinator
from raywx.training.tasks import TrainingTask

# Rounding leaves about 1e-5 in fields. In a loss it can swap two storms, or two sorted values.
_FIELDS, _GRADIENTS = 1e-3, 2e-2
_STEPS, _REALISATIONS = 3, 3


@dataclass(frozen=True)
class Check:
    """One piece of work on both sides.

    Attributes:
        name: What was done.
        difference: The RMS difference of the results, relative to the CPU's.
        tolerance: The largest difference that passes.
        unit: What the speeds count.
        speeds: The tested side's, and the CPU's.
    """

    name: str
    difference: float
    tolerance: float
    unit: str
    speeds: tuple[float, float]

    @property
    def passed(self) -> bool:
        return self.difference <= self.tolerance


@dataclass(frozen=True)
class Report:
    """`sides` names the tested side, and the CPU."""

    sides: tuple[str, str]
    checks: list[Check]

    def __str__(self) -> str:
        lines = [f"Tested:  {self.sides[0]}", f"Against: {self.sides[1]}", ""]
        lines.append(f"{'':24}{'difference':>11}{'tested':>10}{'against':>10}")
        for check in self.checks:
            speeds = "".join(f"{speed:10,.{0 if speed >= 100 else 1}f}" for speed in check.speeds)
            verdict = "ok" if check.passed else "FAILED"
            lines.append(
                f"{check.name:17}{verdict:7}{check.difference:11.1e}{speeds}  {check.unit}"
            )
        return "\n".join(lines)


def selftest(quick: bool, device: torch.device) -> Report:
    """Train a model on synthetic weather on `device`, and compare its work with the CPU's.

    If the device is the CPU itself, the torch code that a GPU would run is compared with the C
    kernels.

    Args:
        quick: Use a tiny model, whose speeds mean nothing.
        device: What to test.
    """
    cpu = torch.device("cpu")
    layout = Layout(*((3, 4) if quick else (5, 8)), tasks.WESTERN_EUROPE)
    steps = 400 if quick else 2920

    def compare(name: str, tolerance: float, unit: str, work: Callable[..., Any]) -> Check:
        log.info("selftest: %s", name)
        with without_kernels(device.type == "cpu"):
            found, speed = work(device)
        expected, cpu_speed = work(cpu)
        pairs = zip(found, expected, strict=True)
        difference = np.max([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs])
        return Check(name, float(difference), tolerance, unit, (speed, cpu_speed))

    trainings = {
        "Step 1 training": tasks.debiasing(layout, Step1(), 2, steps, steps),
        "Step 2 training": tasks.generating(layout, Step2(), steps),
    }
    checks = [
        compare(name, _GRADIENTS, "steps a minute", partial(_train, task))
        for name, task in trainings.items()
    ]
    with tempfile.TemporaryDirectory(prefix="raywx-") as scratch, _quiet():
        log.info("selftest: training a model on synthetic weather")
        folder = Location.from_path(scratch)
        config = generation_case(folder, quick)
        fit_with_networks(config, _pool(device))
        checks.append(compare("apply", _FIELDS, "years an hour", partial(_apply, folder, config)))
        checks.append(compare("catalogue", _FIELDS, "years an hour", partial(_catalogue, config)))
    kernels = "the C kernels" if load_kernel("series") else "torch, for want of a C compiler"
    tested = f"{device}"
    if device.type == "cuda":
        tested += f", {torch.cuda.get_device_name(device)}"
    elif device.type == "cpu":
        tested = "no GPU, but the torch code that one would run, on the CPU"
    return Report((tested, f"{torch.get_num_threads()} CPU thread(s), with {kernels}"), checks)


def _pool(device: torch.device) -> WorkerPool:
    return cast(WorkerPool, LocalPool(device=device))


def _train(task: TrainingTask, device: torch.device) -> tuple[list[np.ndarray], float]:
    """The first step's gradient, and the steps a minute after it."""
    pool = _pool(device)
    coordinator, (actor,) = Coordinator(task, pool, Resources()), pool.actors()
    coordinator.load()
    # With the last layer at its initial zero, every other gradient would be zero too.
    head = actor.inner.shard.state.weights["head.weight"]
    head.copy_(0.05 * torch.randn(head.shape, generator=torch.Generator().manual_seed(0)))
    coordinator.gradient(0)
    gradient = np.concatenate([part.ravel() for part in actor.inner.gradient_term().values()])
    coordinator.update(0)
    began = time.perf_counter()
    for step in range(1, _STEPS + 1):
        coordinator.gradient(step)
        coordinator.update(step)
    return [gradient], 60 * _STEPS / (time.perf_counter() - began)


def _apply(
    folder: Location, config: Config, device: torch.device
) -> tuple[list[np.ndarray], float]:
    """A year's fields, and the years an hour once the model is set up."""
    model, source = Model(config.run_dir, device=str(device)), (folder / "test.zarr").url
    model.downscale(xr.open_zarr(source, chunks=None, consolidated=False).isel(time=slice(64)))
    output, began = folder / "fields.zarr", time.perf_counter()
    model.apply(source, output.url)
    speed = 3600 / (time.perf_counter() - began)
    fields = xr.load_dataset(output.url, engine="zarr")
    output.remove()
    return [values.values for values in fields.data_vars.values()], speed


def _catalogue(config: Config, device: torch.device) -> tuple[list[np.ndarray], float]:
    """The annual maxima and the years' summed severities, and the years an hour."""
    pool = _pool(device)
    # A first catalogue sets the model up, which a long job does only once.
    for realisations in (1, _REALISATIONS):
        stage = catalogue_stage(config, pool, realisations)
        began = time.perf_counter()
        stage.run(pool)
    speed = 3600 * _REALISATIONS / (time.perf_counter() - began)
    catalogue = open_catalogue(stage.job.root.url)
    found = [
        catalogue.annual_maxima[config.catalogue.variable].values,
        catalogue.years["total_severity"].to_numpy(),
    ]
    return found, speed


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide the stages' messages. They would warn that so short a training extrapolates."""

    def own(record: logging.LogRecord) -> bool:
        return str(record.msg).startswith("selftest")

    log.addFilter(own)
    try:
        with warnings.catch_warnings(action="ignore", category=RaywxWarning):
            yield
    finally:
        log.removeFilter(own)


@contextmanager
def without_kernels(wanted: bool = True) -> Iterator[None]:
    """Have the CPU run the torch code that a GPU runs."""
    before = os.environ.get("RAYWX_NO_COMPILE", "")
    os.environ["RAYWX_NO_COMPILE"] = "1" if wanted else before
    try:
        yield
    finally:
        os.environ["RAYWX_NO_COMPILE"] = before
