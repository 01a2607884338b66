"""Open a source: find its variables, settle their units and members, and join their times."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from raywx.config.secrets import bare_urls
from raywx.config.sources import Source
from raywx.data.reader.conventions import Conventions
from raywx.data.reader.datasets import DatasetFile
from raywx.data.reader.files import File
from raywx.data.reader.formats import FileFinder, list_files
from raywx.data.reader.record import MemberReader
from raywx.data.reader.survey import FROM_WINDS, WINDS, AbsentError, Finding, Survey
from raywx.data.reader.timelines import join
from raywx.data.reader.units import canonical, conversion
from raywx.errors import InputError, RaywxWarning

if TYPE_CHECKING:
    import xarray as xr


def open_source(
    source: "Source | xr.Dataset",
    variables: Sequence[str],
    *,
    level: int,
    units: Mapping[str, str] | None = None,
    like: Conventions | None = None,
    find_files: FileFinder = list_files,
) -> list[MemberReader]:
    """One record for each member of a source, with its period and choice of member applied.

    The grid must resolve the wavelet `level`. Values are converted to `units`, by variable, and
    otherwise to SI where the kind of quantity is known. Of the fields, only a chunk at each end of
    the time axis and any repeated times are read. Raises InputError for all that is unusable.

    What the source leaves open is taken from `like`, as far as the files are like those.
    """
    files: Iterable[File]
    if isinstance(source, Source):
        more = f" and {len(source.path) - 1} more" if len(source.path) > 1 else ""
        name, files = bare_urls(source.path[0]) + more, find_files(source)
    else:
        file = DatasetFile(source)
        name, files, source = file.name, [file], Source.model_validate(file.name)
    if like and (like.names or like.vertical_level is not None):
        files, given = list(files), source.model_dump(exclude_defaults=True)
        alike = {"names": like.names, "vertical_level": like.vertical_level} | given
        with suppress(AbsentError):
            return _open(
                name, source.model_copy(update=alike), files, variables, level, units, like
            )
    return _open(name, source, files, variables, level, units, like)


def _open(
    name: str,
    source: Source,
    files: Iterable[File],
    variables: Sequence[str],
    level: int,
    units: Mapping[str, str] | None,
    like: Conventions | None,
) -> list[MemberReader]:
    survey = Survey(name, source, files, variables, level)
    recipes = {variable: survey.keys_for(variable) for variable in variables}
    findings = survey.findings(list(dict.fromkeys(key for r in recipes.values() for key in r)))

    stated = {key.removeprefix("wind:"): _stated(found[0]) for key, found in findings.items()}
    mistakes = like.restated if like else {}
    inherited = {key: true for key, (label, true) in mistakes.items() if stated.get(key) == label}
    source = source.model_copy(update={"units": inherited | source.units})
    heights = {variable: findings[keys[0]][0].vertical_level for variable, keys in recipes.items()}
    conventions = Conventions(
        source.names,
        source.vertical_level,
        {key: (stated[key], true) for key, true in source.units.items() if key in stated},
        {variable: str(height) for variable, height in heights.items() if height},
    )

    wanted, scales, variable_attrs = {}, {}, {}
    for variable, keys in recipes.items():
        first = findings[keys[0]][0]
        usual = "s-1" if variable in FROM_WINDS else canonical(_units(first, variable, source))
        wanted[variable] = (units or {}).get(variable, usual)
        variable_attrs[variable] = {} if variable in FROM_WINDS else _descriptions(first)
        if variable in conventions.found_at:
            variable_attrs[variable]["vertical_level"] = conventions.found_at[variable]
        if keys == WINDS:
            scales[variable] = _conversion(name, variable, "s-1", wanted[variable], variable)[0]
    for key, found in findings.items():
        unit = "m s-1" if key in WINDS else wanted[key]
        findings[key] = [_in_units(f, key.removeprefix("wind:"), unit, source) for f in found]

    everything = [finding for found in findings.values() for finding in found]
    members = _members(name, everything, source.member)
    records, labels = [], everything[0].member_labels
    for member in members:
        label = labels[member or 0] if labels else str(member)
        which = label if label == str(member) else f"{member}, {label}"
        own_name = f"{name} (member {which})" if (everything[0].member_count or 1) > 1 else name
        times, streams = join(own_name, findings, member or 0, source.period)
        pieces = [piece for stream in streams.values() for piece in stream.pieces]
        records.append(
            MemberReader(
                name=own_name,
                times=times,
                units=wanted,
                attrs=everything[0].file_attrs,
                variable_attrs=variable_attrs,
                member=member,
                band_limit=min(piece.grid.band_limit for piece in pieces),
                conventions=conventions,
                streams=streams,
                derived_scales=scales,
            )
        )
    return records


def _descriptions(finding: Finding) -> dict[str, str]:
    values = {key: str(finding.attrs.get(key, "")) for key in ("long_name", "standard_name")}
    return {key: value for key, value in values.items() if value not in ("", "unknown")}


def _stated(finding: Finding) -> str:
    return str(finding.attrs.get("units", "")).strip()


def _units(finding: Finding, variable: str, source: Source) -> str:
    return source.units.get(variable, _stated(finding)).strip()


def _conversion(
    name: str, stored: str, given: str, wanted: str, variable: str
) -> tuple[float, float]:
    if factors := conversion(given, wanted):
        return factors
    mend = f"`units: {{{variable}: {wanted or '...'}}}` in the source, or a units attribute"
    if not given:
        raise InputError(f"{name}: {stored} has no units; state them with {mend}")
    if not wanted:
        raise InputError(
            f"{name}: {stored} is in {given!r}, but the data that it goes with has no units; "
            f"state that data's with {mend}"
        )
    raise InputError(
        f"{name}: {stored} is in {given!r}, which cannot be converted to {wanted!r}; choose "
        f"another variable with `names`, or state the true units with {mend}"
    )


def _in_units(finding: Finding, variable: str, wanted: str, source: Source) -> Finding:
    piece, given = finding.piece, _units(finding, variable, source)
    if not given and wanted and isinstance(piece.file, DatasetFile):
        # xarray's arithmetic drops attributes, so a Dataset edited in memory often has none.
        given = wanted
        warnings.warn(
            f"{piece.file.name}: {piece.variable} has no units; taking it to be in {wanted}",
            RaywxWarning,
            stacklevel=2,
        )
    factors = _conversion(piece.file.name, piece.variable, given, wanted, variable)
    return replace(finding, piece=replace(piece, packing=piece.packing.then(*factors)))


def _members(name: str, findings: list[Finding], chosen: int | None) -> Sequence[int | None]:
    """The positions to read along the member dimension, on which all files must agree."""
    first = next((f for f in findings if f.member_labels), findings[0])
    for other in findings:
        counts = {finding.member_count or 1 for finding in (first, other)}
        if len(counts) > 1 or other.member_labels not in (None, first.member_labels):
            raise InputError(
                f"{other.piece.file.name}: {other.piece.variable} has other members than "
                f"{first.piece.variable} in {first.piece.file.name}; give each member's files as "
                "its own source"
            )
    count = first.member_count
    if chosen is not None and chosen >= (count or 1):
        held = f"its members are 0 to {count - 1}" if count else "it has no member dimension"
        raise InputError(f"{name}: has no member {chosen}: {held}; change or remove `member`")
    if count is None:
        return [None]
    return range(count) if chosen is None else [chosen]
