"""A config's data sets, opened and checked against each other before any work starts."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from raywx.config.schema import Config
from raywx.config.sources import Source
from raywx.data.bounds import Bound
from raywx.data.coverage import Overlap, for_run, require_reach, usual_maps
from raywx.data.known_bounds import bounds_of
from raywx.data.reader import MemberReader, match_reference, open_source, refuse_monthly
from raywx.data.reader.formats import FileFinder, list_files
from raywx.data.reader.quantities import RateError
from raywx.data.reader.units import canonical
from raywx.data.split import Seasons, SplitMasks, split_gcm, split_reference
from raywx.data.times import duration_label
from raywx.errors import InputError, RaywxWarning
from raywx.pipeline.extent import Extent, find_extent
from raywx.store.outputs import common_axis


@dataclass(frozen=True)
class Inputs:
    """The GCM's members and the reference, with the times on which each trains and validates."""

    gcm: list[MemberReader]  # the training members, then the validation ones
    gcm_roles: list[SplitMasks]
    gcm_test: list[MemberReader]
    reference: MemberReader  # its training and validation times
    reference_roles: SplitMasks
    reference_test: MemberReader | None
    extent: Extent
    bounds: dict[str, Bound]

    @property
    def records(self) -> list[MemberReader]:
        tests = [self.reference_test] if self.reference_test else []
        return [*self.gcm, *self.gcm_test, self.reference, *tests]


def open_inputs(config: Config, find_files: FileFinder = list_files) -> Inputs:
    """Open the GCM and the reference, match them in units and time, and split their times.

    Args:
        config: The run's config.
        find_files: Lists the files of a source.

    Raises:
        InputError: If a source is unusable, or does not fit the others.
    """
    reference, train, validation, test = _open_sources(config, find_files)
    first, aggregate = train[0], config.reference.aggregate
    for reader in [*train, *validation, *test]:
        _check_member(reader, first)
    train, validation, test = (
        [_on_days_of(first, reader, aggregate) for reader in readers]
        for readers in (train, validation, test)
    )
    first.conventions.check_levels(first.name, reference.conventions, "the reference", alike=False)
    _refuse_overlap({"train": train, "validation": validation, "test": test})
    if test:
        common_axis([reader.times for reader in test], [reader.name for reader in test])

    reference = match_reference(reference, first, aggregate)
    fitted, held_out, scored = (
        _within(reference, config, role) for role in ("train", "validation", "test")
    )
    # If the GCM covers only some seasons, the reference is restricted to those.
    used = (fitted | held_out) & Seasons.from_times(*(r.times for r in train)).cover(
        reference.times
    )
    known = reference.select(used)
    named = held_out[used] if config.reference.validation else None
    roles = split_reference(
        known.times,
        named,
        reference.name
        if used[fitted].all()
        else f"{reference.name}, in the seasons of {first.name}",
    )
    axes = [reader.times for reader in train], [reader.times for reader in validation]
    gcm_roles = split_gcm(
        *axes, roles, first.name + (" and the other members" if train[1:] else "")
    )
    overlap = Overlap.from_readers(first, known)
    extent = find_extent(config, overlap)
    bounds = bounds_of(reference, config.bounds, config.auto_bounds)
    if extent.domain:
        reference = replace(reference, usual=usual_maps(overlap.reference, extent.domain))
    (reference,), fitting, test = (
        [for_run(reader, extent.domain, bounds) for reader in readers]
        for readers in ([reference], [*train, *validation], test)
    )
    for reader in [reference.select(used | scored), *fitting, *test]:
        # The output's points were chosen by the masks of the reference and the first member.
        require_reach(reader, extent.sites, masks=reader in [*fitting[1:], *test])
    reference_test = reference.select(scored) if scored.any() else None
    known = reference.select(used)
    return Inputs(fitting, gcm_roles, test, known, roles, reference_test, extent, bounds)


def _open_sources(
    config: Config, find_files: FileFinder
) -> tuple[MemberReader, list[MemberReader], list[MemberReader], list[MemberReader]]:
    """The reference, and the GCM's training, validation and test members in its units."""
    rates: dict[str, str] = {}
    while True:
        reference = _open_reference(config, rates, find_files)
        try:
            train, validation, test = (
                [r for s in sources for r in _open_gcm(s, config, reference, find_files)]
                for sources in (config.gcm.train, config.gcm.validation, config.gcm.test)
            )
        except RateError as error:
            # A rate means the same at every time step, so the reference's sums become rates too.
            rates[error.variable] = canonical(error.units)
        else:
            return reference, train, validation, test


def _open_reference(config: Config, units: dict[str, str], find_files: FileFinder) -> MemberReader:
    source, level = config.reference.source, config.fine_level
    reference, *others = open_source(
        source, config.variables, level=level, units=units, find_files=find_files
    )
    if others:
        raise InputError(
            f"{reference.name}: holds {len(others) + 1} members, but the reference is one series; "
            "choose it with reference.source.member"
        )
    refuse_monthly(reference)
    return reference


def _open_gcm(
    source: Source, config: Config, reference: MemberReader, find_files: FileFinder
) -> list[MemberReader]:
    level, units = config.coarse_level, reference.units
    return open_source(source, config.variables, level=level, units=units, find_files=find_files)


def _check_member(reader: MemberReader, first: MemberReader) -> None:
    refuse_monthly(reader)
    reader.conventions.check_levels(reader.name, first.conventions, first.name, alike=True)
    if len(reader.times) < 2:
        raise InputError(
            f"{reader.name}: is too short: it holds a single time; give a longer record"
        )
    if reader.times.step != first.times.step:
        raise InputError(
            f"{reader.name}: has a time step of {duration_label(reader.times.step)}, but "
            f"{first.name} has {duration_label(first.times.step)}; give members of one step"
        )
    reader.conventions.check_cells(reader.name, first.conventions, first.name)


def _on_days_of(first: MemberReader, reader: MemberReader, aggregate: bool) -> MemberReader:
    """Give a daily member the first one's time of day, or it would be fitted as a daily cycle."""
    moved = reader.stamped_like(first.conventions)
    if moved is reader or reader.conventions.has_snapshots:
        return reader
    if not aggregate:
        warnings.warn(
            f"{reader.name}: its days are stamped at another hour than those of {first.name}; "
            "set `reference.aggregate: true` to take them as the same days",
            RaywxWarning,
            stacklevel=2,
        )
    return moved if aggregate else reader


def _within(reference: MemberReader, config: Config, role: str) -> np.ndarray:
    times, mask = reference.times, np.zeros(len(reference.times), bool)
    for period in getattr(config.reference, role):
        if not (inside := times.within([period])).any():
            raise InputError(
                f"{reference.name}: has no time in the {role} period [{', '.join(period)}]; "
                f"it runs from {times.label(0)} to {times.label(len(times) - 1)}, "
                f"so change reference.{role}"
            )
        mask |= inside
    return mask


def _refuse_overlap(roles: dict[str, list[MemberReader]]) -> None:
    """Members may share dates, but the same weather may not have two roles."""
    labelled = [(role, reader) for role, readers in roles.items() for reader in readers]
    for i, (role, reader) in enumerate(labelled):
        for other_role, other in labelled[:i]:
            same = (
                role != other_role
                and reader.member == other.member
                and set(reader.files) & set(other.files)
            )
            if same and (shared := np.isin(reader.times.seconds, other.times.seconds)).any():
                raise InputError(
                    f"{reader.name}: gcm.{other_role} and gcm.{role} overlap, from "
                    f"{reader.times.label(int(shared.argmax()))} on; "
                    "give each its own files or `period`"
                )
