"""Open a source: find its variables, settle their units and members, and join their times."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from raywx.config.secrets import bare_urls
from raywx.config.sources import Source
from raywx.data.reader import keys
from raywx.data.reader.cells import TimeCell
from raywx.data.reader.conventions import Conventions
from raywx.data.reader.datasets import DatasetFile
from raywx.data.reader.files import File
from raywx.data.reader.formats import FileFinder, list_files
from raywx.data.reader.provenance import check_one_run
from raywx.data.reader.quantities import in_units, stated_units, warn_of_relabelling
from raywx.data.reader.record import MemberReader
from raywx.data.reader.stamps import common_cell, on_common_days, with_complete_cells
from raywx.data.reader.survey import FROM_WINDS, WINDS, AbsentError, Finding, Survey
from raywx.data.reader.timelines import join
from raywx.data.reader.units import canonical, conversion
from raywx.data.times import DAY
from raywx.errors import InputError, RaywxWarning

if TYPE_CHECKING:
    import xarray as xr

Findings = dict[str, list[Finding]]


def open_source(
    source: "Source | xr.Dataset",
    variables: Sequence[str],
    *,
    level: int,
    units: Mapping[str, str] | None = None,
    like: Conventions | None = None,
    find_files: FileFinder = list_files,
) -> list[MemberReader]:
    """Open a source, reading only its metadata, repeated times and a chunk at each end in time.

    Args:
        source: The files with the user's choices, or a Dataset.
        variables: The variables to read, by their names in the config.
        level: The wavelet level that the grid must resolve.
        units: The units to convert to, by variable. The default is SI for known quantities.
        like: How another run was read. It fills in what `source` leaves open, where it fits.
        find_files: Lists the files of a source.

    Returns:
        One reader for each member, with the source's period and choice of member applied.

    Raises:
        InputError: If the files are unusable, or a key of the source names nothing.
    """
    files: Iterable[File]
    if isinstance(source, Source):
        more = f" and {len(source.path) - 1} more" if len(source.path) > 1 else ""
        name, files = bare_urls(source.path[0]) + more, find_files(source)
    else:
        file = DatasetFile(source)
        name, files, source = file.name, [file], Source.model_validate(file.name)
    nameable = [*variables, *("uv" if set(variables) & set(FROM_WINDS) else "")]
    names = keys.resolve_names(name, source.names, list(dict.fromkeys(nameable)))
    source = source.model_copy(update={"names": names})

    surveyed = None
    if like and (like.names or like.vertical_level is not None):
        files, given = list(files), source.model_dump(exclude_defaults=True)
        alike = {"names": like.names, "vertical_level": like.vertical_level} | given
        with suppress(AbsentError):
            surveyed = _survey(name, source.model_copy(update=alike), files, variables, level)
    survey, recipes, findings = surveyed or _survey(name, source, files, variables, level)
    _check_choices(name, source, findings)
    check_one_run(findings, source.period)
    return _readers(survey, recipes, findings, units or {}, like or Conventions())


def _survey(
    name: str, source: Source, files: Iterable[File], variables: Sequence[str], level: int
) -> tuple[Survey, dict[str, tuple[str, ...]], Findings]:
    """The survey, the stored variables that each variable is made from, and where those lie."""
    survey = Survey(name, source, files, variables, level)
    recipes = {variable: survey.keys_for(variable) for variable in variables}
    stored = list(dict.fromkeys(key for recipe in recipes.values() for key in recipe))
    return survey, recipes, survey.findings(stored)


def _plain(key: str) -> str:
    return key.removeprefix("wind:")


def _check_choices(name: str, source: Source, findings: Findings) -> None:
    """Refuse or warn of the user's choices that have no effect on these files."""
    read = [_plain(key) for key in findings]
    for key in source.names:
        if key not in read:
            raise keys.unknown_key(name, "names", key, read)
    everything = [finding for found in findings.values() for finding in found]
    doubts = []
    if source.vertical_level is not None and not any(f.vertical_level for f in everything):
        doubts.append(
            f"states no vertical level, so `vertical_level: {source.vertical_level}` selects "
            "nothing; make sure that the files are at that level, and remove the key"
        )
    if source.member == 0 and all(finding.member_count is None for finding in everything):
        doubts.append("has no member dimension, so `member: 0` selects nothing; remove the key")
    if WINDS[0] in findings:
        doubts += _wind_doubts(name, source, findings[WINDS[0]][0], findings[WINDS[1]][0])
    for doubt in doubts:
        warnings.warn(f"{name}: {doubt}", RaywxWarning, stacklevel=2)


