"""Climate indices of each year, from the GCM's own fields before any correction."""

import numpy as np
import pandas as pd

from raywx.config.catalogue import ClimateIndex
from raywx.config.regions import Bounds
from raywx.data.coverage import REACH
from raywx.data.reader import MemberReader
from raywx.data.reader.pieces import Piece
from raywx.data.times import DAY, TimeAxis
from raywx.errors import InputError
from raywx.sphere import harmonics
from raywx.sphere.regions import Region

# Degrees from here on average out over a box of ten degrees, and would only cost time.
_BAND_LIMIT = 64


def annual_column(name: str, index: ClimateIndex) -> str:
    """The column that holds an index's plain annual means. A warming level is made from those."""
    return name if index.baseline is None else f"{name}_annual"


def box_mean(coefficients: np.ndarray, box: Bounds | None) -> float:
    """The area mean of a field, given by its harmonics, over a box or the globe."""
    region = Region.between(box.lat, box.lon) if box else Region()
    nodes, weights = np.polynomial.legendre.leggauss(2 * harmonics.band_limit_of(coefficients) + 8)
    south, north = np.sin(np.radians([region.south, region.north]))
    lat = np.degrees(np.arcsin(south + (north - south) * (nodes + 1) / 2))
    field = harmonics.synthesize(coefficients, lat, region.west + region.width * (nodes + 1) / 2)
    return float(weights @ field @ weights / 4)


def annual_mean(index: ClimateIndex, reader: MemberReader, year: TimeAxis) -> float:
    """An index's mean over a year of the GCM.

    Args:
        index: The index.
        reader: Holds its variable, perhaps at another time step than the year's.
        year: The year's times.

    Returns:
        NaN if the reader lacks any of the days, since the seasonal cycle would then bias the mean.
    """
    wanted = year.seconds[np.isin(year.month(), index.months or range(1, 13))] // DAY
    days = reader.times.seconds // DAY
    if not len(wanted) or not np.isin(wanted, days).all():
        return np.nan
    part = reader.select(np.isin(days, wanted))
    if part.regional or index.variable in part.powers:
        return _mean_of_cells(index, part)
    column = list(part.units).index(index.variable)
    batches = part.harmonics(0, len(part.times), min(part.band_limit, _BAND_LIMIT))
    mean = np.sum([batch[:, column].sum(0) for batch in batches], axis=0) / len(part.times)
    return box_mean(mean, index.box) - (box_mean(mean, index.minus) if index.minus else 0)


def _mean_of_cells(index: ClimateIndex, reader: MemberReader) -> float:
    """An index's mean over all of a reader's times, from the cells that have values."""
    if index.variable not in reader.streams:
        raise InputError(f"{reader.name}: an index of a box cannot derive {index.variable}")
    total = 0.0
    for batch in reader.fields():
        for piece, fields in batch[index.variable]:
            total += _cells_in_box(piece, fields, index.box).sum()
            total -= _cells_in_box(piece, fields, index.minus).sum() if index.minus else 0
    return total / len(reader.times)


def _cells_in_box(piece: Piece, fields: np.ndarray, box: Bounds | None) -> np.ndarray:
    """The area mean of each field (time, lat, lon) over a box or the globe."""
    region, cells = Region.between(box.lat, box.lon) if box else Region(), piece.cells
    lat, lon = cells.positions
    inside = region.holds(lat, lon)
    outline = np.linspace(
        [region.south, region.west], [region.north, region.west + region.width], 9
    )
    lats, lons = (values.ravel() for values in np.meshgrid(*outline.T))
    values = fields[:, inside]
    weights = np.where(
        np.isnan(values), 0, 1 if cells.curvilinear else np.cos(np.radians(lat[inside]))
    )
    if cells.window()[0].nearest(lats, lons)[1].max() > REACH:
        raise InputError(
            f"{piece.file.name}: {piece.variable} covers {cells.box}, but a climate index needs "
            f"its values in {region}; give the index a `box` in which there is data"
        )
    if not weights.any(axis=1).all():
        raise InputError(
            f"{piece.file.name}: {piece.variable} has no cell with a value whose center lies in "
            f"{region}; give the climate index a wider `box`"
        )
    return np.nansum(values * weights, axis=1) / weights.sum(axis=1)


def warming_level(years: pd.DataFrame, name: str, index: ClimateIndex) -> np.ndarray:
    """For each year, the running mean of the annual index in its GCM member, less the baseline.

    The baseline is a number, or the mean over all of the catalogue's years in a period. With no
    year in that period, the result is NaN.
    """
    annual, numbers = (years[c].to_numpy() for c in (annual_column(name, index), "calendar_year"))
    baseline = index.baseline
    if isinstance(baseline, tuple):
        inside = (baseline[0] <= numbers) & (numbers <= baseline[1])
        baseline = annual[inside].mean() if inside.any() else np.nan
    result = np.empty(len(years))
    for rows in years.groupby(["source", "member"]).indices.values():
        ordered = rows[np.argsort(numbers[rows], kind="stable")]
        opening = numbers[ordered] - index.running_years // 2
        starts, stops = np.searchsorted(numbers[ordered], [opening, opening + index.running_years])
        sums = np.concatenate([[0], np.cumsum(annual[ordered] - baseline)])
        result[ordered] = (sums[stops] - sums[starts]) / (stops - starts)
    return result
