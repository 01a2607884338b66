"""Damage functions: from a footprint's value at a grid point to the share of the exposure lost.

The default is the index of Klawa and Ulbrich (2003), `((value - threshold) / scale) ** 3`.
"""

import os
import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from raywx.catalogue.csv_input import read_csv_table
from raywx.catalogue.record import EventDefinition
from raywx.catalogue.risk.columns import listed, matching, numbers, plain_name, unit_in
from raywx.catalogue.store import CatalogueStore
from raywx.data.reader.units import conversion
from raywx.errors import ConfigError, InputError
from raywx.store.storage import Location

Measure = Literal["absolute", "relative", "excess"]
_INTENSITIES: dict[Measure, tuple[str, ...]] = {
    "absolute": ("intensity", "wind", "windspeed", "speed", "gust", "windgust", "gustspeed"),
    "relative": ("relativeintensity", "thresholdratio", "ratiotothreshold", "vv98"),
    "excess": ("excess",),
}
_RAIN = ("rain", "rainfall", "precipitation")
_RATIOS = ("damageratio", "damage", "meandamageratio", "mdr", "lossratio", "damagefraction")
_PERCENT_CELL = re.compile(rb"\d[ \0\xc2\xa0]*%")
_MEANINGS: dict[Measure, str] = {
    "absolute": "the value itself",
    "relative": "the ratio of the value to the local threshold",
    "excess": "the excess over the local threshold, in units of the local scale",
}


