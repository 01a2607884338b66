"""Step 1: fit the linear correction for every coarse center, then train the region's networks."""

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
from raywx.models.debias.shrinkage import NEIGHBORHOOD, CorrectionEstimate, on_grids
from raywx.models.downscale.downscaler import Standardizer
from raywx.pipeline.plan import Plan
from raywx.store.history import History
from raywx.store.wavelets import center_chunks
from raywx.training.coordinator import is_finished, train
from raywx.training.tasks import DebiasTask, Member, by_chunk

# The stored names of the linear correction, before and after `_restore_moments`.
_UNADJUSTED, _FINAL = "bare-start", "start"


def step1(plan: Plan, pool: WorkerPool) -> None:
    """Train the debiasing model. A phase whose result is already stored is skipped.

    1. Fit the model's linear correction on the training and validation times, with shrinkage.
    2. Fit a second linear correction on the training times alone, and train the networks on its
       output. Validation then scores times that no part of the model has seen.
    3. Adjust the first correction, so that the networks change no center's mean or variance.
    4. Mark the step as done, and remove the unadjusted correction.

    Args:
        plan: The config with its prepared inputs.
        pool: The workers, which do the fitting and the training.

    Raises:
        InputError: A variable is constant in time.
        TrainingError: The loss is not finite.
    """
    folder = plan.folder("step1")
    if not (folder / "done").exists():
        if not arrays_file(folder, _UNADJUSTED).exists():
            write_fitted(folder, _UNADJUSTED, _fit_linear_correction(plan, pool))
        if not is_finished(folder, "step 1", plan.config.step1):
            train(debias_task(plan, pool), pool, plan.config.resources, folder)
        unadjusted = read_fitted(LinearCorrection, folder, _UNADJUSTED)
        write_fitted(folder, _FINAL, _restore_moments(plan, pool, unadjusted))
        (folder / "done").write(b"")
    if arrays_file(folder, _UNADJUSTED).exists():
        arrays_file(folder, _UNADJUSTED).remove()


def debias_task(plan: Plan, pool: WorkerPool) -> DebiasTask:
    """Return the shards' task, with a linear correction fitted on the training times alone."""
    config = plan.config
    spec = debias_spec(plan.layout, len(config.variables), config.step1)
    loaded_centers = spec.needs(slice(0, len(spec.centers)))
    fits = pool.map(
        None,
        partial(_fit_on_train_split, plan),
        [loaded_centers[part] for part in by_chunk(loaded_centers)],
    )
    correction, standardizer = join([fit[0] for fit in fits]), join([fit[1] for fit in fits])
    return DebiasTask(
        spec,
        config.seed,
        plan.gcm,
        "step 1",
        plan.reference,
        loaded_centers,
        correction,
        standardizer,
        _trend_half_width(plan),
    )


def _trend_half_width(plan: Plan) -> int:
    settings = plan.config.step1
    return (
        trend_half_width(settings.trend_days, plan.reference.times.step)
        if settings.closed_form
        else 0
    )


def _fit_linear_correction(plan: Plan, pool: WorkerPool) -> LinearCorrection:
    """Fit the model's correction for every coarse center, on training and validation times."""
    layout = plan.layout.coarse
    chunks = center_chunks(len(layout))
    if not plan.config.step1.closed_form:
        fits = pool.map(None, partial(_fit_on_train_split, plan), chunks)
        return join([correction for correction, _ in fits])
    estimate = join(pool.map("step 1, linear correction", partial(_fit_final, plan), chunks))
    _refuse_constant(plan, estimate.fit)
    return estimate.shrunk(
        on_grids([(p.shape, NEIGHBORHOOD, p.wraps) for p in layout.patches.values()])
    )


