"""Exposure from a NetCDF or Zarr grid, moved to the catalogue's cells with its total conserved."""

import re

import numpy as np
import xarray as xr

from raywx.catalogue.risk.cells import Cells
from raywx.catalogue.risk.columns import listed, matching
from raywx.errors import InputError
from raywx.store.storage import Location

LATITUDES = ("lat", "latitude", "latdeg", "breite", "breitengrad", "latitud", "y")
LONGITUDES = ("lon", "long", "lng", "longitude", "londeg", "länge", "längengrad", "longitud", "x")
VALUES = (
    *("value", "values", "exposure", "exposedvalue", "totalvalue", "assetvalue", "insuredvalue"),
    *("tiv", "totaltiv", "totalinsuredvalue", "totalinsurablevalue"),
    *("tsi", "suminsured", "totalsuminsured", "replacementvalue", "wert", "valeur", "valor"),
)
# Anything larger is a fill value, such as 1e20, that the file does not declare.
LARGEST_VALUE = 1e19
_PER_AREA = re.compile(r"(/|per)\s*(k?m\W*[2²]|sq|ha\b|hectare)|m\W*(-2|⁻²)", re.IGNORECASE)
_BAND_VALUES = 2**23


def is_grid(file: Location) -> bool:
    """Whether this is a Zarr store or a NetCDF file, whatever its name."""
    return file.is_folder() or file.read_range(0, 4) in (b"\x89HDF", b"CDF\1", b"CDF\2", b"CDF\5")


def read_grid(
    file: Location, cells: Cells, variable: str | None
) -> tuple[np.ndarray, float, str, str]:
    """The values (point,) in `cells`, the whole file's total, and the variable's name and units.

    A value is the total in its cell, spread evenly over it. A missing value counts as none.
    """
    with file.reaching("read"):
        try:
            with _open(file) as dataset:
                array = _values(dataset, variable, str(file))
                values, total = _regrid(array, cells, str(file))
        except (OSError, ValueError, RuntimeError, KeyError) as error:
            cause = " ".join(str(error).split())[:100]
            raise InputError(f"{file}: is not a readable NetCDF or Zarr grid: {cause}") from error
    units = str(array.attrs.get("units", ""))
    return values, total, str(array.name), "" if units == "1" else units


def _open(file: Location) -> xr.Dataset:
    if file.is_folder():
        return xr.open_zarr(file.zarr_store(), chunks=None, consolidated=False, decode_times=False)
    # From memory, the NetCDF library notices that a classic file is cut short. On disk it reads 0.
    on_disk = file.is_local and file.read_range(0, 3) != b"CDF"
    source = file.url if on_disk else file.read()
    return xr.open_dataset(source, engine="netcdf4", decode_times=False)


def _values(dataset: xr.Dataset, variable: str | None, file: str) -> xr.DataArray:
    """The chosen variable, on the dimensions `lat` and `lon`."""
    lat = _axis(dataset, "latitude", LATITUDES, file)
    lon = _axis(dataset, "longitude", LONGITUDES, file)
    dims = (*lat.dims, *lon.dims)
    fields = [str(name) for name, array in dataset.items() if set(dims) <= set(array.dims)]
    if variable is not None:
        found = [name for name in fields if name == variable]
    else:
        found = matching(fields, VALUES) or fields
    if len(found) != 1 or dims[0] == dims[1]:
        raise InputError(
            f"{file}: needs one variable of values on latitude and longitude; choose among "
            f"{listed(fields)} with --value-column, or give separate places as a CSV"
        )
    array = dataset[found[0]]
    others = [dim for dim in array.dims if dim not in dims]
    if longer := [dim for dim in others if array.sizes[dim] != 1]:
        raise InputError(f"{file}: {array.name!r} also varies along {listed(longer)}; keep one map")
    if _PER_AREA.search(units := str(array.attrs.get("units", ""))):
        raise InputError(
            f"{file}: {array.name!r} is a density ({units!r}); multiply it by each cell's area"
        )
    array = array.squeeze(others).transpose(*dims)
    array = array.drop_vars(array.coords).rename(dict(zip(dims, ("lat", "lon"), strict=True)))
    return array.assign_coords(lat=lat.to_numpy().astype(float), lon=lon.to_numpy().astype(float))


def _axis(dataset: xr.Dataset, meaning: str, names: tuple[str, ...], file: str) -> xr.DataArray:
    vectors = [name for name, array in dataset.variables.items() if array.ndim == 1]
    stated = [name for name in vectors if dataset[name].attrs.get("standard_name") == meaning]
    found = stated or matching(vectors, names[:-1]) or matching(vectors, names)
    limit = 90.001 if meaning == "latitude" else 360.001
    if not found or not (np.abs(dataset[found[0]].to_numpy()) <= limit).all():
        raise InputError(
            f"{file}: has no axis of {meaning} in degrees; put it on a regular latitude-longitude "
            "grid, or give its cells as places in a CSV"
        )
    return dataset[found[0]]


def _step(axis: xr.DataArray, file: str) -> float | None:
    """The spacing of an axis in any order. A region cut from 0 to 360 degrees may have one gap."""
    steps = np.diff(np.sort(axis.to_numpy()))
    if not len(steps):
        return None
    step = float(np.quantile(steps, 0.5, method="lower"))
    even = np.abs(steps - step) <= 0.05 * step
    if steps.min() <= 0 or np.count_nonzero(~even) > (axis.name == "lon"):
        raise InputError(
            f"{file}: its {axis.name} axis is not evenly spaced; put it on a regular grid, or give "
            "its cells as places in a CSV"
        )
    return float(steps[even].mean())


def _regrid(array: xr.DataArray, cells: Cells, file: str) -> tuple[np.ndarray, float]:
    lat, lon = array["lat"].to_numpy(), array["lon"].to_numpy()
    steps = [step for axis in ("lat", "lon") if (step := _step(array[axis], file))] or [1e-3]
    if len(lon) * steps[-1] > 360 + steps[-1] / 2:
        raise InputError(f"{file}: holds a meridian twice, such as 0 and 360; remove one of them")
    rows, columns = cells.shares_of(Cells(lat, lon, steps[0], steps[-1]))
    values, total = np.zeros((len(rows), len(columns))), 0.0
    size = max(_BAND_VALUES // len(lon), 1)
    for first in range(0, len(lat), size):
        band = array[first : first + size].to_numpy().astype(float)
        band[np.isnan(band)] = 0
        if len(bad := np.argwhere((band < 0) | (band > LARGEST_VALUE))):
            row, column = bad[0]
            raise InputError(
                f"{file}: {array.name!r} is {band[row, column]:g} at lat {lat[first + row]:g}, lon "
                f"{lon[column]:g}; fix that value, or declare it as the _FillValue"
            )
        total += band.sum()
        if (shares := rows[:, first : first + size]).any():
            values += shares @ band @ columns.T
    return values.ravel(), total
