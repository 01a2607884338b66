"""Small gridded series, and configs that pair them as GCM and reference."""

import numpy as np
import pandas as pd
import xarray as xr

from raywx.config.schema import Config
from raywx.pipeline.inputs import open_inputs
from raywx.sphere.grids import Grid
from raywx.sphere.harmonics import analyze
from tests.data.reader.weather import assert_same, values

LAT, LON = 90 - (np.arange(8) + 0.5) * 22.5, np.arange(16) * 22.5


def series(name, units, count=8, freq="6h", start="2001-01-01", seed=0, mean=5.0, **attrs):
    """Noise about `mean` on a global grid."""
    fields = mean + np.random.default_rng(seed).standard_normal((count, len(LAT), len(LON)))
    return xr.Dataset(
        {name: (("time", "lat", "lon"), fields, {"units": units, **attrs})},
        {"time": pd.date_range(start, periods=count, freq=freq), "lat": LAT, "lon": LON},
    )


def bounded(data, before, after):
    """With time bounds that reach some hours to either side of each stamp."""
    ends = data.time.values[:, None] + np.array([-before, after], "timedelta64[h]")
    data = data.assign(time_bnds=(("time", "bnds"), ends))
    data.time.attrs["bounds"] = "time_bnds"
    data.time.encoding["units"] = "minutes since 2001-01-01"
    return data


def save(data, path):
    data.to_netcdf(path)
    return str(path)


def config(gcm, reference, variables, test=(), aggregate=True):
    return Config.model_validate(
        {
            "run_dir": "run",
            "variables": variables,
            "auto_bounds": False,  # so that rain is read as it is, and not as its square root
            "coarse_level": 2,
            "fine_level": 3,
            "gcm": {"train": gcm, "test": list(test)},
            "reference": {"source": reference, "train": [[2000, 2002]], "aggregate": aggregate},
        }
    )


def inputs(*arguments, **keys):
    return open_inputs(config(*arguments, **keys))


def assert_holds(record, *fields):
    """The reader gives these fields (time, lat, lon), one for each variable."""
    grid = Grid.recognise(LAT, LON)
    for found, field in zip(values(record).swapaxes(0, 1), fields, strict=True):
        assert_same(found, analyze(np.asarray(field), grid, 8), 1e-9)
