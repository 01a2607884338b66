"""Converts the model's harmonics to global stores for training, and regional fields for scoring."""

from collections.abc import Iterator
from pathlib import Path

import ducc0
import numpy as np
import xarray as xr

from benchmarks.testbed.model import GAUSSIAN_LATITUDES, RADIUS, STEPS_PER_YEAR
from raywx.errors import InputError

LAT, LON = np.arange(35, 60.1, 2.5), np.arange(-15, 20.1, 2.5)
_VARIABLES = ("vo", "d")
_COLUMNS = 144  # longitudes around the globe, 2.5 degrees apart


def on_gaussian_grid(harmonics: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(..., harmonic) as (..., lat, lon) from the north, with the latitudes and longitudes."""
    truncation = _truncation(harmonics)
    rows = GAUSSIAN_LATITUDES[truncation]
    grid = {"lmax": truncation, "geometry": "GL", "ntheta": rows, "nphi": 2 * rows}
    flat = harmonics.reshape(-1, 1, harmonics.shape[-1])
    fields = np.stack([ducc0.sht.synthesis_2d(alm=alm, spin=0, **grid)[0] for alm in flat])
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(rows)[0]))[::-1]
    lon = np.arange(2 * rows) * 180 / rows
    return fields.reshape(*harmonics.shape[:-1], rows, 2 * rows), lat, lon


def write_store(path: Path, members: np.ndarray, first_year: int) -> None:
    """Write whole years of (member, time, vorticity or divergence, harmonic) as a Zarr store.

    The members are joined end to end, so the weather jumps on 1 January where two meet.
    """
    years = (year for member in members for year in split_years(member))
    for number, harmonics in enumerate(years):
        values, lat, lon = on_gaussian_grid(harmonics)
        start = f"{first_year + number}-01-01"
        time = xr.date_range(
            start, periods=STEPS_PER_YEAR, freq="6h", calendar="noleap", use_cftime=True
        )
        year = xr.Dataset(
            {
                name: (("time", "lat", "lon"), values[:, index], {"units": "s-1"})
                for index, name in enumerate(_VARIABLES)
            },
            {
                "time": time,
                "lat": ("lat", lat, {"units": "degrees_north"}),
                "lon": ("lon", lon, {"units": "degrees_east"}),
            },
            {"source": "synthetic weather from the raywx test bed; not real"},
        )
        if number:
            year.to_zarr(path, consolidated=False, append_dim="time")
        else:
            layout = {"chunks": (365, len(lat), len(lon)), "compressors": None}
            encoding = {name: dict(layout) for name in _VARIABLES}
            year.to_zarr(path, consolidated=False, mode="w", encoding=encoding)


def read_store(path: Path, truncation: int) -> Iterator[np.ndarray]:
    """Each year of what `write_store` wrote, as (time, vorticity or divergence, harmonic)."""
    data = open_store(path, _VARIABLES)
    transform = {"spin": 0, "lmax": truncation, "geometry": "GL"}
    for year in range(data.sizes["time"] // STEPS_PER_YEAR):
        times = slice(year * STEPS_PER_YEAR, (year + 1) * STEPS_PER_YEAR)
        maps = data.isel(time=times).to_dataarray().values.swapaxes(0, 1)
        yield np.array(
            [[ducc0.sht.analysis_2d(map=m[None], **transform)[0] for m in pair] for pair in maps]
        )


def open_store(path: Path, variables: tuple[str, ...]) -> xr.Dataset:
    """The variables of a Zarr store, which must hold them for at least a year."""
    try:
        data = xr.open_zarr(path, chunks=None, consolidated=False, decode_times=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: no Zarr store can be opened here") from error
    if missing := [name for name in variables if name not in data]:
        raise InputError(f"{path}: the store lacks {' and '.join(missing)}")
    if data.sizes.get("time", 0) < STEPS_PER_YEAR:
        raise InputError(f"{path}: the store holds less than a year of {STEPS_PER_YEAR} steps")
    return data[list(variables)]


def split_years(series: np.ndarray) -> np.ndarray:
    """Whole years of (time, ...) as (year, time, ...)."""
    return series.reshape(-1, STEPS_PER_YEAR, *series.shape[1:])


def regional(
    harmonics: np.ndarray, level: int = 6, lat: np.ndarray = LAT, lon: np.ndarray = LON
) -> np.ndarray:
    """A region's fields, and the three copies of it that the planet's symmetries give.

    The copies lie half a turn east, in the other hemisphere, or both. The other hemisphere is
    mirrored and shifted by half a year, so that its storms and seasons match the region's.

    Args:
        harmonics: (time, vorticity or divergence, harmonic).
        level: The fields are filtered to wavelet levels 1 to this one.
        lat: The region's latitudes, in degrees.
        lon: Its longitudes, which must be multiples of 2.5 degrees.

    Returns:
        (copy, time, vorticity or u or v, lat, lon). The first copy is the region itself.
    """
    truncation = _truncation(harmonics)
    degree = np.triu_indices(truncation + 1)[1]
    smooth = harmonics * _cutoff(degree / 2**level).astype("f4")
    rings = 2 * len(lat)
    grid = {
        "lmax": truncation,
        "theta": np.radians(90 - np.concatenate([lat, -lat])),
        "nphi": np.full(rings, _COLUMNS, "u8"),
        "phi0": np.zeros(rings),
        "ringstart": _COLUMNS * np.arange(rings, dtype="u8"),
    }
    to_wind = (RADIUS / np.sqrt(np.maximum(degree * (degree + 1.0), 1))).astype("f4")
    wind = np.ascontiguousarray(-smooth[:, ::-1] * to_wind)
    southward, eastward = ducc0.sht.synthesis(alm=wind, spin=1, **grid).swapaxes(0, 1)
    vorticity = ducc0.sht.synthesis(alm=np.ascontiguousarray(smooth[:, :1]), spin=0, **grid)[:, 0]
    both = np.stack([vorticity, eastward, -southward], 1).reshape(-1, 3, 2, len(lat), _COLUMNS)
    mirror_signs = np.array([-1, 1, -1], "f4")[:, None, None]
    hemispheres = both[:, :, 0], np.roll(both[:, :, 1] * mirror_signs, STEPS_PER_YEAR // 2, 0)
    columns = np.rint(lon * _COLUMNS / 360).astype(int)
    turns = columns % _COLUMNS, (columns + _COLUMNS // 2) % _COLUMNS
    return np.stack([hemisphere[..., turn] for hemisphere in hemispheres for turn in turns])


def hazards(fields: np.ndarray) -> np.ndarray:
    """(..., vorticity or u or v, lat, lon) as (..., vorticity or wind speed, lat, lon)."""
    vorticity, u, v = np.moveaxis(fields, -3, 0)
    return np.stack([vorticity, np.hypot(u, v)], axis=-3)


def _cutoff(t: np.ndarray) -> np.ndarray:
    """The wavelet frame's cut-off: 1 up to 1/2, and 0 from 1 on.

    It is separate from `raywx.sphere.frame.cutoff`, so that the truth shares no code with raywx.
    """
    u = np.linspace(0.5, 1, 4001)[1:-1]
    tail = np.cumsum((np.exp(-2 / (1 - (4 * u - 3) ** 2)) / u)[::-1])[::-1]
    return np.interp(t, u, tail / tail[0], left=1, right=0)


def _truncation(harmonics: np.ndarray) -> int:
    return int((2 * harmonics.shape[-1]) ** 0.5) - 1
