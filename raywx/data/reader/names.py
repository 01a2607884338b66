"""Which of a file's arrays is the variable that was asked for, and which are its coordinates."""

import re
from collections.abc import Iterable

from raywx.data.reader.files import Variable

# The names of one quantity, in lower case. A CF standard name is listed like any other.
_SYNONYMS = [
    set(names.split())
    for names in (
        "vorticity vo vor vort vrt rv relv relative_vorticity atmosphere_relative_vorticity "
        "atmosphere_upward_relative_vorticity",
        "divergence d div divg reld divergence_of_wind",
        "u ua uwnd ugrd uwind u_wind ucomp u_component_of_wind eastward_wind zonal_wind",
        "v va vwnd vgrd vwind v_wind vcomp v_component_of_wind northward_wind meridional_wind",
        "u10 10u u10m uas var_10u 10m_u_component_of_wind",
        "v10 10v v10m vas var_10v 10m_v_component_of_wind",
        "temperature t ta air temp tmp air_temperature",
        "t2m 2t tas var_2t 2m_temperature",
        "specific_humidity q hus shum",
        "geopotential z",
        "geopotential_height zg hgt gh",
        "surface_pressure sp ps surface_air_pressure",
        "mean_sea_level_pressure msl psl slp mslp prmsl air_pressure_at_mean_sea_level "
        "air_pressure_at_sea_level",
        "precipitation pr precip prate precipitation_flux",
        "total_precipitation tp",
    )
]
# Names that stand in for each other where a source has nothing better. Their units may differ in
# kind, as a height's and a geopotential's do.
_STAND_INS = [
    set(names.split())
    for names in (
        "zg hgt gh geopotential_height z geopotential z3",
        "pr precip prate precipitation precipitation_flux tp total_precipitation mtpr avg_tprate "
        "prect",
        "tas t2m 2m_temperature trefht",
    )
]
# Names that imply a height in metres, with the quantity of which they are a case.
_NEAR_SURFACE = {"u10": ("u", 10.0), "v10": ("v", 10.0), "t2m": ("temperature", 2.0)}

_AXIS_NAMES = {
    "lat": r"lat|lats|latitude|latitudes|nav_lat|xlat|grid_yt|(g\d_)?lat_\d+",
    "lon": r"lon|lons|long|longitude|longitudes|nav_lon|xlong|grid_xt|(g\d_)?lon_\d+",
    "time": r"time\d*|t|times|valid_time|time_counter|date|datetime",
    "member": r"members?|number|reali[sz]ations?|ens|ensemble|ensemble_member|member_id|run",
    "expver": r"expver",
    "vertical": r"p?lev(el)?s?\d*|pressure(_level)?|air_pressure|isobaric\w*|sigma(_level)?|pfull"
    r"|height\d*|heightaboveground|hybrid|model_level",
}
_AXIS_STANDARD_NAMES = {
    "lat": r"latitude",
    "lon": r"longitude",
    "time": r"time",
    "member": r"realization",
    "vertical": r"air_pressure|height|altitude|model_level_number|atmosphere_\w+_coordinate",
}
_AXIS_UNITS = {
    "lat": r"degrees?[_ ]?n(orth)?",
    "lon": r"degrees?[_ ]?e(ast)?",
    "time": r"\w+\s+(since|as)\s.*",
}


def _synonyms(name: str) -> set[str]:
    return next((names for names in _SYNONYMS if name in names), {name})


def _family(name: str) -> set[str]:
    """The synonyms of a name, and those of its near-surface case."""
    names = _synonyms(name.lower())
    for special, (general, _) in _NEAR_SURFACE.items():
        if general in names:
            names = names | _synonyms(special)
    return names


def same_quantity(first: str, second: str, at_any_height: bool) -> bool:
    """Whether two names are synonyms. With `at_any_height`, `u10` also counts as `u`."""
    group = _family if at_any_height else _synonyms
    return bool(group(first.lower()) & group(second.lower()))


def is_component(name: str) -> bool:
    """Whether a name stands for the eastward or the northward wind."""
    return name.lower() in _family("u") | _family("v")