def _wind_doubts(name: str, source: Source, east: Finding, north: Finding) -> list[str]:
    """Why two fields may not be the components of one wind. Refuses one field used twice."""
    u, v = east.piece.variable, north.piece.variable
    if u == v and east.piece.file is north.piece.file:
        raise InputError(f"{name}: `names` gives {u} for both u and v; name each wind's own field")
    if u.lower().replace("u", "v") == v.lower().replace("u", "v"):
        return []
    if ("u" in source.names) != ("v" in source.names):
        return [f"`names` gives only one wind, so {u} is paired with {v}; name both u and v"]
    if "u" not in source.names and bool(east.vertical_level) != bool(north.vertical_level):
        return [
            f"{u} is paired with {v}, but only one of them is known to be at "
            f"{east.vertical_level or north.vertical_level}; give both winds at one vertical level"
        ]
    return []


def _given_units(
    survey: Survey, findings: Findings, like: Conventions
) -> dict[tuple[str, str], str]:
    """The units that overrule the files' own, by variable and by its name in a file."""
    stored = {
        _plain(k): list(dict.fromkeys(f.piece.variable for f in v)) for k, v in findings.items()
    }
    given = keys.resolve_units(survey.name, survey.source.units, stored, survey.fields)
    for key, found in findings.items():
        first = found[0]
        if (pair := (_plain(key), first.piece.variable)) in given:
            warn_of_relabelling(first, given[pair])
        # A run of the same model repeats the training GCM's mistake, if it has the same label.
        label, true = like.restated.get(_plain(key), (None, ""))
        if label == stated_units(first):
            given = {(_plain(key), in_file): true for in_file in stored[_plain(key)]} | given
    return given


def _readers(
    survey: Survey,
    recipes: dict[str, tuple[str, ...]],
    findings: Findings,
    units: Mapping[str, str],
    like: Conventions,
) -> list[MemberReader]:
    name, source, given = survey.name, survey.source, _given_units(survey, findings, like)

    def units_of(key: str, finding: Finding) -> str:
        return given.get((_plain(key), finding.piece.variable), stated_units(finding))

    wanted, scales, variable_attrs, found_at = {}, {}, {}, {}
    for variable, recipe in recipes.items():
        first = findings[recipe[0]][0]
        usual = "s-1" if variable in FROM_WINDS else canonical(units_of(variable, first))
        wanted[variable] = units.get(variable, usual)
        # The file's description would be wrong for a sum that is read as a rate.
        described = variable not in FROM_WINDS and conversion(usual, wanted[variable])
        variable_attrs[variable] = _descriptions(first) if described else {}
        if first.vertical_level:
            found_at[variable] = str(first.vertical_level)
            variable_attrs[variable]["vertical_level"] = found_at[variable]
        if recipe == WINDS:
            scales[variable] = _derived_scale(name, variable, wanted[variable])
    restated = {
        _plain(key): (stated_units(found[0]), units_of(key, found[0]))
        for key, found in findings.items()
        if (_plain(key), found[0].piece.variable) in given
    }

    converted = {}
    for key, found in findings.items():
        unit, known = "m s-1" if key in WINDS else wanted[key], like.cells.get(key, TimeCell())
        period = known.length if known.method == "sum" else None
        converted[key] = [
            in_units(f, _plain(key), units_of(key, f), unit, period)
            for f in with_complete_cells(found)
        ]
    findings = on_common_days(converted)
    cells = {
        variable: common_cell([finding for key in recipe for finding in findings[key]])
        for variable, recipe in recipes.items()
    }
    conventions = Conventions(source.names, source.vertical_level, restated, found_at, cells)

    everything = [finding for found in findings.values() for finding in found]
    readers, labels = [], everything[0].member_labels
    for member in _members(name, everything, source.member):
        label = labels[member or 0] if labels else str(member)
        which = label if label == str(member) else f"{member}, {label}"
        own_name = f"{name} (member {which})" if (everything[0].member_count or 1) > 1 else name
        times, streams = join(own_name, findings, member or 0, source.period)
        pieces = [piece for stream in streams.values() for piece in stream.pieces]
        daily = times.step == DAY and len(times) > 1
        lead = next(iter(cells.values())).day_lead(int(times.seconds[0])) if daily else None
        readers.append(
            MemberReader(
                name=own_name,
                times=times,
                units=wanted,
                attrs=everything[0].file_attrs,
                variable_attrs=variable_attrs,
                member=member,
                band_limit=min(piece.grid.band_limit for piece in pieces),
                conventions=replace(conventions, day_lead=lead),
                streams=streams,
                derived_scales=scales,
            )
        )
    return readers


def _descriptions(finding: Finding) -> dict[str, str]:
    values = {key: str(finding.attrs.get(key, "")) for key in ("long_name", "standard_name")}
    return {key: value for key, value in values.items() if value not in ("", "unknown")}


def _derived_scale(name: str, variable: str, wanted: str) -> float:
    if factors := conversion("s-1", wanted):
        return factors[0]
    raise InputError(f"{name}: {variable} is in 's-1', which cannot be converted to {wanted!r}")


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
        available = f"its members are 0 to {count - 1}" if count else "it has no member dimension"
        raise InputError(f"{name}: has no member {chosen}: {available}; change or remove `member`")
    if count is None:
        return [None]
    return range(count) if chosen is None else [chosen]
