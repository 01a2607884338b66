"""What is at risk at each grid point: a table of places, a grid of values, or the area itself."""

import os
import warnings
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from raywx.catalogue.csv_input import read_csv_table
from raywx.catalogue.risk.cells import Cells
from raywx.catalogue.risk.columns import listed, matching, numbers, plain_name, unit_in
from raywx.catalogue.risk.exposure_grid import (
    LARGEST_VALUE,
    LATITUDES,
    LONGITUDES,
    VALUES,
    is_grid,
    read_grid,
)
from raywx.catalogue.store import CatalogueStore
from raywx.errors import ConfigError, InputError, RaywxWarning
from raywx.evaluation.points import position_label
from raywx.store.storage import Location

# Open Exposure Data splits the insured value into these four, which add up.
_COVERAGES = ("buildingtiv", "othertiv", "contentstiv", "bitiv")
_CURRENCIES = ("currency", "loccurrency", "ccy")
_NAMES = ("name", "locname", "place", "city", "site", "location", "locnumber", "locid", "id")
_UNNAMED_UNITS = "exposure units"


@dataclass(frozen=True)
class Exposure:
    """Values at risk, on a catalogue's grid.

    Attributes:
        kind: Whether they came from a table of places, from a grid, or are the cells' areas.
        description: One sentence on where they came from.
        units: Of the values, and so of the losses.
        values: (point,) The sum at each grid point, numbered `lat * len(lon) + lon`.
        places: `name`, `lat`, `lon`, `value` and the nearest grid `point` of each place in the
            region. For a grid or the area, the places are the grid points that have a value.
        outside: The `line`, `name`, `lat`, `lon` and `value` of the places outside the region.
        outside_value: The value that lies outside the region, and is in none of the losses.
        notes: What the user should know of it. `read_exposure` has already warned of each.
    """

    kind: Literal["area", "places", "grid"]
    description: str
    units: str
    values: np.ndarray
    places: pd.DataFrame
    outside: pd.DataFrame = field(default_factory=pd.DataFrame)
    outside_value: float = 0
    notes: tuple[str, ...] = ()


def read_exposure(
    path: str | os.PathLike[str] | None, store: CatalogueStore, column: str | None = None
) -> Exposure:
    """Put a user's exposure on the catalogue's grid.

    Args:
        path: A CSV of places, or a NetCDF or Zarr grid. With None, each cell's area is its value.
        store: The catalogue.
        column: The column or variable that holds the values, if its name is not a usual one.

    Raises:
        RaywxError: If the file is unreadable or ambiguous, or has no value inside the region.

    Warns:
        RaywxWarning: If some of the value lies outside the region.
    """
    cells = Cells.from_catalogue(store)
    if path is None:
        if column is not None:
            raise ConfigError("--value-column names a column of --exposure, which is not given")
        area = store.reference.area.astype(float)
        description = "No exposure was given, so each grid cell counts by its area, land or sea."
        if cells.known is not None:
            description = "No exposure was given, so each grid cell with data counts by its area."
        return Exposure("area", description, "km2", area, _grid_places(area, cells))
    file = Location.from_path(path)
    if not file.exists():
        raise InputError(f"{file}: does not exist; give the exposure as a CSV, NetCDF or Zarr")
    exposure = (_from_grid if is_grid(file) else _from_table)(file, cells, column)
    if not exposure.values.any():
        raise InputError(
            f"{file}: has no value inside the catalogue's region ({cells}); check that the values "
            "are not all 0, and that latitude and longitude are not swapped"
        )
    for note in exposure.notes:
        warnings.warn(note, RaywxWarning, stacklevel=2)
    return exposure


def _from_grid(file: Location, cells: Cells, variable: str | None) -> Exposure:
    values, total, name, units = read_grid(file, cells, variable)
    points = cells.stand_ins()
    values = np.bincount(points[points >= 0], values[points >= 0], len(values))
    # Rounding leaves a trace outside even where the two grids cover the same region.
    outside = total - values.sum() if values.sum() < total * (1 - 1e-6) else 0
    notes = (
        [_outside_note(file, "part of the grid lies", outside / total, cells)] if outside else []
    )
    return Exposure(
        "grid",
        f"The variable {name!r} of {file.name}, shared among the catalogue's cells by area.",
        units or _UNNAMED_UNITS,
        values,
        _grid_places(values, cells),
        outside_value=float(outside),
        notes=tuple(notes),
    )


