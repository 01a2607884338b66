"""Bring the reference to the GCM's time step and statistics, and say where they still differ."""

import warnings
from dataclasses import replace

import numpy as np

from raywx.data.reader.cells import TimeCell, named_extreme, unknown_period
from raywx.data.reader.layouts import reordering
from raywx.data.reader.record import MemberReader
from raywx.data.reader.reduction import Reduction
from raywx.data.reader.streams import Stream
from raywx.data.reader.survey import WINDS
from raywx.data.times import DAY, SHORTEST_MONTH, TimeAxis, duration_label
from raywx.errors import InputError, RaywxWarning
from raywx.progress import log

# The methods of the finer data from which each statistic can be computed.
_MADE_FROM = {
    "mean": ("", "point", "mean"),
    "maximum": ("", "point", "mean", "maximum"),
    "minimum": ("", "point", "mean", "minimum"),
    "sum": ("sum",),
}


def refuse_monthly(reader: MemberReader) -> None:
    """Raise InputError if the data is monthly or sparser, and so holds no weather."""
    lengths = [cell.length or 0 for cell in reader.conventions.cells.values()]
    seconds = reader.times.seconds
    sparse = len(seconds) > 1 and (np.diff(seconds[:100]) >= SHORTEST_MONTH).all()
    if sparse or max(lengths, default=0) >= SHORTEST_MONTH:
        raise InputError(
            f"{reader.name}: holds monthly means or sparser data, but raywx models the weather "
            "from one time step to the next; give daily or finer data"
        )


def match_reference(reference: MemberReader, gcm: MemberReader, aggregate: bool) -> MemberReader:
    """The reference at the GCM's time step.

    Args:
        reference: The reference, at the GCM's step or a whole fraction of it.
        gcm: The GCM member whose time stamps and statistics are to be matched.
        aggregate: Whether to compute the GCM's means, sums, maxima and minima from a finer
            reference. If not, the reference is only thinned.

    Returns:
        The reduced or thinned reference. A warning names each statistic that still differs.

    Raises:
        InputError: If the steps do not fit, or a sum's period is needed and unknown.
    """
    reference.conventions.check_hours(reference.name, gcm.conventions, gcm.name)
    if aggregate:
        reference = reference.stamped_like(gcm.conventions)
    matched = reference.at_step(gcm.times.step, gcm.times)
    reference = _at_usual_step(reference, gcm.times)
    reductions = _reductions(reference, gcm)
    if aggregate and reductions:
        matched = _reduced(reference, gcm, reductions)
    for variable, wanted in gcm.conventions.cells.items():
        stored = reference.conventions.cells[variable]
        _question_statistic(gcm, variable, reference.times.step)
        if variable in reductions and aggregate:
            _warn_of_sampling(reference, variable, stored)
            continue
        seen, target = (cell.or_snapshots(reference.times.step) for cell in (stored, wanted))
        if seen.differs(target) or (
            seen.method == target.method == "sum" and seen.length != target.length
        ):
            remedy = "give both as the same statistic, or correct their cell_methods"
            if variable in reductions:
                remedy = "set `reference.aggregate: true` to reduce the reference the same way"
            _warn(
                f"{reference.name}: {variable} holds {stored}, but {gcm.name} holds {wanted}, so "
                f"the difference will be taken for a bias; {remedy}"
            )
    return matched


def _warn(message: str) -> None:
    warnings.warn(message, RaywxWarning, stacklevel=3)


def _question_statistic(gcm: MemberReader, variable: str, reference_step: int) -> None:
    """Say so if the GCM's files may not state the statistic that they hold."""
    cell, extreme = gcm.conventions.cells[variable], named_extreme(variable)
    if extreme and cell.is_interval and extreme not in cell.method:
        _warn(
            f"{gcm.name}: {variable} holds {cell}, though its name suggests a {extreme}; if the "
            f"name is right, set its cell_methods to 'time: {extreme}'"
        )
    elif not cell.method and reference_step < gcm.times.step == DAY:
        log.warning(
            "%s: %s has no cell_methods, so it is matched with the reference's snapshots at its "
            "hour; if it holds daily means, set its cell_methods to 'time: mean'",
            gcm.name,
            variable,
        )


def _warn_of_sampling(reference: MemberReader, variable: str, stored: TimeCell) -> None:
    if stored.length and stored.length < reference.times.step:
        _warn(
            f"{reference.name}: {variable} holds {stored}, but only every "
            f"{duration_label(reference.times.step)}, so the GCM's longer intervals are estimated "
            "from a sample; give every interval to get them exactly"
        )


