"""The hazard's own figures: return levels on the map, and at cities beside the reference's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from raywx.catalogue.maxima import grid_coordinates
from raywx.catalogue.risk.curves import CONFIDENCE
from raywx.catalogue.risk.exposure import Exposure
from raywx.catalogue.store import CatalogueStore
from raywx.evaluation.points import choose_points

_LARGEST_PLACES = 3
_ENDS = ("level", "low", "high")


@dataclass(frozen=True)
class HazardFigures:
    """Finds return levels.

    Attributes:
        store: The catalogue.
        weights: One for each of its years, which is 0 for those that do not count.
        longest_period: The longest return period that those years support.
        factor: Multiplies every level: the gust factor, or 1.
    """

    store: CatalogueStore
    weights: np.ndarray
    longest_period: float
    factor: float

    def levels(self, periods: np.ndarray, points: np.ndarray | None = None) -> xr.Dataset:
        """`level`, `low` and `high` on (period, lat, lon). They are NaN where years are too few."""
        store, supported = self.store, periods <= self.longest_period
        values = np.full((3, len(periods), *store.maxima.grid), np.nan, np.float32)
        if supported.any():
            found = store.return_levels(
                periods[supported].tolist(), CONFIDENCE, weights=self.weights, points=points
            )
            values[:, supported] = self.factor * found[list(_ENDS)].to_dataarray().to_numpy()
        dims, units = ("period", "lat", "lon"), {"units": store.definition.units}
        return xr.Dataset(
            {name: (dims, array, units) for name, array in zip(_ENDS, values, strict=True)},
            {"period": ("period", periods, {"units": "year"}), **grid_coordinates(store.record)},
            {"variable": store.definition.variable, "confidence": CONFIDENCE},
        )

    def at_cities(self, periods: np.ndarray, exposure: Exposure) -> pd.DataFrame:
        """One row for each city and return period, with the `point` that stands for the city."""
        record, names = self.store.record, self._cities(exposure)
        points = np.array(list(names))
        found = self.levels(periods, points)
        point = points.repeat(len(periods))
        row, column = np.divmod(point, len(record.lon))
        period = np.tile(np.arange(len(periods)), len(points))
        columns = {
            "city": [names[i] for i in point],
            "point": point,
            "lat": np.array(record.lat)[row],
            "lon": np.array(record.lon)[column],
            "return_period": periods[period],
            **{name: found[name].to_numpy()[period, row, column] for name in _ENDS},
        }
        return pd.DataFrame(columns)

    def reference_maxima(self, point: int) -> tuple[np.ndarray, np.ndarray]:
        """The reference's own annual maxima at a grid point: their return periods and values."""
        sign, maxima = self.store.definition.sign, self.store.reference.annual_maxima[:, point]
        maxima = maxima[~np.isnan(maxima)]
        ranks = np.arange(1, len(maxima) + 1)
        # The same plotting positions as the catalogue's own levels have.
        return (len(maxima) + 1 / 3) / (ranks - 1 / 3), -sign * self.factor * np.sort(
            -sign * maxima
        )

    def _cities(self, exposure: Exposure) -> dict[int, str]:
        """Names by grid point: the report's cities, and then the user's most valuable places."""
        lat, lon = np.array(self.store.record.lat), np.array(self.store.record.lon)
        known = self.store.reference.known.reshape(len(lat), len(lon))
        names = {p.row * len(lon) + p.column: p.name for p in choose_points({}, lat, lon, known)}
        if exposure.kind == "places":
            others = exposure.places[~exposure.places["point"].isin(names)]
            largest = others.sort_values("value", ascending=False).drop_duplicates("point")
            names |= largest[:_LARGEST_PLACES].set_index("point")["name"].to_dict()
        return names