def _fit_final(plan: Plan, centers: slice, device: torch.device) -> CorrectionEstimate:
    def series(member: Member, all_times_known: bool) -> Series:
        return Series(
            member.store.read(centers),
            member.times,
            member.roles.both,
            member.roles.both | all_times_known,
        )

    gcm, reference = [series(member, True) for member in plan.gcm], series(plan.reference, False)
    correction = LinearCorrection.fit(
        gcm, reference, plan.config.step1.harmonics, _trend_half_width(plan)
    )
    return CorrectionEstimate.from_fit(correction, gcm, reference)


def _fit_on_train_split(
    plan: Plan, centers: np.ndarray | slice, device: torch.device
) -> tuple[LinearCorrection, Standardizer]:
    settings, roles = plan.config.step1, plan.reference.roles
    truth = Series(plan.reference.store.read(centers), roles.times, roles.train, roles.train)
    standardizer = Standardizer.from_samples(truth.values[..., roles.train])
    if not settings.closed_form:
        return LinearCorrection.plain(truth), standardizer
    gcm = [
        Series(m.store.read(centers), m.times, m.roles.train, ~m.roles.validation)
        for m in plan.gcm
        if m.roles.train.any()
    ]
    correction = LinearCorrection.fit(gcm, truth, settings.harmonics, _trend_half_width(plan))
    return correction, standardizer


def _restore_moments(
    plan: Plan, pool: WorkerPool, correction: LinearCorrection
) -> LinearCorrection:
    """Rescale the output to the mean and variance that the linear correction alone gives.

    Those were estimated from more data, and with shrinkage. A squared error between noisy spectra
    also favours too little variance: 2% to 9% of the scale on the SPEEDY pair.
    """
    config = plan.config
    if (
        not config.step1.closed_form
        or not History.read(plan.folder("step1") / "training.json").best_step
    ):
        return correction
    centers = debias_spec(plan.layout, len(config.variables), config.step1).centers
    parts = [slice(int(part[0]), int(part[-1]) + 1) for part in by_chunk(centers)]
    found = pool.map(None, partial(_moment_changes, plan, correction), parts)
    offset, factor = np.concatenate(found, axis=1)
    mean, log_scale = correction.reference.mean.copy(), correction.reference.log_scale.copy()
    log_scale[centers, :, 0] -= np.log(factor)
    mean[centers, :, 0] -= offset * np.exp(log_scale[centers, :, 0])
    return replace(correction, reference=Climatology(mean, log_scale))


def _moment_changes(
    plan: Plan, correction: LinearCorrection, owned: slice, device: torch.device
) -> np.ndarray:
    """Return (2, center, variable): what the networks add to the mean, and multiply the std by."""
    config = plan.config
    spec = debias_spec(plan.layout, len(config.variables), config.step1)
    networks, loaded_centers = read_networks(plan.folder("step1"), spec, owned), spec.needs(owned)
    assert networks
    correction, half_width = select(correction, loaded_centers), _trend_half_width(plan)
    rows, linear, full = np.searchsorted(loaded_centers, spec.centers[owned]), [], []
    for member in plan.gcm:
        z, _ = correction.standardise(member.store.read(loaded_centers), member.times, half_width)
        increments = networks.increments(z, loaded_centers, member.times, device)
        linear.append(z[rows][..., member.roles.both])
        full.append(linear[-1] + increments[..., member.roles.both])
    before, after = np.concatenate(linear, axis=-1), np.concatenate(full, axis=-1)
    return np.stack([(after - before).mean(-1), (after.std(-1) + 1e-6) / (before.std(-1) + 1e-6)])


def _refuse_constant(plan: Plan, correction: LinearCorrection) -> None:
    """Reject constant variables: rescaling them would amplify rounding noise."""
    sides = (plan.inputs.gcm[0], correction.gcm), (plan.inputs.reference, correction.reference)
    for reader, climatology in sides:
        scale, size = np.exp(climatology.log_scale[..., 0]), np.abs(climatology.mean[..., 0])
        for name, varies in zip(
            plan.config.variables, scale.max(0) > 1e-6 * size.max(0) + 1e-25, strict=True
        ):
            if not varies:
                raise InputError(
                    f"{reader.name}: {name} does not vary in time; drop it from `variables`"
                )
