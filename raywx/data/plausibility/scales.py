"""Compare the sizes of two sets of fields, to find a unit's factor, an offset or a sign."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from raywx.data.plausibility.quantities import (
    PRESSURE,
    SPEED_FACTORS,
    TEMPERATURE,
    PhysicalQuantity,
)
from raywx.data.reader.units import conversion, parse
from raywx.data.times import TimeAxis

_ICE_POINT = 273.15
# Pairs of a factor and an offset that correct a temperature in K which is in other units, and one
# in degrees Celsius which is in K or in degrees Fahrenheit.
_TEMPERATURE_FIXES = [
    (1, _ICE_POINT),
    (1, -_ICE_POINT),
    (5 / 9, 459.67 * 5 / 9),
    (9 / 5, -459.67),
    (5 / 9, (459.67 - _ICE_POINT) * 5 / 9),
    (9 / 5, _ICE_POINT - 459.67),
]
_COMMON_UNITS = ("K", "degC", "degF", "Pa", "hPa", "kg m-2 s-1", "mm/day", "mm/h", "mm", "g/kg")
_SPEED_UNITS = ("m s-1", "knots", "km/h", "cm/s")


@dataclass(frozen=True)
class Scale:
    """The typical global mean of some fields, and their typical deviation from it."""

    mean: float
    spread: float


@dataclass(frozen=True)
class Baseline:
    """Data that an input should resemble.

    Attributes:
        name: The data in words, such as "the training GCM".
        scales: Each variable's scale, at the largest spatial scales alone.
        same_model: Whether it comes from the input's own model, and so has the same biases.
        patterns: Gives the harmonics of each variable's usual mean map over some times, if known.
    """

    name: str
    scales: dict[str, Scale]
    same_model: bool
    patterns: Callable[[TimeAxis], dict[str, np.ndarray]] | None = None


@dataclass(frozen=True)
class Mismatch:
    """How fields differ from others.

    Attributes:
        words: The difference, to go between the names of the two.
        certain: Whether no bias or change of climate can explain it.
        fix: The factor and the offset of a usual mistake in units that would undo it, if any.
    """

    words: str
    certain: bool
    fix: tuple[float, float] | None = None


def mismatch(
    scale: Scale, other: Scale, quantity: PhysicalQuantity, same_model: bool
) -> Mismatch | None:
    """How `scale` differs from `other`, if by more than a bias or a change of climate."""
    means = (
        f"has a mean of {f'{scale.mean:.4g} {quantity.units}'.strip()}, against {other.mean:.4g} in"
    )
    one_signed = all(abs(s.mean) > s.spread * (not quantity.positive) for s in (scale, other))
    if one_signed and -2 < scale.mean / other.mean < -0.5:
        # Anomalies of a positive quantity can have small means of either sign.
        clear = all(
            abs(s.mean) > s.spread / (4 if quantity.intermittent else 1) for s in (scale, other)
        )
        if clear and (quantity.name != TEMPERATURE.name or abs(scale.mean) > 100):
            certain = quantity.positive or (
                bool(quantity.name) and abs(scale.mean) > 5 * scale.spread
            )
            return Mismatch(f"has the opposite sign: it {means}", certain, (-1, 0))
    is_temperature = quantity.name == TEMPERATURE.name or quantity.units == "K"
    if is_temperature and abs(scale.mean - other.mean) > 40:
        fix = min(_TEMPERATURE_FIXES, key=lambda f: abs(scale.mean * f[0] + f[1] - other.mean))
        if abs(scale.mean * fix[0] + fix[1] - other.mean) < 20 and scale.spread < 8 * other.spread:
            return Mismatch(means, abs(scale.mean - other.mean) > 150, fix)
        return _factor(scale, other, quantity, same_model) or Mismatch(means, False)
    difference = other.mean - scale.mean
    like_celsius = max(scale.spread, other.spread, min(abs(scale.mean), abs(other.mean))) < 40
    if not quantity.name and like_celsius and abs(abs(difference) - _ICE_POINT) < 20:
        return Mismatch(means, False, (1, math.copysign(_ICE_POINT, difference)))
    return _factor(scale, other, quantity, same_model)


def _factor(
    scale: Scale, other: Scale, quantity: PhysicalQuantity, same_model: bool
) -> Mismatch | None:
    sizes = [math.hypot(s.mean, s.spread) for s in (scale, other)]
    if not scale.spread or not other.spread:
        return None
    least_mean = 0.3 if quantity.intermittent else 1
    by_mean = scale.mean * other.mean > 0 and all(
        abs(s.mean) > least_mean * s.spread for s in (scale, other)
    )
    ratio = scale.mean / other.mean if by_mean else sizes[0] / sizes[1]
    size = max(ratio, 1 / ratio)
    is_absolute = quantity.name != TEMPERATURE.name or max(sizes) > 100
    trusts_mean = by_mean and is_absolute and (quantity.positive or quantity.name == "geopotential")
    # A factor changes the spread too, while a bias in a mean near zero changes only the size.
    spreads = (scale.spread / other.spread) ** (1 if ratio > 1 else -1)
    discrepancy = size if trusts_mean else min(size, spreads)
    steady = trusts_mean and quantity.name in (TEMPERATURE.name, PRESSURE.name, "geopotential")
    if steady:
        doubtful, certain = 1.3, 8.0
    elif quantity.intermittent:
        doubtful, certain = 4.0, 50.0
    else:
        doubtful, certain = (1.75 if same_model else 6.0), 50.0
    factor = min(quantity.factors, key=lambda f: abs(math.log(size / f)))
    miss = max(size / factor, factor / size)
    other_speed = SPEED_FACTORS[0] in quantity.factors and (
        discrepancy > 3 or (factor in SPEED_FACTORS and miss < 1.12 and discrepancy > 1.6)
    )
    # A GCM's winds can well be half as strong as its reference's.
    other_speed &= same_model or ratio > 1 or discrepancy > 3
    if discrepancy < doubtful and not other_speed:
        return None
    fits = miss < (1.2 if steady or size < 4 else 2.2)
    fix = (1 / factor if ratio > 1 else factor, 0) if fits else None
    words = f"is {float(f'{size:.3g}'):g} times {'larger' if ratio > 1 else 'smaller'} than in"
    return Mismatch(words, discrepancy > certain, fix)


def is_likelier_right(scale: Scale, other: Scale, quantity: PhysicalQuantity) -> bool:
    """Of two scales that do not match, whether there is reason to think `other` the wrong one."""
    if quantity.typical:
        ours, theirs = (
            abs(math.log(max(s.mean / quantity.typical, 1e-300))) for s in (scale, other)
        )
        return ours < min(theirs, math.log(3))
    # The other units of speed all give larger numbers than m s-1.
    return SPEED_FACTORS[0] in quantity.factors and 3 < other.spread / scale.spread < 4.5


def true_units(given: str, wanted: str, fix: tuple[float, float] | None) -> str | None:
    """The units to state in place of `given`, so that values in `wanted` change by `fix`."""
    if fix is None or fix[0] < 0 or parse(given) is None:
        return None
    # A height that is too small by about g is in decametres, as on weather charts.
    if math.isclose(fix[0], 9.80665) and conversion(given, "m") == (1, 0):
        return "dam"
    if now := conversion(given, wanted):
        needed = now[0] * fix[0], now[1] * fix[0] + fix[1]
        for units in _SPEED_UNITS if wanted == "m s-1" else _COMMON_UNITS:
            found = conversion(units, wanted)
            if found and math.isclose(found[0], needed[0]) and abs(found[1] - needed[1]) < 1e-6:
                return units
    scaled = f"{fix[0]:.7g} {given}"
    return scaled if not fix[1] and conversion(scaled, given) else None
