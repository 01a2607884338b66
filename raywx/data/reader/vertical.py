"""Vertical levels: what a coordinate's numbers mean, and which of them the user chose."""

import math
import re
from dataclasses import dataclass

import numpy as np

from raywx.data.reader import units
from raywx.data.reader.files import Variable
from raywx.errors import InputError

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_KINDS = {"hPa": "pressure", "m": "height"}


@dataclass(frozen=True)
class VerticalLevel:
    """`value` is in hPa for the kind `pressure` and in m for `height`.

    The other kinds are `sigma`, and `number` for a model level or a choice without units.
    """

    kind: str
    value: float

    def __str__(self) -> str:
        form = {"pressure": "{:g} hPa", "height": "{:g} m", "sigma": "sigma {:g}"}
        return form.get(self.kind, "{:g}").format(self.value)

    def same(self, other: "VerticalLevel") -> bool:
        return self.kind == other.kind and math.isclose(self.value, other.value, rel_tol=1e-3)

    def selects(self, level: "VerticalLevel") -> bool:
        """Whether this choice means `level`. A bare number may be in hPa or in Pa."""
        if self.kind != "number":
            return self.same(level)
        readings = [self.value, self.value / 100] if level.kind == "pressure" else [self.value]
        return any(level.same(VerticalLevel(level.kind, value)) for value in readings)


def parse_choice(choice: str | float, name: str) -> VerticalLevel:
    """The `vertical_level` of the source `name`."""
    match = re.fullmatch(rf"([a-z]*)[\s=:]*({_NUMBER})\s*([a-z]*)", str(choice).strip().lower())
    if match and not (match[1] and match[3]):
        word, value = match[1] or match[3], float(match[2])
        if word in ("", "level", "sigma"):
            return VerticalLevel("sigma" if word == "sigma" else "number", value)
        for unit, kind in _KINDS.items():
            if factor := units.alias_factor(word, unit):
                return VerticalLevel(kind, value * factor)
    raise InputError(
        f"{name}: vertical_level {choice!r} is not understood; write 850 hPa, 85000 Pa, "
        "sigma 0.95, 10 m, or a model level's number"
    )


def levels_of(coordinate: Variable, values: np.ndarray) -> list[VerticalLevel]:
    """The levels of a vertical coordinate with the given values."""
    kind, scale = _meaning(coordinate, values)
    return [VerticalLevel(kind, float(value) * scale) for value in values]


def _meaning(coordinate: Variable, values: np.ndarray) -> tuple[str, float]:
    words = " ".join([coordinate.name, *map(coordinate.text, ("standard_name", "long_name"))])
    words = words.lower()
    # Hybrid levels may be labelled in hPa, but are no surfaces of that pressure.
    if "hybrid" in words or "model" in words:
        return "number", 1
    for unit, kind in _KINDS.items():
        if factor := units.alias_factor(coordinate.text("units"), unit):
            return kind, factor
    if "sigma" in words or (0 < values.min() < 1 and values.max() <= 1):
        return "sigma", 1
    # WeatherBench's pressure levels have no units. No model has 200 levels.
    labelled = coordinate.text("units") not in ("", "1")
    if not labelled and "height" not in words and values.max() >= 200:
        return "pressure", 1 if values.max() <= 1100 else 0.01
    return "number", 1


def listing(levels: list[VerticalLevel]) -> str:
    """Levels for a message."""
    names = list(dict.fromkeys(str(level) for level in levels))
    return ", ".join(names if len(names) <= 14 else [*names[:6], "...", *names[-6:]])
