"""Reading a stored catalogue, for `Catalogue` and for the risk figures, subsamples and exports."""

import os
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from raywx.catalogue import tables
from raywx.catalogue.maxima import MaximaStore, grid_coordinates
from raywx.catalogue.reader import find_catalogue
from raywx.catalogue.record import CatalogueRecord
from raywx.catalogue.reference import ReferenceStatistics
from raywx.catalogue.return_levels import REPLICATES, ReturnLevels, checked_periods, interval
from raywx.errors import ConfigError, RaywxWarning
from raywx.store.storage import Location

_BAND_VALUES = 2**28  # annual maxima held at once while return levels are found


class CatalogueStore:
    def __init__(self, root: Location, record: CatalogueRecord) -> None:
        self.root, self.record, self.definition = root, record, record.definition
        self.maxima = MaximaStore.in_catalogue(root, record)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "CatalogueStore":
        return cls(*find_catalogue(path))

    @cached_property
    def years(self) -> pd.DataFrame:
        """The years by id. Ids rise, but a subsample's are not consecutive."""
        return tables.read_years(self.root, self.record.years)

    @cached_property
    def reference(self) -> ReferenceStatistics:
        return ReferenceStatistics.read(self.root)

    def event_table(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """Some columns of all events. For a long catalogue, go through `parts` instead."""
        files = [self.root / "events" / part.name for part in self.record.parts]
        found = [tables.read_table(file, columns) for file in files]
        empty = tables.EVENT_SCHEMA.empty_table().select(columns or tables.EVENT_SCHEMA.names)
        return pa.concat_tables(found or [empty]).to_pandas()

    def parts(self, columns: Sequence[str] | None = None) -> Iterator[tables.Events]:
        """All events with their footprints, a part at a time. No year lies in two parts."""
        return (tables.read_part(self.root, part, columns) for part in self.record.parts)

    def annual_maxima(self) -> xr.Dataset:
        values = self.maxima.lazy(self.record.years)
        values.attrs["units"] = self.definition.units
        coordinates = {"year": self.years.index.to_numpy(), **grid_coordinates(self.record)}
        return xr.Dataset({self.definition.variable: values}, coordinates)

    def reference_dataset(self) -> xr.Dataset:
        reference, grid, units = self.reference, self.maxima.grid, {"units": self.definition.units}
        maxima = reference.annual_maxima.reshape(len(reference.annual_maxima), *grid)
        variables = {
            "threshold": (("lat", "lon"), reference.threshold.reshape(grid), units),
            "scale": (("lat", "lon"), reference.scale.reshape(grid), units),
            "area": (("lat", "lon"), reference.area.reshape(grid), {"units": "km2"}),
            "annual_maxima": (("year", "lat", "lon"), maxima, units),
        }
        return xr.Dataset(variables, grid_coordinates(self.record)).copy(deep=True)

    def footprints(self, ids: np.ndarray) -> xr.DataArray:
        """(event, lat, lon), with NaN where an event did not pass the threshold."""
        distinct, places = np.unique(ids, return_inverse=True)
        values = np.full((len(distinct), np.prod(self.maxima.grid)), np.nan, np.float32)
        for part in self.record.parts:
            inside = distinct[(part.first_event <= distinct) & (distinct <= part.last_event)]
            if len(inside):
                rows = tables.read_table(self.root / "footprints" / part.name, events=inside)
                event, point, value = (rows[n].to_numpy() for n in ("event", "point", "value"))
                values[np.searchsorted(distinct, event), point] = value
        if len(absent := distinct[np.isnan(values).all(1)]):
            raise ConfigError(
                f"{self.root}: has no event {absent[0]}; ids are the index of `events`"
            )
        return xr.DataArray(
            values[places].reshape(len(ids), *self.maxima.grid),
            {"event": ids, **grid_coordinates(self.record)},
            ("event", "lat", "lon"),
            self.definition.variable,
            {"units": self.definition.units},
        )

    def fields(self) -> list[xr.Dataset]:
        members = [member for source in self.record.sources for member in source.members.values()]
        stores = [self.root / name for member in members for name in member.fields]
        if not stores:
            raise ConfigError(
                f"{self.root}: holds no fields; make it with catalogue.keep_fields=true"
            )
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            # xarray warns when dates are too far off for datetime64, and then uses cftime.
            return [xr.open_zarr(store.zarr_store(), chunks=None) for store in stores]

    def return_levels(
        self,
        periods: Sequence[float],
        confidence: float,
        *,
        weights: np.ndarray | None = None,
        points: np.ndarray | None = None,
    ) -> xr.Dataset:
        """`level`, `low` and `high` on (period, lat, lon).

        Args:
            periods: Return periods in years.
            confidence: Of the interval from `low` to `high`.
            weights: One for each year, in place of the catalogue's. Years of weight 0 are left out.
            points: If given, only these grid points get values, and the others are NaN.
        """
        wanted = checked_periods(periods, confidence)
        weights = self.years["weight"].to_numpy() if weights is None else weights
        used, sign, reference = weights > 0, self.definition.sign, self.reference
        gcm_years = self.years["gcm_year"].to_numpy()[used]
        estimate = ReturnLevels(weights[used], gcm_years, wanted, self.record.simulated_years)
        if (too_long := wanted[wanted > estimate.longest_period]).size:
            warnings.warn(
                f"{self.root}: {estimate.longest_period:,.0f} years are too few for a return "
                f"period of {too_long.min():,g} years or more, so those levels are NaN",
                RaywxWarning,
                stacklevel=3,
            )
        result = np.full((3, len(wanted), len(reference.threshold)), np.nan, np.float32)
        for band, maxima in self._bands(points):
            shift, stretch = reference.replicates(REPLICATES, band)
            for i, point in enumerate(band):
                levels, replicates = estimate(sign * maxima[used, i])
                threshold = sign * reference.threshold[point]
                # A level short of the threshold is no less certain than the threshold itself.
                excess = np.maximum(replicates - threshold, 0)
                replicates += shift[:, i, None] + (stretch[:, i, None] - 1) * excess
                low, high = interval(replicates, confidence)
                ends = np.minimum(low, levels), np.maximum(high, levels)
                result[:, :, point] = sign * np.stack([levels, *ends[::sign]])
        if np.ptp(gcm_years) == 0:
            result[1:] = np.nan  # one GCM year shows no sampling error, however many realisations
        shaped = result.reshape(3, len(wanted), *self.maxima.grid)
        units = {"units": self.definition.units}
        return xr.Dataset(
            {
                name: (("period", "lat", "lon"), values, units)
                for name, values in zip(("level", "low", "high"), shaped, strict=True)
            },
            {"period": ("period", wanted, {"units": "year"}), **grid_coordinates(self.record)},
            {"variable": self.definition.variable, "confidence": confidence},
        )

    def _bands(self, points: np.ndarray | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some points that have data, with their annual maxima (year, point), band by band."""
        (latitudes, longitudes), years = self.maxima.grid, self.record.years
        chunks = _BAND_VALUES // (max(years, REPLICATES) * longitudes * self.maxima.chunk_latitudes)
        size = max(chunks // 4, 1) * self.maxima.chunk_latitudes
        wanted = np.arange(latitudes * longitudes) if points is None else np.unique(points)
        wanted = wanted[self.reference.known[wanted]]
        for first in range(0, latitudes, size):
            band = wanted[wanted // (size * longitudes) == first // size]
            if not len(band):
                continue
            # Fortran order keeps each point's years together, for sorting.
            values = np.empty((years, len(band)), np.float32, order="F")
            for start in range(0, years, 4 * self.maxima.chunk_years):
                rows = slice(start, min(start + 4 * self.maxima.chunk_years, years))
                block = self.maxima.read((rows, slice(first, first + size)))
                values[rows] = block.reshape(len(block), -1)[:, band - first * longitudes]
            yield band, values
