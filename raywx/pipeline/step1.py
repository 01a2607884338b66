"""Step 1: fit the closed-form start for every coarse center, then train the region's networks."""

from functools import partial

import numpy as np
import torch

from raywx.data.wavelets import center_chunks
from raywx.errors import InputError
from raywx.inference.parts import debias_wiring, part_file, write_part
from raywx.models.arrays import join
from raywx.models.climatology import trend_reach
from raywx.models.downscaler import Units
from raywx.models.restraint import NEIGHBORHOOD, Estimate, on_grids
from raywx.models.start import Series, Start
from raywx.pipeline.plan import Plan
from raywx.training.coordinator import settled, train
from raywx.training.problems import Debiasing, Member, by_chunk
from raywx.training.team import Team


def step1(plan: Plan, team: Team) -> None:
    folder = plan.folder("step1")
    if (folder / "done").exists():
        return
    if not part_file(folder, "start").exists():
        write_part(folder, "start", _final_start(plan, team))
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


def _final_start(plan: Plan, team: Team) -> Start:
    """The model's start, for every coarse center. It learns from the validation times too."""
    layout = plan.layout.coarse
    chunks = center_chunks(len(layout))
    if not plan.config.step1.closed_form:
        return join([start for start, _ in team.map(None, partial(_fit_blind, plan), chunks)])
    estimate = join(team.map("step 1, closed-form start", partial(_fit_final, plan), chunks))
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
    start = Start.fit(gcm, reference, plan.config.step1.harmonics, _reach(plan))
    return Estimate.of(start, gcm, reference)


def _fit_blind(
    plan: Plan, centers: np.ndarray | slice, device: torch.device
) -> tuple[Start, Units]:
    settings, roles = plan.config.step1, plan.reference.roles
    truth = Series(plan.reference.store.read(centers), roles.times, roles.train, roles.train)
    units = Units.of(truth.values[..., roles.train])
    if not settings.closed_form:
        return Start.plain(truth), units
    gcm = [
        Series(m.store.read(centers), m.times, m.roles.train, ~m.roles.validation)
        for m in plan.gcm
        if m.roles.train.any()
    ]
    return Start.fit(gcm, truth, settings.harmonics, _reach(plan)), units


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
