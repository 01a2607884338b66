"""The bounds of variables, from what they measure or from the config."""

import re
from collections.abc import Mapping, Sequence

from raywx.data.bounds import Bound
from raywx.data.reader import MemberReader
from raywx.data.reader.units import conversion

# Words that show a long name to mean something else, which may be negative.
_PLAIN = r"(?!.*(terrain|strain|drain|minus|index|eastward|northward|zonal|meridional))"
RAIN = (
    rf"pr|prc|prsn|tp|cp|lsp|rr|prcp|apcp|mtpr|prate|prec[tcl]?|{_PLAIN}.*(precip|rain|snowfall).*"
)
SPEED = rf"sfcwind(max)?|si10|ws\d*|wspd|{_PLAIN}.*(wind_?speed|gust).*"
_SHARES = (
    r"rh2?m?|hurs?|hurs(min|max)|rhum|.*relative_humidity|clt|tcc|sic(onc)?"
    r"|.*(cloud_area|ice_area)_fraction|total_cloud_cover"
)
_NOT_NEGATIVE = (
    rf"{SPEED}|wsgsmax|q|q2m?|huss?|shum|.*specific_humidity|r[sl][du]s|ssrd|strd|prw|tcwv|sn[wd]"
    r"|surface_(down|up)welling_(short|long)wave_flux.*|surface_\w+_radiation_downwards"
)
# Each lists the names of a daily minimum, mean and maximum, which must keep that order.
_ORDERED = [
    (r"tasmin|t_?min|tn|mn2t\d*", r"tas|t2m|tg|tmean", r"tasmax|t_?max|tx|mx2t\d*"),
    (r"hursmin", r"hurs", r"hursmax"),
    (r"sfcwind", r"sfcwindmax"),
]


def bounds_of(
    reader: MemberReader, given: Mapping[str, tuple[float | None, float | None]], implied: bool
) -> dict[str, Bound]:
    """The bounded variables of a reference.

    Args:
        reader: The reference, whose names and attributes say what each variable measures.
        given: The config's bounds, which overrule the others.
        implied: Whether the other variables get the bounds of what they measure.
    """
    found = {}
    for variable in reader.units:
        bound = _implied(reader, variable) if implied or variable in given else Bound()
        if variable in given:
            low, high = given[variable]
            bound = Bound(low, high, bound.rain and low == 0)
        if bound != Bound():
            found[variable] = bound
    return found


def _implied(reader: MemberReader, variable: str) -> Bound:
    def is_named(pattern: str) -> bool:
        return any(re.fullmatch(pattern, label) for label in reader.labels(variable))

    units = reader.units[variable]
    if reader.is_relative(variable):
        return Bound()
    if is_named(RAIN) and not is_named(".*precipitable.*"):
        return Bound(0, None, rain=True)
    if is_named(_SHARES) and (factors := conversion("1", units or "none")):
        return Bound(0, round(factors[0], 6))
    return Bound(0) if is_named(f"{_NOT_NEGATIVE}|{_SHARES}|.*precipitable.*") else Bound()


def ordered_groups(units: Mapping[str, str]) -> list[list[str]]:
    """Groups of variables, such as tasmin and tasmax, whose values must rise in that order."""

    def members(patterns: Sequence[str]) -> list[str]:
        return [v for pattern in patterns for v in units if re.fullmatch(pattern, v.lower())]

    groups = map(members, _ORDERED)
    return [group for group in groups if len(group) > 1 and len({units[v] for v in group}) == 1]
