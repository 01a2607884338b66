"""The physical quantities that raywx recognises, and the values that they can take."""

import re
from dataclasses import dataclass, replace
from math import inf

from raywx.data import known_bounds
from raywx.data.reader import MemberReader, names
from raywx.data.reader.survey import FROM_WINDS, WINDS
from raywx.data.reader.units import conversion

_ANY = (-inf, inf)
_DECADES = tuple(10.0**power for power in range(1, 10))
SPEED_FACTORS = (3600 / 1852, 3.6)  # knots and km/h


@dataclass(frozen=True)
class PhysicalQuantity:
    """What a variable measures. The default stands for one that is not recognised.

    Attributes:
        name: The quantity in words.
        units: The units of the limits.
        usual: The limits beyond which a value is doubtful. They are well past any record.
        possible: The limits beyond which a value is surely wrong.
        positive: Whether true values are never far below zero.
        intermittent: Whether it is zero in many places, with rare large values.
        factors: The factors by which its common units differ.
        typical: Its usual global mean, if it has one. It shows which of two sources is wrong.
    """

    name: str = ""
    units: str = ""
    usual: tuple[float, float] = _ANY
    possible: tuple[float, float] = _ANY
    positive: bool = False
    intermittent: bool = False
    factors: tuple[float, ...] = _DECADES
    typical: float | None = None


TEMPERATURE = PhysicalQuantity(
    "temperature", "K", (140, 370), (80, 450), positive=True, typical=280
)
PRESSURE = PhysicalQuantity(
    "surface pressure", "Pa", (3e4, 1.15e5), (1e4, 1.5e5), positive=True, typical=1e5
)
WIND = PhysicalQuantity("wind", "m s-1", (-160, 160), (-220, 220), factors=SPEED_FACTORS + _DECADES)
SPEED = replace(WIND, name="wind speed", usual=(-2, 160), possible=(-10, 220), positive=True)
ROTATION = PhysicalQuantity("vorticity or divergence", "s-1", (-0.1, 0.1))
_RAIN_RATE = PhysicalQuantity(
    "precipitation",
    "kg m-2 s-1",
    usual=(-5e-5, 0.15),
    possible=(-2e-4, 1),
    positive=True,
    intermittent=True,
    factors=(6, 24, 100, 1000, 3600, 21600, 86400, 3.6e6, 8.64e7),
    typical=3e-5,
)
_HEIGHT = PhysicalQuantity("geopotential", "m", factors=(9.80665, *_DECADES[1:]), typical=3500)
# A variable is the first quantity here that fits both one of its names and its units.
_BY_NAME = [
    (r"t|ta|ts|tos|sst|skt|air|tmp|temp|[td]2m|2[td]|t_?(min|max)|tas(min|max)?|m[nx]2t"
     r"|ta?\d+|trefht|(?!.*potential).*temperature", TEMPERATURE),
    (r"ps|sp|psl|msl|slp|mslp|prmsl|.*(surface|sea_level).*pressure|air_pressure_at.*sea_level",
     PRESSURE),
    (known_bounds.SPEED, SPEED),
    (r"[uv]a?_?\d+m?|[uv]bot", WIND),
    (r"prsn|.*snowfall.*", replace(_RAIN_RATE, typical=None)),
    (known_bounds.RAIN, _RAIN_RATE),
    (known_bounds.RAIN, replace(_RAIN_RATE, units="m", usual=(-0.004, 2.5), possible=(-0.02, 10),
                    typical=None)),
    (r"q|q2m?|huss?|shum|.*specific_humidity",
     PhysicalQuantity("specific humidity", "1", (-0.003, 0.08), (-0.05, 1), positive=True)),
    (r"r|rh2?m?|hurs?|rhum|.*relative_humidity",
     PhysicalQuantity("relative humidity", "1", (-0.2, 2), (-1, 10), positive=True, typical=0.7)),
]  # fmt: skip


def identify(reader: MemberReader, key: str) -> PhysicalQuantity:
    """The quantity of a variable or a stream, with its limits in the reader's units."""
    if key in WINDS:
        return WIND
    units, labels = reader.units[key], reader.labels(key)
    if reader.is_relative(key):
        return PhysicalQuantity(units=units)
    fitting = [q for pattern, q in _BY_NAME if any(re.fullmatch(pattern, x) for x in labels)]
    if any(map(names.is_component, labels)):
        fitting.append(WIND)
    if any(map(names.is_height, labels)):
        fitting += [_HEIGHT, replace(_HEIGHT, units="m2 s-2", typical=35000)]
    if any(names.same_quantity(x, name, False) for x in labels for name in FROM_WINDS):
        fitting.append(ROTATION)
    for quantity in fitting:
        if factors := conversion(quantity.units, units):
            scale, offset = factors
            usual, possible = (
                (low * scale + offset, high * scale + offset)
                for low, high in (quantity.usual, quantity.possible)
            )
            typical = quantity.typical and quantity.typical * scale + offset
            return replace(quantity, units=units, usual=usual, possible=possible, typical=typical)
    return PhysicalQuantity(units=units)
