"""What every export holds: weighted years, events with intensities, and default damage curves."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from raywx.catalogue.excerpts import events_of_years
from raywx.catalogue.risk.damage import Damage
from raywx.catalogue.store import CatalogueStore
from raywx.catalogue.tables import Events
from raywx.data.times import day_number

Intensity = Literal["value", "excess"]


@dataclass(frozen=True)
class Hazard:
    """The part of a catalogue that is exported, in the intensity that the user chose.

    Attributes:
        store: The catalogue.
        selected: Which of its years are exported.
        damage: The default damage function, with the user's gust factor.
        intensity: `value` is the variable itself, times any gust factor. `excess` is its distance
            past the local threshold, in units of the local scale.
    """

    store: CatalogueStore
    selected: np.ndarray
    damage: Damage
    intensity: Intensity

    @property
    def units(self) -> str:
        return self.store.definition.units if self.intensity == "value" else "1"

    @property
    def direction(self) -> int:
        """1 if a larger intensity is more extreme, and -1 if a smaller one is."""
        return self.store.definition.sign if self.intensity == "value" else 1

    @cached_property
    def years(self) -> pd.DataFrame:
        """The years by id, with a `period` that counts from 1, and a `probability`."""
        years = self.store.years[self.selected]
        # Quiet years count too: without them every frequency would be too high.
        probability = years["weight"] / years["weight"].sum()
        return pd.DataFrame({"period": np.arange(1, len(years) + 1), "probability": probability})

    @cached_property
    def points(self) -> pd.DataFrame:
        """Each grid point's place, and the `threshold` and `scale` of its intensity.

        Points that have the same of both share a damage `curve`, which is numbered from 1. A point
        without data has the curve 0, which does not exist.
        """
        record, reference = self.store.record, self.store.reference
        lat, lon = (axis.ravel() for axis in np.meshgrid(record.lat, record.lon, indexing="ij"))
        factor = np.float32(self.damage.gust_factor or 1)
        is_value = self.intensity == "value"
        points = pd.DataFrame(
            {
                "lat": lat,
                "lon": _around_greenwich(lon),
                "area": reference.area,
                "threshold": factor * reference.threshold if is_value else np.float32(0),
                "scale": factor * reference.scale if is_value else np.float32(1),
            }
        )
        curves = points[reference.known].groupby(["threshold", "scale"], sort=False).ngroup() + 1
        points["curve"] = curves.reindex(points.index, fill_value=0)
        return points.rename_axis("point")

    @property
    def known_points(self) -> pd.DataFrame:
        """The rows of `points` that have data."""
        return self.points[self.store.reference.known]

    @cached_property
    def curves(self) -> pd.DataFrame:
        """The `threshold` and `scale` of each damage curve, by its number."""
        return self.known_points.groupby("curve")[["threshold", "scale"]].first().astype(float)

    def convert(self, value: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The intensity of stored values at the grid points `point`."""
        if self.intensity == "excess":
            return self.damage.intensity(value, point)
        return value * np.float32(self.damage.gust_factor or 1)

    def events(self) -> Iterator[Events]:
        """The events a piece at a time, with intensities as values, and with their `frequency`."""
        for events in events_of_years(self.store, self.years.index.to_numpy(), "Exporting events"):
            frequency = self.years["probability"].loc[events.table["year"]].to_numpy()
            table = events.table.assign(frequency=frequency)
            table["lon"] = _around_greenwich(table["lon"].to_numpy())
            table["peak"] *= np.float32(self.damage.gust_factor or 1)
            yield Events(table, events.point, self.convert(events.value, events.point))

    def is_after_new_year(self, table: pd.DataFrame) -> np.ndarray:
        """Which events lie in the calendar year after the one in which their own year starts."""
        return table["month"].to_numpy() < self.store.definition.first_month


def _around_greenwich(lon: np.ndarray) -> np.ndarray:
    """Longitudes from -180 to 180. A catalogue's own keep rising across the date line."""
    return np.where(np.abs(lon) > 180, lon - 360 * np.sign(lon), lon)


def gregorian_day(year: np.ndarray, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The events' days of the month in these Gregorian years, and their days since 1970.

    A day that the month lacks, such as 30 February, becomes the month's last.
    """
    month = table["month"].to_numpy(np.int64)
    first = day_number(year, month, 1, "proleptic_gregorian")
    following = day_number(year + month // 12, month % 12 + 1, 1, "proleptic_gregorian")
    day = np.minimum(table["day"].to_numpy(np.int64), following - first)
    return day, first + day - 1
