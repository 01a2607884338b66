"""Check: everything that can be known of a run before any cluster is paid for."""

import warnings
from contextlib import suppress

from raywx.cli.init import describe_grid
from raywx.config.catalogue import Catalogue
from raywx.config.schema import Config
from raywx.data.plausibility import ValueScreen, sample
from raywx.data.reader import MemberReader
from raywx.data.reader.survey import WINDS
from raywx.data.split import Seasons
from raywx.data.times import DAY, duration_label
from raywx.errors import RaywxError, RaywxWarning
from raywx.pipeline.catalogue.estimate import describe_catalogue
from raywx.pipeline.catalogue.stage import CatalogueStage
from raywx.pipeline.estimate import needs, objects, refuse_too_large, scratch, size, storage
from raywx.pipeline.plan import Plan
from raywx.pipeline.values import judge_inputs
from raywx.progress import progress
from raywx.tuning import search_space

_QUICK_VALUES = 4e8  # about ten seconds of reading from a local disk


def check(config: Config, deep: bool) -> str:
    """Open and check a run's inputs, and estimate its memory and storage.

    Args:
        config: The run's config.
        deep: Whether to read every field, and not only a sample of a large input.

    Returns:
        The summary to print.

    Raises:
        RaywxError: If the config or an input is unusable.
    """
    plan = Plan.from_config(config)
    inputs, layout, trainings = plan.inputs, plan.layout, needs(plan)
    search_space.trials(config)
    refuse_too_large(plan, trainings)
    read, total = _read_fields(plan, deep)

    lines = [f"Inputs, at a step of {duration_label(inputs.reference.times.step)}"]
    roles = ["gcm train" if roles.train.any() else "gcm validation" for roles in inputs.gcm_roles]
    roles += ["gcm test"] * len(inputs.gcm_test) + ["reference train", "reference test"]
    lines += [f"  {role:<16}{_describe(r)}" for role, r in zip(roles, inputs.records, strict=False)]
    lines += _matching(inputs.reference, inputs.gcm[0])
    lines += _places(plan)
    lines += [
        "Centers",
        f"  {len(layout.coarse):,} in levels 1 to {layout.coarse_level}, "
        f"and {len(layout) - len(layout.coarse):,} in finer ones",
        f"  output grid: {_output_grid(plan)}",
        "Memory, estimated",
        *(
            f"  {n.name}: {n.centers:,} centers with networks; "
            f"{size(n.memory)} in each of {n.shards} shard(s)"
            for n in trainings
        ),
        "Storage, estimated",
        *(f"  {name}: {size(count)}" for name, count in storage(plan, trainings).items()),
        f"  scratch, removed at the end: {size(scratch(plan))}",
        "Files or S3 objects, estimated",
        *(f"  {name}: {count:,}" for name, count in objects(plan).items()),
    ]
    if config.catalogue != Catalogue():
        lines += describe_catalogue(CatalogueStage.from_plan(plan))
    else:
        # Nobody has asked for a catalogue yet, so it is no fault if the defaults cannot make one.
        with suppress(RaywxError), warnings.catch_warnings(action="ignore"):
            lines += describe_catalogue(CatalogueStage.from_plan(plan))
    if (share := Seasons.from_times(inputs.reference.times).share) < 1:
        lines.append(
            f"Note: the reference covers {share:.0%} of the year. Other seasons are extrapolated."
        )
    if read < total:
        lines.append(
            f"Note: {read:,} of {total:,} times were read to check their values; --deep reads all."
        )
    return "\n".join([*lines, "The config and its inputs are usable."])


def _describe(reader: MemberReader) -> str:
    times, levels = reader.times, sorted(set(reader.conventions.found_at.values()))
    gaps = len(times.unbroken()) - 1
    span = f"{len(times):,} times from {times.label(0)} to {times.label(len(times) - 1)}"
    facts = [span, times.calendar, f"{gaps} gap(s)" if gaps else ""]
    facts += [describe_grid(reader), *(f"at {level}" for level in levels)]
    facts += [f"{v} as {cell}" for v, cell in reader.conventions.cells.items() if cell.method]
    return f"{reader.name}\n{'':18}{', '.join(filter(None, facts))}"


def _places(plan: Plan) -> list[str]:
    """What a regional run covers, and the variables' bounds."""
    manifest, lines = plan.manifest(), []
    if manifest.domain:
        lines.append(f"  The run is regional: both have data in {plan.region}.")
        if manifest.winds and not manifest.domain.from_winds:
            lines.append(
                "  A box of vorticity and divergence gives the wind only in part, and worst near "
                "its edges. Give u and v if you have them."
            )
    for name, bound in manifest.bounds.items():
        ends = (("at least", bound.low), ("at most", bound.high))
        limits = " and ".join(f"{words} {end:g}" for words, end in ends if end is not None)
        rain = ", with dry days, and changes by a factor" if bound.rain else ""
        lines.append(f"  {name} is {limits} {manifest.units[name]}{rain}.")
    return lines + [f"  {' <= '.join(group)} is kept." for group in manifest.ordered]


def _output_grid(plan: Plan) -> str:
    manifest = plan.manifest()
    (rows, columns), valid = manifest.sites.cells.shape, int(manifest.valid.any(1).sum())
    kind = (
        "cells of the reference" if manifest.on_reference else f"at {manifest.resolution:g} degrees"
    )
    return f"{rows} x {columns} {kind}" + (
        f", {valid:,} with data" if valid < manifest.points else ""
    )


def _matching(reference: MemberReader, gcm: MemberReader) -> list[str]:
    """A line for each variable that is reduced from a finer reference, or thinned in doubt."""
    lines = []
    was_finer = reference.times.step == DAY and bool(
        reference.reductions or reference.conventions.day_lead is None
    )
    for variable, cell in reference.conventions.cells.items():
        reduction = reference.reductions.get(variable) or reference.reductions.get(WINDS[0])
        if reduction and (reduction.count, reduction.factor) != (1, 1):
            lines.append(
                f"  The reference's {variable} is reduced to the GCM's {cell}, from "
                f"{reduction.count} field(s) each. Incomplete intervals are left out."
            )
        elif was_finer and not gcm.conventions.cells[variable].method:
            lines.append(
                f"  The GCM's {variable} has no cell_methods, so the reference is thinned to "
                "snapshots at its hour. For daily means, give it cell_methods 'time: mean'."
            )
    return lines


def _read_fields(plan: Plan, deep: bool) -> tuple[int, int]:
    """Read fields and judge their values. Gives the number of times read, and of all times."""
    records = plan.inputs.records
    values = sum(r.points * len(r.times) * r.fields_per_time for r in records)
    parts = [sample(reader, 1 if deep else _QUICK_VALUES / values) for reader in records]
    read, summaries = 0, {}
    with progress("check", sum(len(part.times) for part in parts)) as advance:
        for reader, part in zip(records, parts, strict=True):
            screen = ValueScreen(reader, plan.config.coarse_level)
            for count in screen.read(part):
                read += count
                advance(read, "")
            summaries[reader] = screen.summary
    for text in judge_inputs(plan, summaries):
        warnings.warn(text, RaywxWarning, stacklevel=3)
    return read, sum(len(reader.times) for reader in records)
