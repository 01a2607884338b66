"""Step 1: fit the closed-form start for every coarse center, then train the region's networks."""

from functools import partial

import numpy as np
import torch

from raywx.data.storage import Location
from raywx.data.wavelets import center_chunks
from raywx.errors import InputError
from raywx.inference.parts import debias_wiring, part_file, read_part, write_part
from raywx.models.arrays import join
from raywx.models.climatology import trend_reach
from raywx.models.downscaler import Units
from raywx.models.start import Series, Start
from raywx.pipeline.plan import Plan
from raywx.training.coordinator import Watcher, train
from raywx.training.problems import Debiasing
from raywx.training.team import Team


def step1(plan: Plan, team: Team, folder: Location, watcher: Watcher | None = None) -> None:
    if not (folder / "done").exists():
        train(problem(plan, team, folder), team, plan.config.resources, folder, watcher)
        (folder / "done").write(b"")


def problem(plan: Plan, team: Team, folder: Location) -> Debiasing:
    """What the shards train on, with the start fitted if it is not yet."""
    config = plan.config
    if not part_file(folder, "start").exists():
        fits = team.map(
            "step 1, closed-form start", partial(_fit, plan), center_chunks(len(plan.layout.coarse))
        )
        held_out, final, units = (join(part) for part in zip(*fits, strict=True))
        _refuse_constant(plan, final)
        write_part(folder, "training-start", held_out)
        write_part(folder, "units", units)
        write_part(folder, "start", final)
    wiring = debias_wiring(plan.layout, len(config.variables), config.step1)
    start, units = read_part(Start, folder, "training-start"), read_part(Units, folder, "units")
    return Debiasing(
        "step 1", wiring, config.seed, plan.gcm, plan.reference, start, _reach(plan), units
    )


def _reach(plan: Plan) -> int:
    settings = plan.config.step1
    return (
        trend_reach(settings.trend_days, plan.reference.times.step) if settings.closed_form else 0
    )


def _fit(plan: Plan, centers: slice, device: torch.device) -> tuple[Start, Start, Units]:
    """Two starts: one blind to the validation times, to train on, and the model's, which uses them."""
    settings, reference = plan.config.step1, plan.reference
    truth, roles = reference.store.read(centers), reference.roles
    units = Units.of(truth[..., roles.train])
    if not settings.closed_form:
        plain = Start.plain(Series(truth, roles.times, roles.train, roles.train))
        return plain, plain, units
    members = [(member.store.read(centers), member.roles) for member in plan.gcm]
    blind = Start.fit(
        [Series(v, r.times, r.train, ~r.validation) for v, r in members if r.train.any()],
        Series(truth, roles.times, roles.train, roles.train),
        *(settings.harmonics, _reach(plan)),
    )
    final = Start.fit(
        [Series(v, r.times, r.both, np.ones_like(r.both)) for v, r in members],
        Series(truth, roles.times, roles.both, roles.both),
        *(settings.harmonics, _reach(plan)),
    )
    return blind, final, units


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
