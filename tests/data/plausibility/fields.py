"""Small fields with a climate, and ways to have their values judged."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from raywx.cli.check import check
from raywx.config.loading import load_source
from raywx.config.schema import Config
from raywx.data.plausibility import ValueScreen
from raywx.data.reader import open_source
from raywx.errors import RaywxWarning

LAT, LON = 90 - (np.arange(16) + 0.5) * 11.25, np.arange(32) * 11.25
_PHI, _LAMBDA = np.radians(LAT)[:, None], np.radians(LON)
# It has no symmetry between the hemispheres or in longitude.
PATTERN = np.cos(2 * _PHI) - 0.3 + np.sin(_PHI) + np.cos(_PHI) * np.sin(_LAMBDA + 1)
# The units, the mean, and the sizes of the pattern and of the weather.
CLIMATES = {
    "tas": ("K", 285, 10, 2),
    "psl": ("Pa", 101_000, 600, 200),
    "zg": ("m", 5500, 200, 40),
    "u": ("m s-1", 3, 5, 3),
    "v": ("m s-1", 0, 3, 3),
    "sfcWind": ("m s-1", 8, 1.5, 0.8),
    "huss": ("kg kg-1", 0.01, 0.002, 0.001),
    "vorticity": ("s-1", 0, 1e-5, 1e-5),
    "index": ("", 0, 0, 1),
    "pr": ("kg m-2 s-1", 0, 0, 0),
}


def climate(*names, count=40, start="2001-01-01", seed=0):
    rng, variables = np.random.default_rng(seed), {}
    for name in names:
        units, mean, pattern, weather = CLIMATES[name]
        noise = rng.standard_normal((count, len(LAT), len(LON)))
        values = mean + pattern * PATTERN + weather * noise
        if name == "pr":
            values = 8e-5 * np.maximum(noise, 0) ** 2
        variables[name] = ("time", "lat", "lon"), values.astype("f4"), {"units": units or "1"}
    times = pd.date_range(start, periods=count, freq="6h")
    return xr.Dataset(variables, {"time": times, "lat": LAT, "lon": LON})


def changed(data, change):
    """With `change` applied to each variable's values, and the attributes kept."""
    return data.copy(data={name: change(v.values.copy()) for name, v in data.data_vars.items()})


def patched(data, value, index=np.s_[9, 5:7, 7:9]):
    data = data.copy(deep=True)
    for variable in data.data_vars.values():
        variable.values[index] = value
    return data


def save(data, path):
    data.to_netcdf(path)
    return str(path)


def reader(source, variables):
    source = source if isinstance(source, xr.Dataset) else load_source(source)
    return open_source(source, list(variables), level=3)[0]


def screened(source, variables=None):
    """The warnings about a Dataset or some files. A refusal is raised."""
    record = reader(source, variables or source.data_vars)
    screen = ValueScreen(record, 3)
    assert sum(screen.read(record)) == len(record.times)
    return screen.finish()


def config(gcm, reference, variables, run_dir, test=()):
    return Config.model_validate(
        {
            "run_dir": str(run_dir),
            "variables": list(variables),
            "coarse_level": 3,
            "fine_level": 3,
            "gcm": {"train": [gcm], "test": list(test)},
            "reference": {"source": reference, "train": [[2001, 2002]]},
        }
    )


def warnings_of(work, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work(*arguments)
    return [str(w.message) for w in caught if issubclass(w.category, RaywxWarning)]


def checked(settings):
    return warnings_of(check, settings, False)