def is_speed(variable: Variable) -> bool:
    """Whether a field describes itself as a wind speed, as CESM's `U10` does."""
    words = f"{variable.text('standard_name')} {variable.text('long_name')}".lower()
    words = words.replace("_", " ")
    directed = re.search(r"ward|zonal|meridional|component|east|north|\b[uvxy]\b", words)
    by_name = re.fullmatch(r"sfcwind(max)?|si10|10si|ws\d*|wspd|wind_?speed", variable.name.lower())
    return bool(by_name or re.search(r"speed|magnitude", words)) and not directed


def is_other_component(variable: Variable, wanted: str) -> bool:
    """Whether a field is labelled as the northward wind where `wanted` is u, or the reverse."""
    labels = _labels(variable) | {variable.text("standard_name").lower()}
    other = "v" if wanted == "u" else "u"
    return bool(labels & _family(other)) and not labels & _family(wanted)


def is_along_grid(variable: Variable) -> bool:
    """Whether a wind component is labelled as relative to its grid, and not to the compass."""
    label = variable.text("standard_name")
    relative = variable.attrs.get("GRIB_uvRelativeToGrid") == 1
    return relative or bool(re.fullmatch(r"[xy]_wind|grid_\w+ward_wind", label))


def is_height(name: str) -> bool:
    """Whether a name stands for a geopotential or for its height."""
    pattern = r"(z|zg|gh|hgt|phis?|orog)_?\d*|.*(geopot|altitude).*"
    return bool(re.fullmatch(pattern, name.lower()))


def _labels(variable: Variable) -> set[str]:
    return {variable.name.lower(), variable.text("GRIB_cfVarName").lower()}


def candidates(wanted: str, variables: Iterable[Variable]) -> list[Variable]:
    """The fields that go by the name `wanted`, by a synonym or by such a standard name."""
    names = _family(wanted)
    fields = [variable for variable in variables if is_field(variable)]
    return [v for v in fields if names & (_labels(v) | {v.text("standard_name").lower()})]


def stand_ins(wanted: str, variables: Iterable[Variable]) -> list[Variable]:
    """The fields that can be converted to `wanted`, such as ERA5's `tp` for `pr`."""
    names = next((names for names in _STAND_INS if wanted.lower() in names), set())
    return [v for v in variables if is_field(v) and names & _labels(v)]


def named(name: str, variables: Iterable[Variable]) -> list[Variable]:
    """The fields with this very name, or failing that with this name in another letter case."""
    fields = [variable for variable in variables if is_field(variable)]
    exact = [variable for variable in fields if variable.name == name]
    return exact or [variable for variable in fields if name.lower() in _labels(variable)]


def is_field(variable: Variable) -> bool:
    """Whether an array could be data, as against a coordinate or its bounds."""
    is_bounds = re.search(r"_(bnds|bounds)$", variable.name)
    return len(variable.dims) >= 2 and variable.dtype.kind in "fiu" and not is_bounds


def implied_height(variable: Variable) -> float | None:
    """The height in metres that a name such as `u10` implies."""
    heights = (h for name, (_, h) in _NEAR_SURFACE.items() if _labels(variable) & _synonyms(name))
    return next(heights, None)


def axis_by_name(name: str) -> str | None:
    """The axis that a dimension's name alone suggests."""
    return _matching(_AXIS_NAMES, name)


def axis_of(coordinate: Variable) -> str | None:
    """`lat`, `lon`, `time`, `member`, `expver`, `vertical` or None. Attributes outrank the name."""
    standard_name = coordinate.text("standard_name")
    if re.fullmatch(r"grid_l\w+|projection_\w+", standard_name):
        return None
    is_vertical = coordinate.text("axis").upper() == "Z" or "positive" in coordinate.attrs
    return (
        _matching(_AXIS_STANDARD_NAMES, standard_name)
        or _matching(_AXIS_UNITS, coordinate.text("units"))
        or ("time" if coordinate.dtype.kind == "M" or coordinate.text("axis") == "T" else None)
        or ("vertical" if is_vertical else None)
        or axis_by_name(coordinate.name)
    )


def _matching(patterns: dict[str, str], text: str) -> str | None:
    return next((axis for axis, p in patterns.items() if re.fullmatch(p, text.lower())), None)
