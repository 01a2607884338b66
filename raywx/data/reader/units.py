"""Units as files spell them, and the linear maps between them."""

import re
from dataclasses import dataclass

# Powers of kg, m, s and K.
Dimension = tuple[int, ...]
_NONE, _MASS, _LENGTH, _TIME = (0, 0, 0, 0), (1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0)
_TEMPERATURE, _SPEED, _PRESSURE = (0, 0, 0, 1), (0, 1, -1, 0), (1, -1, -2, 0)
_SYMBOLS: dict[str, tuple[float, Dimension]] = {
    spelling: (scale, dimension)
    for spellings, scale, dimension in [
        ("m meter meters metre metres gpm", 1, _LENGTH),
        ("km kilometer kilometers kilometre kilometres", 1e3, _LENGTH),
        ("dam", 10, _LENGTH),
        ("cm", 1e-2, _LENGTH),
        ("mm", 1e-3, _LENGTH),
        ("s sec secs second seconds", 1, _TIME),
        ("min minute minutes", 60, _TIME),
        ("h hr hour hours", 3600, _TIME),
        ("d day days", 86400, _TIME),
        ("hz", 1, (0, 0, -1, 0)),
        ("kg", 1, _MASS),
        ("g", 1e-3, _MASS),
        ("k kelvin kelvins degk", 1, _TEMPERATURE),
        ("pa pascal pascals", 1, _PRESSURE),
        ("hpa hectopascal hectopascals mb mbar millibar millibars", 100, _PRESSURE),
        ("kpa", 1e3, _PRESSURE),
        ("bar", 1e5, _PRESSURE),
        ("knot knots kt kts kn", 1852 / 3600, _SPEED),
        ("mph", 0.44704, _SPEED),
        ("n", 1, (1, 1, -2, 0)),
        ("j", 1, (1, 2, -2, 0)),
        ("w", 1, (1, 2, -3, 0)),
        ("% percent", 0.01, _NONE),
        ("fraction dimensionless", 1, _NONE),
    ]
    for spelling in spellings.split()
}
_SI: dict[Dimension, str] = {
    (0, 0, -1, 0): "s-1",
    _SPEED: "m s-1",
    _TEMPERATURE: "K",
    _PRESSURE: "Pa",
    _LENGTH: "m",
    (0, 2, -2, 0): "m2 s-2",
    (1, -2, -1, 0): "kg m-2 s-1",
}
_DEGREES = r"(?:°|deg(?:rees?)?)[ _]?"
_TEMPERATURES = [
    (rf"{_DEGREES}k(?:elvin)?", 1, 0),
    (rf"(?:{_DEGREES})?c(?:elsius)?", 1, 273.15),
    (rf"(?:{_DEGREES})?f(?:ahrenheit)?", 5 / 9, 459.67 * 5 / 9),
]
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹\N{MINUS SIGN}", "-0123456789-")
_FACTOR = re.compile(
    r"[\s*.·]*(?P<divide>/|per\s)?\s*"
    r"(?:10(?P<decade>\^[-+]?\d+|-\d+)|(?P<number>\d+\.?\d*(?:e[-+]?\d+)?)"
    r"|(?P<symbol>[a-z%]+)\^?(?P<power>[-+]?\d+)?)"
)
# A kilogram of water on a square metre is a millimetre deep.
_WATER_DENSITY, _DENSITY = 1000, (1, -3, 0, 0)


@dataclass(frozen=True)
class Unit:
    """A value in this unit is `value * scale + offset` in SI."""

    dimension: Dimension
    scale: float
    offset: float = 0


def parse(text: str) -> Unit | None:
    """The unit that `text` spells, or None if it is unknown."""
    text = text.strip().lower().translate(_SUPERSCRIPTS).replace("**", "^")
    for pattern, scale, offset in _TEMPERATURES:
        if re.fullmatch(pattern, text):
            return Unit(_TEMPERATURE, scale, offset)
    text = re.sub(r"[{}]|\((-?\d+)\)", lambda match: match[1] or "", text)
    # "ms-1" could be per millisecond, but never is in this field.
    text = re.sub(r"\bms(?=\^?-1)", "m s", text).replace("(0 - 1)", "1")
    dimension: Dimension = _NONE
    scale, position = 1.0, 0
    while position < len(text):
        factor = _FACTOR.match(text, position)
        if factor is None or (factor["symbol"] and factor["symbol"] not in _SYMBOLS):
            return None
        position = factor.end()
        if factor["symbol"]:
            size, own = _SYMBOLS[factor["symbol"]]
        else:
            size, own = float(factor["number"] or f"1e{factor['decade'].lstrip('^')}"), _NONE
        if not size:
            return None
        power = int(factor["power"] or 1) * (-1 if factor["divide"] else 1)
        scale *= size**power
        dimension = tuple(a + b * power for a, b in zip(dimension, own, strict=True))
    return Unit(dimension, scale) if text else None


def canonical(text: str) -> str:
    """The SI spelling for a known kind of quantity, and otherwise `text` itself."""
    unit = parse(text)
    # Millimetres are rain, which nobody wants in metres per second.
    return text if unit is None or "mm" in text else _SI.get(unit.dimension, text)


def conversion(given: str, wanted: str) -> tuple[float, float] | None:
    """The scale and offset that take values from one unit to another; None if none does."""
    if given.strip() == wanted.strip():
        return 1, 0
    old, new = parse(given), parse(wanted)
    if old is None or new is None:
        return None
    if old.dimension == new.dimension:
        return old.scale / new.scale, (old.offset - new.offset) / new.scale
    for depth, mass, power in ((old, new, 1), (new, old, -1)):
        excess = tuple(a - b for a, b in zip(mass.dimension, depth.dimension, strict=True))
        if excess == _DENSITY and depth.dimension in (_LENGTH, _SPEED):
            return old.scale / new.scale * _WATER_DENSITY**power, 0
    return None
