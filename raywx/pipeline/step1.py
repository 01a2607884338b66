"""Step 1: fit the closed-form start for every coarse center, then train the region's networks."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from raywx.errors import InputError
from raywx.execution.pool import WorkerPool
from raywx.inference.parts import (
    arrays_file,
    debias_spec,
    read_fitted,
    read_networks,
    write_fitted,
)
from raywx.models.arrays import join, select
from raywx.models.climatology import Climatology, trend_half_width
from raywx.models.debias.linear import LinearCorrection, Series
from raywx.models.debias.shrinkage import NEIGHBORHOOD, Estimate, on_grids
from raywx.models.downscale.downscaler import Standardizer
from raywx.pipeline.plan import Plan
from raywx.store.history import History
from raywx.store.wavelets import center_chunks
from raywx.training.coordinator import settled, train
from raywx.training.tasks import DebiasTask, Member, by_chunk


def step1(plan: Plan, pool: WorkerPool) -> None:
    folder = plan.folder("step1")
    if (folder / "done").exists():
        return
    if not arrays_file(folder, "bare-start").exists():
        write_fitted(folder, "bare-start", _final_start(plan, pool))
    if not settled(folder, "step 1", plan.config.step1):
        train(problem(plan, pool), pool, plan.config.resources, folder)
    write_fitted(
        folder,
        "start",
        _restore_moments(plan, pool, read_fitted(LinearCorrection, folder, "bare-start")),
    )
    (folder / "done").write(b"")
    arrays_file(folder, "bare-start").remove()


def problem(plan: Plan, pool: WorkerPool) -> DebiasTask:
    """What the shards train on. Its start is a second fit, blind to the validation times."""
    config = plan.config
    spec = debias_spec(plan.layout, len(config.variables), config.step1)
    held = spec.needs(slice(0, len(spec.centers)))
    fits = pool.map(
        None, partial(_fit_on_train_split, plan), [held[part] for part in by_chunk(held)]
    )
    start, units = join([fit[0] for fit in fits]), join([fit[1] for fit in fits])
    return DebiasTask(
        spec, config.seed, plan.gcm, "step 1", plan.reference, held, start, units, _reach(plan)
    )


def _reach(plan: Plan) -> int:
    settings = plan.config.step1
    return (
        trend_half_width(settings.trend_days, plan.reference.times.step)
        if settings.closed_form
        else 0
    )


def _final_start(plan: Plan, pool: WorkerPool) -> LinearCorrection:
    """The model's start, for every coarse center. It learns from the validation times too."""
    layout = plan.layout.coarse
    chunks = center_chunks(len(layout))
    if not plan.config.step1.closed_form:
        return join(
            [start for start, _ in pool.map(None, partial(_fit_on_train_split, plan), chunks)]
        )
    estimate = join(pool.map("step 1, closed-form start", partial(_fit_final, plan), chunks))
    _refuse_constant(plan, estimate.start)
    return estimate.restrained(
        on_grids([(p.shape, NEIGHBORHOOD, True) for p in layout.patches.values()])
    )


def _fit_final(plan: Plan, centers: slice, device: torch.device) -> Estimate:
    def series(member: Member, whole_year: bool) -> Series:
        return Series(
            member.store.read(centers),
            member.times,
            member.roles.both,
            member.roles.both | whole_year,
        )

    gcm, reference = [series(member, True) for member in plan.gcm], series(plan.reference, False)
    start = LinearCorrection.fit(gcm, reference, plan.config.step1.harmonics, _reach(plan))
    return Estimate.from_fit(start, gcm, reference)


def _fit_on_train_split(
    plan: Plan, centers: np.ndarray | slice, device: torch.device
) -> tuple[LinearCorrection, Standardizer]:
    settings, roles = plan.config.step1, plan.reference.roles
    truth = Series(plan.reference.store.read(centers), roles.times, roles.train, roles.train)
    units = Standardizer.from_samples(truth.values[..., roles.train])
    if not settings.closed_form:
        return LinearCorrection.plain(truth), units
    gcm = [
        Series(m.store.read(centers), m.times, m.roles.train, ~m.roles.validation)
        for m in plan.gcm
        if m.roles.train.any()
    ]
    return LinearCorrection.fit(gcm, truth, settings.harmonics, _reach(plan)), units


def _restore_moments(plan: Plan, pool: WorkerPool, start: LinearCorrection) -> LinearCorrection:
    """Take back what the networks add to each center's mean and variance.

    The start has estimated those from more data, and with restraint. A squared error between
    noisy spectra also favours too little variance: 2% to 9% of the scale on the SPEEDY pair.
    """
    config = plan.config
    if (
        not config.step1.closed_form
        or not History.read(plan.folder("step1") / "training.json").best_step
    ):
        return start
    centers = debias_spec(plan.layout, len(config.variables), config.step1).centers
    parts = [slice(int(part[0]), int(part[-1]) + 1) for part in by_chunk(centers)]
    found = pool.map(None, partial(_drift, plan, start), parts)
    offset, factor = np.concatenate(found, axis=1)
    mean, log_scale = start.reference.mean.copy(), start.reference.log_scale.copy()
    log_scale[centers, :, 0] -= np.log(factor)
    mean[centers, :, 0] -= offset * np.exp(log_scale[centers, :, 0])
    return replace(start, reference=Climatology(mean, log_scale))


def _drift(plan: Plan, start: LinearCorrection, own: slice, device: torch.device) -> np.ndarray:
    """(2, center, variable): the mean increment, and the factor on the standard deviation."""
    config = plan.config
    spec = debias_spec(plan.layout, len(config.variables), config.step1)
    networks, held = read_networks(plan.folder("step1"), spec, own), spec.needs(own)
    assert networks
    before, after = [], []
    for member in plan.gcm:
        z, _ = select(start, held).standardise(member.store.read(held), member.times, _reach(plan))
        before.append(z[np.searchsorted(held, spec.centers[own])][..., member.roles.both])
        after.append(
            before[-1] + networks.increments(z, held, member.times, device)[..., member.roles.both]
        )
    bare, whole = np.concatenate(before, axis=-1), np.concatenate(after, axis=-1)
    return np.stack([(whole - bare).mean(-1), (whole.std(-1) + 1e-6) / (bare.std(-1) + 1e-6)])


def _refuse_constant(plan: Plan, start: LinearCorrection) -> None:
    """Scaling rounding errors up to the reference's variance would pass for weather."""
    sides = (plan.inputs.gcm[0], start.gcm), (plan.inputs.reference, start.reference)
    for record, climatology in sides:
        scale, size = np.exp(climatology.log_scale[..., 0]), np.abs(climatology.mean[..., 0])
        for name, varies in zip(
            plan.config.variables, scale.max(0) > 1e-6 * size.max(0) + 1e-25, strict=True
        ):
            if not varies:
                raise InputError(
                    f"{record.name}: {name} does not vary in time; drop it from `variables`"
                )
