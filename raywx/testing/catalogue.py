"""A synthetic catalogue of any length, for tests and benchmarks. Its storms are random discs."""

import numpy as np
import pandas as pd

from raywx.catalogue import tables
from raywx.catalogue.maxima import MaximaStore
from raywx.catalogue.record import CatalogueRecord, EventDefinition, SourceRecord
from raywx.catalogue.reference import ReferenceStatistics, cell_areas
from raywx.catalogue.tables import Events
from raywx.data.times import DAY, dates
from raywx.store.storage import Location

_CALENDAR, _YEAR, _REFERENCE_YEARS = "noleap", 365 * DAY, 16


def write_catalogue(
    root: Location,
    years: int,
    *,
    realisations: int = 1,
    events_a_year: float = 8,
    spacing: float = 5,
    part_years: int = 4096,
    seed: int = 0,
) -> None:
    """Write a catalogue of wind speed over Western Europe, with a climate index `nao`.

    Years with a high `nao` have more storms. Realisations of a GCM year share its `nao`.

    Args:
        root: A new folder.
        years: The rows of the years' table, over all realisations.
        realisations: Of each GCM year.
        events_a_year: The mean number of events.
        spacing: Of the grid, in degrees. The test bed's is 2.5.
        part_years: The years in one part.
        seed: Seeds everything.
    """
    rng = np.random.default_rng(seed)
    lat, lon = np.arange(35, 60.1, spacing), np.arange(-15, 20.1, spacing)
    record = CatalogueRecord(
        key=f"synthetic-{seed}",
        definition=EventDefinition(variable="wind_speed", units="m s-1"),
        lat=lat.tolist(),
        lon=lon.tolist(),
        realisations=realisations,
        years=years,
        indices=["nao"],
        sources=[SourceRecord(key="synthetic", name="synthetic")],
        finished=True,
        warnings=["The data is synthetic: it says nothing of real weather"],
        provenance={"step_seconds": 6 * 3600, "reference_years": _REFERENCE_YEARS},
    )
    storms = _Storms(lat, lon, cell_areas(lat, lon, spacing), rng)
    table = _years(years, realisations, events_a_year, rng)
    maxima = MaximaStore.in_catalogue(root, record)
    maxima.resize(record, table.index.to_numpy())
    summaries = []
    for first in range(0, years, maxima.chunk_years):
        chunk, highest = table.iloc[first : first + maxima.chunk_years], []
        for start in range(0, len(chunk), part_years):
            some = chunk.iloc[start : start + part_years]
            events = storms.draw(some, record.events + 1)
            highest.append(storms.annual_maxima(some, events))
            summaries.append(events.table.groupby("year")["severity"].agg(["max", "sum"]))
            if len(events):
                name = f"{record.events + 1:012d}.parquet"
                record.parts.append(tables.write_part(root, name, events))
        maxima.write(first, np.concatenate(highest).reshape(-1, *maxima.grid))
    severity = pd.concat(summaries).reindex(table.index, fill_value=0).astype(np.float32)
    table["worst_severity"], table["total_severity"] = severity["max"], severity["sum"]
    tables.write_years(root, table)

    reference_years = _years(_REFERENCE_YEARS, 1, events_a_year, rng)
    errors = rng.standard_normal((2, _REFERENCE_YEARS, 1)) / np.sqrt(_REFERENCE_YEARS)
    ReferenceStatistics(
        threshold=storms.threshold,
        scale=storms.threshold,
        area=storms.area,
        annual_maxima=storms.annual_maxima(reference_years, storms.draw(reference_years, 1)),
        threshold_error=0.01 * errors[0] * storms.threshold,
        excess_error=0.05 * errors[1] * np.ones_like(storms.threshold),
    ).write(root, record)
    record.write(root)


def _years(count: int, realisations: int, rate: float, rng: np.random.Generator) -> pd.DataFrame:
    gcm_year, realisation = np.divmod(np.arange(count), realisations)
    nao = rng.standard_normal(gcm_year[-1] + 1)[gcm_year]
    opening = (gcm_year + 1 - 1970) * _YEAR
    columns = {
        "year": np.arange(1, count + 1),
        "weight": 1.0,
        "source": 0,
        "path": "synthetic",
        "member": 0,
        "realisation": realisation,
        "calendar_year": gcm_year + 1,
        "calendar": _CALENDAR,
        "start": tables.time_labels(opening, _CALENDAR),
        "end": tables.time_labels(opening + _YEAR - 6 * 3600, _CALENDAR),
        "gcm_year": gcm_year,
        "beyond_training": 0,
        "outside_seasons": 0,
        "nao": nao,
        "events": rng.poisson(rate * np.exp(0.2 * nao - 0.02)),
    }
    return pd.DataFrame(columns).set_index("year")


class _Storms:
    """Discs whose excess over the threshold falls from an exponential peak at their middle."""

    def __init__(
        self, lat: np.ndarray, lon: np.ndarray, area: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._lat, self._lon = (axis.ravel() for axis in np.meshgrid(lat, lon, indexing="ij"))
        distance = np.hypot(self._lat[:, None] - self._lat, (self._lon[:, None] - self._lon) / 1.5)
        # How many points are nearer to each middle than a given point is.
        self._rank = distance.argsort(1, kind="stable").argsort(1).astype(np.int16)
        self.threshold = (15 + (self._lat - 35) / 5).astype(np.float32)
        self.area, self._rng = area, rng

    def draw(self, years: pd.DataFrame, first_id: int) -> Events:
        rng, counts, size = self._rng, years["events"].to_numpy(), len(self.area)
        total = int(counts.sum())
        strength = (0.01 + rng.exponential(0.15, total)).astype(np.float32)
        points = np.clip(size * strength * rng.uniform(0.3, 1.5, total), 1, size).astype(np.int32)
        middle = rng.integers(size, size=total)
        inside = self._rank[middle] < points[:, None]
        event, point = np.nonzero(inside)
        excess = strength[event] * (1 - self._rank[middle][inside] / points[event].astype("f4"))
        opening = np.repeat((years["calendar_year"].to_numpy() - 1970) * _YEAR, counts)
        year = np.repeat(years.index.to_numpy(), counts)
        day_of_year = (rng.vonmises(0.2, 1, total) / (2 * np.pi) % 1 * 365).astype(np.int64) % 365
        seconds = opening + day_of_year[np.lexsort((day_of_year, year))] * DAY
        _, month, day = dates(seconds, _CALENDAR)
        value = self.threshold[point] * (1 + excess)
        table = {
            "event": first_id + np.arange(total),
            "year": year,
            "time": tables.time_labels(seconds, _CALENDAR),
            "seconds": seconds,
            "month": month,
            "day": day,
            "severity": np.bincount(event, self.area[point] * excess * excess * excess, total),
            "peak": np.maximum.reduceat(value, np.cumsum(points) - points),
            "lat": self._lat[middle],
            "lon": self._lon[middle],
            "area": np.bincount(event, self.area[point], total),
            "duration": 6 * rng.integers(1, 13, total),
            "points": points,
        }
        return Events(pd.DataFrame(table), point.astype(np.int32), value.astype(np.float32))

    def annual_maxima(self, years: pd.DataFrame, events: Events) -> np.ndarray:
        """(year, point). A point that no storm reached stays a little under its threshold."""
        calm = self._rng.uniform(0.9, 1, (len(years), len(self.area)))
        maxima = (self.threshold * calm).astype(np.float32)
        rows = np.repeat(events.table["year"].to_numpy() - years.index[0], events.table["points"])
        np.maximum.at(maxima.reshape(-1), rows * len(self.area) + events.point, events.value)
        return maxima