def _at_usual_step(reference: MemberReader, like: TimeAxis) -> MemberReader:
    """Thin any short stretch of finer sampling, which would make all other days incomplete."""
    if len(reference.times) < 3:
        return reference
    usual = int(np.quantile(np.diff(reference.times.seconds), 0.5, method="lower"))
    return reference.at_step(usual, like) if like.step % usual == 0 else reference


def _reductions(reference: MemberReader, gcm: MemberReader) -> dict[str, Reduction]:
    """By variable, how to compute the GCM's statistic, where that is needed and possible."""
    found, step = {}, reference.times.step
    for variable, wanted in gcm.conventions.cells.items():
        stored = reference.conventions.cells[variable]
        derived = variable not in reference.streams
        if stored.method not in _MADE_FROM.get(wanted.method, ()) or wanted.length is None:
            continue
        if wanted.length > gcm.times.step or wanted.length % step:
            continue
        # The extremes of vorticity are not the vorticity of the winds' extremes.
        if (derived and wanted.method != "mean") or (stored.length or 0) > wanted.length:
            continue
        count, factor = wanted.length // step, 1.0
        if wanted.method == "sum":
            if stored.length is None and count > 1:
                raise unknown_period(reference.name, variable, reference.units[variable])
            factor = wanted.length / (stored.length or wanted.length)
        if count == 1 and factor == 1:
            continue
        # A stored field belongs to the interval that holds the middle of its own.
        middle = stored.length // 2 - (stored.lead or 0) if stored.length else 0
        offset = _next_offset(reference, gcm, -(wanted.lead or 0) - middle)
        method = "mean" if wanted.method == "sum" else wanted.method
        found[variable] = Reduction(method, count, step, offset, factor)
    # Vorticity and divergence from one pair of winds can only be reduced together.
    from_winds = reference.units.keys() - reference.streams.keys()
    if len({found.get(variable) for variable in from_winds}) > 1:
        return {v: reduction for v, reduction in found.items() if v not in from_winds}
    return found


def _next_offset(reference: MemberReader, gcm: MemberReader, earliest: int) -> int:
    """The least offset from a GCM time, from `earliest` on, at which the reference has times."""
    distance = int(reference.times.seconds[0] - gcm.times.seconds[0])
    return earliest + (distance - earliest) % reference.times.step


def _reduced(
    reference: MemberReader, gcm: MemberReader, by_variable: dict[str, Reduction]
) -> MemberReader:
    """The reference at those of the GCM's hours for which it has every field that is needed."""
    step, own_step, seconds = gcm.times.step, reference.times.step, reference.times.seconds
    nearest = Reduction("mean", 1, own_step, _next_offset(reference, gcm, -(own_step // 2)))
    reductions = dict.fromkeys(reference.streams, nearest)
    for variable, reduction in by_variable.items():
        reductions |= dict.fromkeys([variable] if variable in reductions else WINDS, reduction)
    phase, offset = int(gcm.times.seconds[0]) % step, next(iter(by_variable.values())).offset
    stamps = np.unique((seconds - offset - phase) // step) * step + phase
    complete, firsts = np.ones(len(stamps), bool), {}
    for key, reduction in reductions.items():
        starts = stamps + reduction.offset
        firsts[key] = first = np.searchsorted(seconds, starts)
        stop = np.searchsorted(seconds, starts + reduction.count * own_step)
        complete &= stop - first == reduction.count
        changes = _grid_changes(reference.streams[key])
        complete[complete] &= changes[first[complete]] == changes[stop[complete] - 1]
    if not complete.any():
        raise InputError(
            f"{reference.name}: has no complete interval of {duration_label(step)} from which to "
            "compute the GCM's statistics; give it every time step of the day"
        )
    streams = {
        key: reference.streams[key].select(
            (firsts[key][complete, None] + np.arange(reduction.count)).ravel()
        )
        for key, reduction in reductions.items()
    }
    cells = reference.conventions.cells | {v: gcm.conventions.cells[v] for v in by_variable}
    attrs = dict(reference.variable_attrs)
    for variable in by_variable:
        attrs[variable] = attrs[variable] | {"cell_methods": f"time: {cells[variable].method}"}
    return replace(
        reference,
        times=TimeAxis(stamps[complete], reference.times.calendar, step),
        streams=streams,
        variable_attrs=attrs,
        reductions=reductions,
        conventions=replace(reference.conventions, cells=cells, day_lead=gcm.conventions.day_lead),
    )


def _grid_changes(stream: Stream) -> np.ndarray:
    """For each time, how often the grid's points have changed before it."""
    changed = np.zeros(len(stream.owners), bool)
    for i in np.flatnonzero(np.diff(stream.owners)):
        old, new = (stream.pieces[owner].grid for owner in stream.owners[i : i + 2])
        changed[i + 1] = old is not new and reordering(old, new) is None
    return np.cumsum(changed)
