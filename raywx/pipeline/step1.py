"""Step 1: fit the closed-form start for every coarse center, then train the region's networks."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from raywx.data.wavelets import center_chunks
from raywx.errors import InputError
from raywx.inference.parts import debias_wiring, part_file, write_part
from raywx.models.arrays import join
from raywx.models.climatology import trend_reach
from raywx.models.downscaler import Units
from raywx.models.start import Series, Start
from raywx.pipeline.plan import Plan
from raywx.training.coordinator import settled, train
from raywx.training.problems import Debiasing, by_chunk
from raywx.training.team import Team


def step1(plan: Plan, team: Team) -> None:
    folder = plan.folder("step1")
    if (folder / "done").exists():
        return
    if not part_file(folder, "start").exists():
        chunks = center_chunks(len(plan.layout.coarse))
        start = join(team.map("step 1, closed-form start", partial(_fit_final, plan), chunks))
        _refuse_constant(plan, start)
        write_part(folder, "start", start)
    if not settled(folder, "step 1", plan.config.step1):
        train(problem(plan, team), team, plan.config.resources, folder)
    (folder / "done").write(b"")


def problem(plan: Plan, team: Team) -> Debiasing:
    """What the shards train on. Its start is a second fit, blind to the validation times."""
    config = plan.config
    wiring = debias_wiring(plan.layout, len(config.variables), config.step1)
    held = wiring.needs(slice(0, len(wiring.centers)))
    fits = team.map(None, partial(_fit_blind, plan), [held[part] for part in by_chunk(held)])
    start, units = join([fit[0] for fit in fits]), join([fit[1] for fit in fits])
    return Debiasing(
        wiring, config.seed, plan.gcm, "step 1", plan.reference, held, start, units, _reach(plan)
    )


def _reach(plan: Plan) -> int:
    settings = plan.config.step1
    return (
        trend_reach(settings.trend_days, plan.reference.times.step) if settings.closed_form else 0
    )


def _fit_final(plan: Plan, centers: slice, device: torch.device) -> Start:
    """The model's start, which learns from the validation times too."""
    truth, roles = plan.reference.store.read(centers), plan.reference.roles
    members = (
        Series(m.store.read(centers), m.times, m.roles.both, np.ones_like(m.roles.both))
        for m in plan.gcm
    )
    return _fit(plan, members, Series(truth, roles.times, roles.both, roles.both))


def _fit_blind(plan: Plan, centers: np.ndarray, device: torch.device) -> tuple[Start, Units]:
    truth, roles = plan.reference.store.read(centers), plan.reference.roles
    members = (
        Series(m.store.read(centers), m.times, m.roles.train, ~m.roles.validation)
        for m in plan.gcm
        if m.roles.train.any()
    )
    start = _fit(plan, members, Series(truth, roles.times, roles.train, roles.train))
    return start, Units.of(truth[..., roles.train])


def _fit(plan: Plan, gcm: Iterable[Series], reference: Series) -> Start:
    settings = plan.config.step1
    if not settings.closed_form:
        # These are the networks' units, so they must be the same in training and afterwards.
        return Start.plain(replace(reference, compared=plan.reference.roles.train))
    return Start.fit(list(gcm), reference, settings.harmonics, _reach(plan))


def _refuse_constant(plan: Plan, start: Start) -> None:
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