def _from_table(file: Location, cells: Cells, column: str | None) -> Exposure:
    table, name = read_csv_table(file.url), str(file)
    headings, notes = _value_columns(table, column, name), []
    value = np.sum(
        [numbers(table, heading, name, 0, LARGEST_VALUE) for heading in headings], axis=0
    )
    if _ends_in_total(table, value):
        notes.append(f"{file.name}: line {table.index[-1]} is a total, so it is not counted again")
        table, value = table[:-1], value[:-1]
    lat = numbers(table, _coordinate(table, "latitude", LATITUDES, name), name, -90, 90)
    lon = numbers(table, _coordinate(table, "longitude", LONGITUDES, name), name, -360, 360)
    places = pd.DataFrame({"name": _names(table), "lat": lat, "lon": lon, "value": value})
    point = cells.locate(lat, lon)
    inside = point >= 0
    outside = places.assign(line=table.index.to_numpy())[~inside]
    lost = float(value[~inside].sum())
    if len(outside):
        first = f"{outside['name'].iloc[0][:40]!r} on line {outside['line'].iloc[0]}"
        which = f"{len(outside):,} of {len(places):,} places (the first is {first}) "
        which += "lies" if len(outside) == 1 else "lie"
        notes.append(_outside_note(file, which, lost / (value.sum() or 1), cells))
    return Exposure(
        "places",
        f"{' + '.join(repr(str(heading)) for heading in headings)} at {inside.sum():,} "
        f"place{'s' * int(inside.sum() != 1)} from {file.name}, each at its nearest grid point.",
        _currency(table, name) or unit_in(headings[0]) or _UNNAMED_UNITS,
        np.bincount(point[inside], value[inside], len(cells.lat) * len(cells.lon)),
        places.assign(point=point)[inside].reset_index(drop=True),
        outside[["line", "name", "lat", "lon", "value"]].reset_index(drop=True),
        lost,
        tuple(notes),
    )


def _coordinate(table: pd.DataFrame, meaning: str, names: tuple[str, ...], file: str) -> Any:
    """The one column for a coordinate. `x` and `y`, which come last, yield to a clearer name."""
    found = matching(table.columns, names[:-1]) or matching(table.columns, names)
    if len(found) != 1:
        raise InputError(
            f"{file}: needs one column named {meaning}, in degrees, but has {len(found)}; its "
            f"columns are {listed(table.columns)}"
        )
    return found[0]


def _value_columns(table: pd.DataFrame, column: str | None, file: str) -> list[Any]:
    """The columns whose sum is each place's value."""
    if column is not None:
        found = [column] if column in table else matching(table.columns, [plain_name(column)])
    else:
        found = matching(table.columns, VALUES)
        if not found and (coverages := matching(table.columns, _COVERAGES)):
            # A file in this format often leaves the column of an unused coverage empty.
            return [name for name in coverages if table[name].notna().any()] or coverages
    if len(found) != 1:
        raise InputError(
            f"{file}: needs one column named {column or 'value or TIV'}, but has {len(found)}; "
            f"choose among {listed(found or table.columns)} with --value-column"
        )
    return found


def _ends_in_total(table: pd.DataFrame, value: np.ndarray) -> bool:
    """Whether the last row is labelled as a total, and its value is the sum of the others."""
    is_labelled = matching(table.iloc[-1], ("total", "totals", "grandtotal", "sum", "summe"))
    return bool(is_labelled and len(value) > 1 and np.isclose(value[-1], value[:-1].sum()))


def _names(table: pd.DataFrame) -> np.ndarray:
    lines = "line " + table.index.astype(str).to_numpy(object)
    for name in _NAMES:
        if found := matching(table.columns, [name]):
            cells = table[found[0]].convert_dtypes()
            return np.where(cells.notna(), cells.astype(str), lines)
    return lines


def _currency(table: pd.DataFrame, file: str) -> str:
    for heading in matching(table.columns, _CURRENCIES):
        found = sorted({str(cell).strip().upper() for cell in table[heading].dropna().unique()})
        if len(found := [code for code in found if code]) > 1:
            raise InputError(f"{file}: mixes the currencies {listed(found)}; convert them to one")
        return "".join(found)
    return ""


def _outside_note(file: Location, subject: str, share: float, cells: Cells) -> str:
    return (
        f"{file.name}: {subject} outside the catalogue's region ({cells}), so "
        f"{100 * share:.3g}% of the value is left out of the losses"
    )


def _grid_places(values: np.ndarray, cells: Cells) -> pd.DataFrame:
    point = np.flatnonzero(values)
    row, column = np.divmod(point, len(cells.lon))
    lat, lon = cells.lat[row], cells.lon[column]
    names = list(map(position_label, lat.tolist(), lon.tolist()))
    return pd.DataFrame(
        {"name": names, "lat": lat, "lon": lon, "value": values[point], "point": point}
    )
