"""A small weather of known harmonics, and the plain way to read one back."""

import numpy as np
import xarray as xr

from raywx.config.sources import Source
from raywx.data.reader import open_source
from raywx.sphere.harmonics import degrees, synthesize, synthesize_winds

LEVEL, BAND_LIMIT, STEPS = 3, 8, 12
BOTH = ["vorticity", "divergence"]
LAT, LON = np.linspace(90, -90, 13), np.arange(24) * 15.0


def truth(steps=STEPS, seed=0):
    """Harmonics (time, vorticity and divergence, coefficient)."""
    shape = (2, steps, 2, len(degrees(BAND_LIMIT)))
    real, imaginary = np.random.default_rng(seed).normal(0, 1e-5, shape)
    imaginary[..., :BAND_LIMIT] = 0
    return (real + 1j * imaginary) * (degrees(BAND_LIMIT) > 0)


def weather(harmonics=None, lat=LAT, lon=LON, winds=False, hours=6):
    """`vo` and `d`, or `u` and `v`, from 2001-01-01, with times as CF numbers."""
    harmonics = truth() if harmonics is None else harmonics
    pair = harmonics[:, 0], harmonics[:, 1]
    if winds:
        fields, units = dict(zip("uv", synthesize_winds(*pair, lat, lon), strict=True)), "m s-1"
    else:
        fields, units = (
            {"vo": synthesize(pair[0], lat, lon), "d": synthesize(pair[1], lat, lon)},
            "s-1",
        )
    time = ("time", hours * np.arange(len(harmonics)), {"units": "hours since 2001-01-01"})
    return xr.Dataset(
        {name: (("time", "lat", "lon"), f, {"units": units}) for name, f in fields.items()},
        {"time": time, "lat": lat, "lon": lon},
    )


def write(dataset, path, chunks=None, encoding=None, **options):
    """Write Zarr or NetCDF by the path's suffix, with one encoding for every field."""
    is_zarr = str(path).endswith(".zarr")
    own = dict(encoding or {})
    if chunks:
        own["chunks" if is_zarr else "chunksizes"] = chunks
    encodings = {name: dict(own) for name in dataset.data_vars}
    if is_zarr:
        dataset.to_zarr(path, encoding=encodings, **({"consolidated": False} | options))
    else:
        dataset.to_netcdf(path, encoding=encodings, **options)
    return path


def records(data, variables=BOTH, level=LEVEL, wanted=None, **keys):
    if not isinstance(data, xr.Dataset):
        paths = data if isinstance(data, list) else [data]
        data = Source(path=[str(path) for path in paths], **keys)
    return open_source(data, variables, level=level, units=wanted)


def values(record, band_limit=BAND_LIMIT):
    return np.concatenate(list(record.harmonics(0, len(record.times), band_limit)))


def read(data, *arguments, **keys):
    (record,) = records(data, *arguments, **keys)
    return values(record)


def assert_same(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())
