"""annual_maxima.zarr: each year's most extreme value at each grid point."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray.core import indexing
from zarr.codecs import BloscCodec, Crc32cCodec

from raywx.catalogue.record import CatalogueRecord
from raywx.catalogue.tables import damaged
from raywx.store.storage import FORMATS, Location

# A chunk holds many years of few latitudes, so that return levels can be found a band at a time.
# These sizes give objects of about 10 MB, and a writer holds at most 256 MB.
_CHUNK_POINTS, _MOST_CHUNK_YEARS, _WRITER_VALUES = 256, 2**14, 2**26
# Stored at the points that have no data. NaN is what a lost chunk reads as.
NO_DATA = np.float32(1e20)


def grid_coordinates(record: CatalogueRecord) -> dict[str, Any]:
    """The catalogue's latitudes and longitudes, as xarray takes them."""
    return {
        "lat": ("lat", record.lat, {"standard_name": "latitude", "units": "degrees_north"}),
        "lon": ("lon", record.lon, {"standard_name": "longitude", "units": "degrees_east"}),
    }


@dataclass(frozen=True)
class MaximaStore:
    """Its rows are those of the years' table. Parallel writers each take whole `chunk_years`."""

    location: Location
    variable: str
    grid: tuple[int, int]

    @classmethod
    def in_catalogue(cls, root: Location, record: CatalogueRecord) -> "MaximaStore":
        grid = len(record.lat), len(record.lon)
        return cls(root / "annual_maxima.zarr", record.definition.variable, grid)

    @property
    def chunk_years(self) -> int:
        return int(np.clip(_WRITER_VALUES // (self.grid[0] * self.grid[1]), 1, _MOST_CHUNK_YEARS))

    @property
    def chunk_latitudes(self) -> int:
        return int(np.clip(_CHUNK_POINTS // self.grid[1], 1, self.grid[0]))

    def resize(self, record: CatalogueRecord, years: np.ndarray) -> None:
        """Create the store, or make room at its end, for the years with the ids `years`."""
        definition = record.definition
        stamp: dict[str, Any] = {"Conventions": "CF-1.10", "raywx_format": FORMATS["catalogue"]}
        with self.location.reaching("write"):
            group = zarr.open_group(self.location.zarr_store(), mode="a", zarr_format=3)
            group.attrs.update(stamp)
            coordinates = grid_coordinates(record)
            coordinates["year"] = "year", years, {}
            for name, (_, values, attributes) in coordinates.items():
                group.create_array(
                    name,
                    data=np.asarray(values),
                    chunks=(len(values),),
                    dimension_names=[name],
                    attributes=attributes,
                    config={"write_empty_chunks": True},
                    overwrite=True,
                )
            shape = len(years), *self.grid
            if self.variable in group:
                self._array("r+").resize(shape)
                return
            method = "maximum" if definition.extreme == "high" else "minimum"
            of_sums = f" of sums over {definition.window_hours:g} hours" * definition.summed
            group.create_array(
                self.variable,
                shape=shape,
                chunks=(self.chunk_years, self.chunk_latitudes, self.grid[1]),
                dtype="float32",
                fill_value=np.nan,
                compressors=[BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec()],
                dimension_names=["year", "lat", "lon"],
                attributes={
                    "units": definition.units,
                    "long_name": f"annual {method}{of_sums}",
                    "missing_value": float(NO_DATA),
                },
            )

    def write(self, first_row: int, values: np.ndarray) -> None:
        """Write (year, lat, lon) from the row `first_row` on. NaN marks a point without data."""
        values = np.where(np.isnan(values), NO_DATA, values)
        with self.location.reaching("write"):
            self._array("r+")[first_row : first_row + len(values)] = values

    def read(self, index: tuple[Any, ...]) -> np.ndarray:
        """Values by an outer index on (year, lat, lon). A lost chunk is an error."""
        with self.location.reaching("read"):
            try:
                values = np.asarray(self._array("r").oindex[index])
            except (ValueError, RuntimeError, FileNotFoundError):
                values = np.array(np.nan)
        if np.isnan(values).any():
            raise damaged(self.location, "a chunk is missing or corrupt")
        values[values == NO_DATA] = np.nan
        return values

    def lazy(self, years: int) -> xr.Variable:
        """The first `years` rows, read only when they are used."""
        data = indexing.LazilyIndexedArray(_LazyMaxima(self, years))
        return xr.Variable(("year", "lat", "lon"), data)

    def _array(self, mode: Any) -> Any:
        return zarr.open_array(
            (self.location / self.variable).zarr_store(), mode=mode, zarr_format=3
        )


class _LazyMaxima(xr.backends.BackendArray):
    def __init__(self, store: MaximaStore, years: int) -> None:
        self.store, self.shape, self.dtype = store, (years, *store.grid), np.dtype("float32")

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, index: tuple[Any, ...]) -> np.ndarray:
        rows, *others = index
        if isinstance(rows, slice):  # the store may hold more rows than the catalogue has years
            rows = slice(*rows.indices(self.shape[0]))
        return self.store.read((rows, *others))
