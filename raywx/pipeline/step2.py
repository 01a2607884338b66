"""Step 2: for each fine level in turn, fit the ridge regression, the networks and the noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from raywx.data.split import spread
from raywx.execution.pool import WorkerPool
from raywx.inference import parts
from raywx.inference.parts import arrays_file, read_fitted, write_fitted
from raywx.models.arrays import join
from raywx.models.downscale.downscaler import FineLevel, Standardizer
from raywx.models.downscale.ridge import fit_ridge
from raywx.pipeline.generator import SCRATCH, generator_task
from raywx.pipeline.plan import Plan
from raywx.store.history import History
from raywx.store.storage import Location
from raywx.store.wavelets import WaveletStore, center_chunks
from raywx.training.coordinator import Watcher, is_finished, train
from raywx.training.tasks import DownscaleTask, Levels

_NOISE_VALUES, _NOISE_STEPS = 2**24, (256, 8192)  # the sample that the noise is fitted on


def step2(plan: Plan, pool: WorkerPool, folder: Location, watcher: Watcher | None = None) -> None:
    """Train Step 2, or resume it.

    Args:
        plan: The run's config and inputs. A generative Step 2 needs its Step 1 finished.
        pool: The workers.
        folder: Where the fitted parts and the scratch stores go.
        watcher: Called with a level's history after each validation.
    """
    if not (folder / "done").exists():
        fit = _fit_generator if plan.config.step2.generative else _fit_regression
        fit(plan, pool, folder, watcher)
        (folder / "done").write(b"")
    # This also runs on a resume, since a job may be killed before it has removed them all.
    for level in plan.layout.fine_levels:
        for name in ("ridge.zarr", "predictions.zarr", SCRATCH):
            (parts.level_folder(folder, level) / name).remove()


def _fit_generator(plan: Plan, pool: WorkerPool, folder: Location, watcher: Watcher | None) -> None:
    units = _standardizer(plan, pool, folder)
    for level in plan.layout.fine_levels:
        files = parts.level_folder(folder, level)
        if not is_finished(files, f"step 2, level {level}", plan.config.step2):
            task = generator_task(plan, pool, folder, units, level)
            train(task, pool, plan.config.resources, files, watcher)
        (files / SCRATCH).remove()


def _fit_regression(
    plan: Plan, pool: WorkerPool, folder: Location, watcher: Watcher | None
) -> None:
    config = plan.config
    predicted: dict[int, WaveletStore | None] = {}
    for level in plan.layout.fine_levels:
        files = parts.level_folder(folder, level)
        task = _task(plan, pool, folder, level, predicted)
        predicted[level] = task.levels.predicted[level]
        if watcher or not is_finished(files, task.name, config.step2):
            train(task, pool, config.resources, files, watcher)
        needed = config.step2.noise or (config.step2.sequential and level < config.fine_level)
        if needed and History.read(files / "training.json").best_step:
            predicted[level] = store = _store(plan, files, level, "predictions")
            if not store.is_complete():
                work = partial(_predict, task, files, store)
                pool.map(f"{task.name}, predictions", work, center_chunks(store.centers))
                store.publish()
        if config.step2.noise and not arrays_file(files, "noise").exists():
            work = partial(_fit_noise, plan, replace(task.levels, predicted=dict(predicted)), files)
            pool.map(f"{task.name}, noise", work, [level])
    if not plan.layout.fine_levels:
        _standardizer(plan, pool, folder)


def _task(
    plan: Plan,
    pool: WorkerPool,
    folder: Location,
    level: int,
    predicted: dict[int, WaveletStore | None],
) -> DownscaleTask:
    """What the shards train on at one level, given the predictions of the coarser levels."""
    config, files, name = plan.config, parts.level_folder(folder, level), f"step 2, level {level}"
    above = dict(predicted) if config.step2.sequential else {}
    levels = Levels(plan.layout, plan.reference.store, _standardizer(plan, pool, folder), above)
    ridge = _store(plan, files, level, "ridge") if config.step2.closed_form else None
    if ridge and not ridge.is_complete():
        work = partial(_fit_ridge, levels, FineLevel(plan.layout, level), ridge)
        weights = pool.map(f"{name}, ridge regression", work, center_chunks(ridge.centers))
        arrays_file(files, "ridge").write_arrays({"weights": np.concatenate(weights)})
        ridge.publish()
    spec = parts.downscale_spec(plan.layout, len(config.variables), config.step2, level)
    levels = replace(levels, predicted=above | {level: ridge})
    return DownscaleTask(spec, config.seed, [plan.reference], name, plan.reference, levels)


def _store(plan: Plan, files: Location, level: int, name: str) -> WaveletStore:
    """One level's standardised predictions for the reference's times."""
    times, centers = plan.reference.times, len(plan.layout.patches[level])
    variables, whole = tuple(plan.config.variables), ((0, len(times)),)
    return WaveletStore(
        files / f"{name}.zarr", times, centers, variables, whole, by_centers=True
    ).as_stored()


def _standardizer(plan: Plan, pool: WorkerPool, folder: Location) -> Standardizer:
    if not arrays_file(folder, "units").exists():
        found = pool.map(
            None, partial(_measure, plan.reference.store), center_chunks(len(plan.layout))
        )
        write_fitted(folder, "units", join(found))
    return read_fitted(Standardizer, folder, "units")


def _measure(store: WaveletStore, centers: slice, device: torch.device) -> Standardizer:
    return Standardizer.from_samples(store.read(centers))


def _fit_ridge(
    levels: Levels, fine: FineLevel, store: WaveletStore, chunk: slice, device: torch.device
) -> np.ndarray:
    cones = fine.cones[chunk]
    loaded, first = np.unique(cones), fine.layout.span(fine.level).start
    target = levels.truth(np.arange(first + chunk.start, first + chunk.stop))
    weights, predictions = fit_ridge(target, levels.read(loaded), loaded, cones, store.times)
    store.write_centers(chunk, predictions)
    return weights


def _predict(
    task: DownscaleTask, files: Location, store: WaveletStore, chunk: slice, device: torch.device
) -> None:
    spec = task.spec
    centers = spec.layout.span(spec.levels.start).start + np.arange(chunk.start, chunk.stop)
    predictions = task.levels.read(centers)
    owned = slice(*map(int, np.searchsorted(spec.centers, [centers[0], centers[-1] + 1])))
    if owned.start < owned.stop and (networks := parts.read_networks(files, spec, owned)):
        loaded = spec.needs(owned)
        increments = networks.increments(task.levels.read(loaded), loaded, store.times, device)
        predictions[spec.centers[owned] - centers[0]] += increments
    store.write_centers(chunk, predictions)


def _fit_noise(
    plan: Plan, levels: Levels, files: Location, level: int, device: torch.device
) -> None:
    """Fit a level's noise on the validation times, or on all times if those are too few.

    The ridge's predictions are held out at all times; the networks' only at the validation ones.
    """
    layout, roles = plan.layout, plan.reference.roles
    wanted = int(np.clip(_NOISE_VALUES // len(layout.patches[level]), *_NOISE_STEPS))
    mask = roles.validation if roles.validation.sum() >= wanted / 2 else roles.both
    pieces = spread(roles.times, mask, 128, wanted)

    def sample(read: Callable[..., np.ndarray], span: slice) -> np.ndarray:
        centers = np.arange(span.start, span.stop)
        return np.concatenate([read(centers, *piece) for piece in pieces], axis=-1)

    prediction = sample(levels.read, layout.span(level))
    residual, above = sample(levels.truth, layout.span(level)) - prediction, None
    if plan.config.step2.sequential and level - 1 in layout.fine_levels:
        span = layout.span(level - 1)
        above = sample(levels.truth, span) - sample(levels.read, span)
    coarse = sample(levels.truth, slice(0, len(layout.coarse)))
    times = roles.times[np.concatenate([np.arange(*piece) for piece in pieces])]
    fine = FineLevel(layout, level)
    write_fitted(
        files, "noise", fine.fit_noise(levels.units, coarse, prediction, residual, above, times)
    )