@dataclass(frozen=True)
class Damage:
    """A damage function in two parts: a local intensity, and one curve for all grid points.

    Attributes:
        description: A few sentences that state the function.
        measure: What the intensity is: the value itself (times any gust factor), its ratio to the
            local threshold, or its excess over that threshold in units of the local scale.
        origin: (point,) The intensity is `(value - origin) * slope`.
        slope: (point,)
        direction: 1 if a larger intensity is more extreme, and -1 if a smaller one is.
        table: (2, row) The user's rising intensities and their damage ratios, or None for the cube.
        coefficient: Multiplies the cube, which is then capped at 1. With None, it is not capped.
        gust_factor: The user's conversion of the catalogue's winds, or None.
    """

    description: str
    measure: Measure
    origin: np.ndarray
    slope: np.ndarray
    direction: int = 1
    table: np.ndarray | None = None
    coefficient: float | None = None
    gust_factor: float | None = None

    @property
    def is_index(self) -> bool:
        """Whether this is the default, whose "ratio" is an index that can pass 1."""
        return self.table is None and self.coefficient is None

    def intensity(self, value: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The intensity of footprint values, as stored, at the grid points `point`."""
        return (value - self.origin.take(point)) * self.slope.take(point)

    def curve(self, intensity: np.ndarray) -> np.ndarray:
        """The damage ratio. It is 0 short of a table's mildest row, and level past its worst."""
        if self.table is not None:
            ends = (0, None) if self.direction > 0 else (None, 0)
            return np.interp(intensity, self.table[0], self.table[1], *ends)
        excess = np.maximum(intensity, 0)
        cube = excess * excess * excess
        return cube if self.coefficient is None else np.minimum(self.coefficient * cube, 1)

    def ratio(self, value: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The damage ratio of footprint values, as stored, at the grid points `point`."""
        return self.curve(self.intensity(value, point))

    def notes(self, threshold: np.ndarray, exposed: np.ndarray) -> list[str]:
        """What the user should know, given each grid point's threshold and exposed value."""
        notes = []
        if self.gust_factor is not None and self.measure != "absolute":
            notes.append(
                "The gust factor does not change the losses: it converts the thresholds too, and "
                "this damage function is relative to them"
            )
        if self.table is None:
            return notes
        # Just short of the threshold, so that a curve which starts exactly there passes.
        edge = self.intensity(threshold, np.arange(len(threshold))).astype(float)
        short = self.curve(edge - self.direction * 1e-5 * np.abs(self.table[0]).max()) > 0
        if share := exposed[short].sum() / exposed.sum():
            notes.append(
                f"The damage table does damage short of the local threshold for {100 * share:.3g}% "
                "of the exposure. Footprints hold only values past the threshold, so the losses "
                "are too low; make the catalogue with a less extreme quantile"
            )
        if (self.direction * np.diff(self.table[1]) < 0).any():
            notes.append("In part of the damage table, a more extreme value does less damage")
        return notes


def read_damage(
    spec: str | os.PathLike[str] | None,
    store: CatalogueStore,
    *,
    coefficient: float | None = None,
    gust_factor: float | None = None,
) -> Damage:
    """The damage function for a catalogue.

    Args:
        spec: A CSV of intensity against damage ratio, or None for the cubed excess.
        store: The catalogue, for its thresholds, scales and units.
        coefficient: Turns the cubed excess into a damage ratio, which is capped at 1.
        gust_factor: Multiplies wind speeds before a table of absolute intensities is read.

    Raises:
        RaywxError: If the table is unreadable or ambiguous, or an option does not suit.
    """
    _check_options(spec, store, coefficient, gust_factor)
    reference, sign = store.reference, store.definition.sign
    measure: Measure = "excess"
    if spec is None:
        table, description = None, _describe_cube(coefficient)
    else:
        file = Location.from_path(spec)
        measure, table = _read_table(file, store)
        description = (
            f"The damage ratio is interpolated in the {table.shape[1]} rows of {file.name}, "
            f"against {_MEANINGS[measure]}. It is 0 short of the table, and level past its end."
        )
    origin, direction = np.zeros_like(reference.threshold), sign
    if measure == "excess":
        origin, slope, direction = reference.threshold, sign / reference.scale, 1
    elif measure == "relative":
        slope = 1 / reference.threshold
    else:
        slope = np.full_like(origin, gust_factor or 1)
    return Damage(description, measure, origin, slope, direction, table, coefficient, gust_factor)


def _check_options(
    spec: object, store: CatalogueStore, coefficient: float | None, gust_factor: float | None
) -> None:
    for option, value in (("--damage-coefficient", coefficient), ("--gust-factor", gust_factor)):
        if value is not None and not 1e-20 < value < 1e20:
            raise ConfigError(f"{option} must be a finite number above 0, not {value:g}")
    if spec is not None and coefficient is not None:
        raise ConfigError("--damage-coefficient scales the default function; drop it or --damage")
    definition = store.definition
    if gust_factor is not None and conversion(definition.units, "knots") is None:
        raise ConfigError(
            f"--gust-factor converts wind speeds, but {store.root} holds {definition.variable} "
            f"in {definition.units}"
        )


def _describe_cube(coefficient: float | None) -> str:
    cube = f"the cube of {_MEANINGS['excess']} (Klawa and Ulbrich, 2003)"
    if coefficient is not None:
        return f"The damage ratio is {coefficient:g} times {cube}, and at most 1."
    return (
        f"Each value at risk is multiplied by {cube}. The result is an index for comparing events "
        "and years. It is not calibrated money, and it is not capped at the value."
    )


def _read_table(file: Location, store: CatalogueStore) -> tuple[Measure, np.ndarray]:
    table, name, definition = read_csv_table(file.url), str(file), store.definition
    measure, across, down = _columns(table, name, definition)
    intensity, unit = numbers(table, across, name), unit_in(across)
    if unit:
        wanted = definition.units if measure == "absolute" else "1"
        if (linear := conversion("1" if unit == "-" else unit, wanted)) is None:
            raise InputError(f"{file}: the unit of {across!r} cannot be converted to {wanted!r}")
        intensity = intensity * linear[0] + linear[1]
    # Cells that carry their own percent sign have already been divided by 100.
    is_percent = re.search("%|percent", down.lower()) and not _PERCENT_CELL.search(file.read())
    whole = 100 if is_percent else 1
    try:
        ratio = numbers(table, down, name, 0, whole) / whole
    except InputError as error:
        hint = "; for percentages, name the column 'damage (%)'" * ("between 0 and 1" in str(error))
        raise InputError(f"{error}{hint if whole == 1 else ''}") from None
    if len(table) < 2 or not ratio.any():
        raise InputError(f"{file}: needs at least two rows, and a damage ratio above 0 in one")
    if (repeated := pd.Index(intensity).duplicated()).any():
        raise InputError(f"{file}: line {table.index[repeated][0]}: repeats an earlier intensity")
    if measure == "relative" and (store.reference.threshold <= 0).any():
        raise InputError(
            f"{file}: a ratio to the threshold needs thresholds above 0, and some of this "
            "catalogue's are not; give a column `intensity` or `excess`"
        )
    return measure, np.stack([intensity, ratio])[:, np.argsort(intensity)]


def _columns(
    table: pd.DataFrame, file: str, definition: EventDefinition
) -> tuple[Measure, Any, Any]:
    """The measure of intensity, its column, and the column of damage ratios."""
    names = dict(_INTENSITIES)
    names["absolute"] += (plain_name(definition.variable), *(_RAIN if definition.summed else ()))
    across = [(measure, c) for measure in names for c in matching(table.columns, names[measure])]
    down = matching(table.columns, [*_RATIOS, "damagepercent"])
    if len(across) != 1 or len(down) != 1:
        raise InputError(
            f"{file}: needs one column `damage_ratio`, and one of `intensity`, `threshold_ratio` "
            f"and `excess`; its columns are {listed(table.columns)}"
        )
    return *across[0], down[0]
