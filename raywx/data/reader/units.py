"""Units as files spell them, and the linear conversions between them.

pint parses the expressions and defines the rarer units. This module rewrites CF spellings such as
`m2 s-1` for it, and overrules it where meteorology has its own usage, as for `mb` and `ms-1`.
"""

import math
import re
from dataclasses import dataclass
from functools import cache, lru_cache
from tokenize import TokenError
from typing import Any

# Powers of kg, m, s and K.
Dimension = tuple[int, ...]
_PINT_DIMENSIONS = ("[mass]", "[length]", "[time]", "[temperature]")
_NONE, _MASS, _LENGTH, _TIME = (0, 0, 0, 0), (1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0)
_TEMPERATURE, _SPEED, _PRESSURE = (0, 0, 0, 1), (0, 1, -1, 0), (1, -1, -2, 0)
# These match in any letter case. Their sizes are hashed into stored runs, so they must not change.
_ALIASES: dict[str, tuple[float, Dimension]] = {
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
        ("percent", 0.01, _NONE),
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
# Most files use these, and are spared the import of pint, which takes a third of a second.
_COMMON = {text: dimension for dimension, text in _SI.items()} | {"m/s": _SPEED}
# Depths and masses of water, and energy on an area: the quantities that files accumulate.
_AMOUNTS = (_LENGTH, (1, -2, 0, 0), (1, 0, -2, 0))
# A kilogram of water on a square metre is a millimetre deep.
_WATER_DENSITY, _DENSITY = 1000, (1, -3, 0, 0)
_LONGEST = 100

_DEGREES = r"(?:°|deg(?:rees?)?)[ _]?"
_TEMPERATURES = [
    (rf"{_DEGREES}k(?:elvin)?", 1, 0),
    (rf"(?:{_DEGREES})?c(?:elsius)?", 1, 273.15),
    (rf"(?:{_DEGREES})?f(?:ahrenheit)?", 5 / 9, 459.67 * 5 / 9),
]
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹\N{MINUS SIGN}µμº˚", "-0123456789-uu°°")
_TERM = re.compile(
    r"10(?P<decade>\^[-+]?\d+|-\d+)|(?P<number>(?:\d+\.?\d*|^\.\d+)(?:e[-+]?\d+)?)"
    r"|(?P<symbol>[a-z_%]+|\))(?:\^?(?P<power>[-+]?\d)(?!\d))?(?P<excess>\d*)|[\s*.·]",
    re.IGNORECASE | re.ASCII,
)
_REWRITES = [
    (r"\(0 - 1\)", "1"),
    (r"[{}]|\((-?\d+)\)", r"\1"),
    # "ms-1" could be per millisecond, but never is in this field.
    (r"\bms(?=\^?-1)", "m s"),
    (r"\b(kg|w|j)(?=m\^?-2)", r"\1 "),
    (r"(?<=m-2)(?=s)", " "),
    (r"/\s*m\^?2s$", "/(m2 s)"),
    (r"\bdy\b", "day"),
    (r"\bgpda?m\b", "dam"),
    (r"\bper\s", "/"),
    (r" of water(?: equivalent)?", " (1.)"),
    # "mm/6hr" and "mm 6h-1" divide by the whole period.
    (r"/\s*(\d+)[\s-]*(h|hrs?|hours?|d|days?|min|minutes?)\b", r"/(\1 \2)"),
    (r"(?<=[a-z2]) (\d+) ?(h|hrs?|hours?|d|days?|min)\^?-1$", r"/(\1 \2)"),
    (r"\bhrs\b", "hr"),
]


@dataclass(frozen=True)
class Unit:
    """A value in this unit is `value * scale + offset` in SI."""

    dimension: Dimension
    scale: float
    offset: float = 0
    # Whether it is a product of aliases, without brackets.
    simple: bool = True

    def times_seconds(self, seconds: float, power: int) -> "Unit":
        """This unit multiplied (`power` 1) or divided (`power` -1) by a period."""
        mass, length, time, temperature = self.dimension
        return Unit((mass, length, time + power, temperature), self.scale * seconds**power)


@lru_cache(maxsize=256)
def parse(text: str) -> Unit | None:
    """The unit that `text` spells, or None if it is unknown."""
    if len(text) > _LONGEST:
        return None
    text = " ".join(text.split()).translate(_SUPERSCRIPTS).replace("**", "^")
    if dimension := _COMMON.get(text.replace("^-", "-")):
        return Unit(dimension, 1.0)
    for pattern, scale, offset in _TEMPERATURES:
        if re.fullmatch(pattern, text.lower()):
            return Unit(_TEMPERATURE, scale, offset)
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
    if not text or _TERM.sub("", text).strip("/("):
        return None
    from pint import PintError

    try:
        unit = _evaluate(_expression(text))
    # pint lets the errors of Python's tokenizer and of its own expression tree through.
    except (PintError, ArithmeticError, AssertionError, TokenError, TypeError, ValueError):
        return None
    return unit if 1e-100 < unit.scale < 1e100 else None


def _expression(text: str) -> str:
    """`text` in pint's syntax. Numbers become floats, whose powers cannot exhaust the memory."""

    def rewritten(term: re.Match[str]) -> str:
        if term["excess"]:
            raise ValueError("an exponent has several digits")
        if term["symbol"]:
            symbol = term["symbol"].replace("%", "percent")
            return f" {symbol}**{int(term['power'])} " if term["power"] else f" {symbol} "
        if term["decade"] or term["number"]:
            return f" {float(term['number'] or '1e' + term['decade'].lstrip('^'))!r} "
        return " "

    spaced = re.sub(r"(^|\()\s*/", r"\g<1>1.0 /", _TERM.sub(rewritten, text).strip())
    return re.sub(r"(?<=[\w)])\s+(?=[\w(])", "*", spaced).replace(" ", "")


def _evaluate(expression: str) -> Unit:
    from pint.util import ParserHelper

    product: Any = ParserHelper.from_string(expression)
    dimension: Dimension = _NONE
    scale, simple = float(product.scale), "(" not in expression
    for symbol, power in product.items():
        simple &= symbol.lower() in _ALIASES
        size, exponents = _ALIASES.get(symbol.lower()) or _from_registry(symbol)
        scale *= float(size) ** int(power)
        dimension = tuple(a + b * int(power) for a, b in zip(dimension, exponents, strict=True))
    return Unit(dimension, scale, simple=simple)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _from_registry(symbol: str) -> tuple[float, Dimension]:
    registry = _registry()
    one, zero = (registry.Quantity(value, symbol).to_base_units() for value in (1.0, 0.0))
    # Months and years have no one length, and scales with an offset do not multiply.
    varies = re.search("month|year", registry.get_name(symbol))
    if varies or zero.magnitude or set(one.dimensionality) - set(_PINT_DIMENSIONS):
        raise ValueError(f"{symbol} has no fixed size in kg, m, s and K")
    return one.magnitude, tuple(int(one.dimensionality[name]) for name in _PINT_DIMENSIONS)


def canonical(text: str) -> str:
    """The SI spelling for a known kind of quantity in a simple unit, and otherwise `text`."""
    unit = parse(text)
    # Millimetres are rain, which nobody wants in metres per second.
    if unit is None or not unit.simple or "mm" in text:
        return text
    return _SI.get(unit.dimension, text)


def alias_factor(given: str, wanted: str) -> float | None:
    """The factor between two one-word units, such as `Pa` and `hPa`. It needs no pint."""
    old, new = (_ALIASES.get(text.strip().lower()) for text in (given, wanted))
    return old[0] / new[0] if old and new and old[1] == new[1] else None


def conversion(given: str, wanted: str) -> tuple[float, float] | None:
    """The scale and offset that take values from one unit to another; None if none does."""
    if given.strip() == wanted.strip():
        return 1, 0
    old, new = parse(given), parse(wanted)
    return _between(old, new) if old and new else None


def _between(old: Unit, new: Unit) -> tuple[float, float] | None:
    if old.dimension == new.dimension:
        return old.scale / new.scale, (old.offset - new.offset) / new.scale
    for depth, mass, power in ((old, new, 1), (new, old, -1)):
        excess = tuple(a - b for a, b in zip(mass.dimension, depth.dimension, strict=True))
        if excess == _DENSITY and depth.dimension in (_LENGTH, _SPEED):
            return old.scale / new.scale * _WATER_DENSITY**power, 0
    return None


def is_amount(text: str) -> bool:
    """Whether values in these units could be accumulated water or energy."""
    unit = parse(text)
    return unit is not None and unit.dimension in _AMOUNTS


def is_rate(text: str) -> bool:
    """Whether values in these units could be water or energy per unit of time."""
    unit = parse(text)
    return unit is not None and unit.times_seconds(1, 1).dimension in _AMOUNTS


def seconds_to_accumulate(amount: str, rate: str) -> float | None:
    """How long a rate of 1 takes to give an amount of 1; None unless they are such a pair."""
    total, flux = parse(amount), parse(rate)
    if total is None or flux is None or total.dimension not in _AMOUNTS:
        return None
    factors = _between(total.times_seconds(1, -1), flux)
    return factors[0] if factors else None


def gravity_factor(given: str, wanted: str) -> float | None:
    """The factor from a height to a geopotential or back; None unless they are such a pair."""
    old, new = parse(given), parse(wanted)
    if old is None or new is None or {old.dimension, new.dimension} != {_LENGTH, (0, 2, -2, 0)}:
        return None
    return old.scale / new.scale * math.pow(9.80665, 1 if old.dimension == _LENGTH else -1)
