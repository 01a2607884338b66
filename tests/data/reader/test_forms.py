"""The same weather, in random combinations of forms, gives the same coefficients."""

import pickle

import numpy as np
import pytest
import xarray as xr

from raywx.data.times import DAY, day_number
from tests.data.reader.weather import STEPS, assert_same, records, truth, values, weather, write

GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(10)[0]))
# The true latitudes, and those that the file states.
LATITUDES = [
    (GAUSSIAN, GAUSSIAN),
    (GAUSSIAN, GAUSSIAN.round(1)),
    (GAUSSIAN, 180 * (np.arange(10) + 0.75) / 10.5 - 90),
    *[
        (lat, lat.astype("f4"))
        for lat in (
            np.linspace(-90, 90, 11),
            np.linspace(-90, 90, 11)[1:],
            np.arange(-81.0, 90, 18),
            np.r_[-86, np.arange(-75, 76, 15.0), 86],
        )
    ],
]
NAMES = {
    True: [("u", "v"), ("U10", "V10"), ("ua", "va"), ("uas", "vas"), ("uwnd", "vwnd"), ("a", "b")],
    False: [("vo", "d"), ("VO", "D"), ("vorticity", "divergence"), ("a", "b")],
}
STANDARD_NAMES = {
    True: ("eastward_wind", "northward_wind"),
    False: ("atmosphere_relative_vorticity", "divergence_of_wind"),
}
UNITS = {
    True: [("m s**-1", 1), ("m/s", 1), ("knots", 1852 / 3600), ("km/h", 1 / 3.6)],
    False: [("s**-1", 1), ("1/s", 1), ("1e-5 s-1", 1e-5), ("day-1", 1 / 86400)],
}
VERTICALS = [
    ("pressure_level", [500, 850], {"units": "hPa"}, "85000 Pa"),
    ("plev", [50000.0, 85000], {"units": "Pa"}, "850 hPa"),
    ("level", [500, 850], {}, 850),
    ("lev", np.float32([0.51, 0.95]), {}, "sigma 0.95"),
]
FORMATS = [
    (".nc", {"format": "NETCDF3_CLASSIC"}),
    (".nc", {"format": "NETCDF3_64BIT"}),
    (".nc", {"format": "NETCDF4"}),
    (".nc", {"engine": "h5netcdf"}),
    (".zarr", {"zarr_format": 2}),
    (".zarr", {"zarr_format": 3}),
]


class Rewriter:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.keys = {}

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def maybe(self, chance=0.5):
        return self.rng.random() < chance

    def fields(self):
        lat, stated = self.pick(LATITUDES)
        lon = self.pick([0, -180, 9, 33.3]) + 18.0 * np.arange(self.pick([20, 21]))
        winds = self.maybe()
        data = weather(truth(), lat, lon, winds).assign_coords(lat=stated)
        data = data.isel(lat=slice(None, None, self.pick([1, -1])))
        data = data.roll(lon=self.pick([0, 7]), roll_coords=True)
        names = self.pick([n for n in NAMES[winds] if n[0] not in ("U10", "uas") or self.maybe()])
        self.near_surface = names[0] in ("U10", "uas")
        data = data.rename(dict(zip(data.data_vars, names, strict=True)))
        for name, standard_name in zip(names, STANDARD_NAMES[winds], strict=True):
            units, size = self.pick(UNITS[winds])
            attrs = {"units": units} | ({"standard_name": standard_name} if name in "ab" else {})
            data[name] = (data[name] / size).assign_attrs(attrs)
        return data

    def times(self, data):
        calendar = self.pick(["standard", "noleap", "360_day", "proleptic_gregorian"])
        year = self.pick([1, 1979, 9999, 25_000])
        self.start, self.calendar = day_number(year, 1, 1, calendar) * DAY, calendar
        unit, step = self.pick([("hours", 6), ("days", 0.25), ("seconds", 21600)])
        attrs = {"units": f"{unit} since {year:04d}-01-01 00:00:00", "calendar": calendar}
        return data.assign_coords(time=("time", step * np.arange(STEPS), attrs))

    def more_dimensions(self, data):
        def beside(decoy, dim, labels, attrs=None):
            pair = xr.concat([decoy, data], dim, combine_attrs="override")
            return pair.assign_coords({dim: (dim, labels, attrs)})

        if self.maybe() and not self.near_surface:
            dim, labels, attrs, self.keys["vertical_level"] = self.pick(VERTICALS)
            data = beside(data * 2, dim, labels, attrs)
        if self.maybe(0.3):
            self.keys["member"] = 1
            data = beside(data * 3, self.pick(["member", "number", "realization"]), [3, 4])
        if self.maybe(0.25):
            recent, data = (
                data.where(data.time > data.time[7]),
                data.where(data.time <= data.time[7]),
            )
            data = beside(recent, "expver", [5, 1])
        elif self.maybe(0.3):
            data = data.assign_coords(expver=("time", ["0001"] * STEPS))
        return data

    def files(self, data, folder):
        parts = [data]
        if self.maybe():
            parts = [data.isel(time=slice(5 - self.pick([0, 2]), None)), data.isel(time=slice(5))]
        elif self.maybe(0.3):
            parts = [data.isel(time=slice(i, None, 2)) for i in (1, 0)]
        elif self.maybe():
            parts = [data.isel(time=self.rng.permutation(STEPS))]
        if self.maybe():
            parts = [part[[name]] for part in parts for name in data.data_vars]
        renames = self.pick(
            [{}, {"time": "valid_time", "lat": "latitude", "lon": "longitude"}, {"lat": "LAT"}]
        )
        self.packed = self.maybe(0.4)
        suffix, options = self.pick(FORMATS)
        for number, part in zip(self.rng.permutation(len(parts)), parts, strict=True):
            order = self.rng.permutation(list(part.dims)).tolist()
            chunks = tuple(
                int(self.rng.integers(-(-part.sizes[d] // 2), part.sizes[d] + 1)) for d in order
            )
            encoding = {}
            if self.packed:
                peak = max(float(abs(field).max()) for field in part.data_vars.values())
                part = self.in_one_range(part, peak)
                encoding = {"dtype": "i2", "scale_factor": peak / 3e4, "add_offset": peak / 50}
                encoding["_FillValue"] = -32767
            classic = "3" in options.get("format", "")
            unlimited = {"unlimited_dims": [renames.get(order[0], order[0])]} if classic else {}
            part = part.transpose(*order).rename(renames)
            path = folder / f"part {number} é{suffix}"
            write(part, path, None if classic else chunks, encoding, **options, **unlimited)
        return folder / f"*{suffix}"

    @staticmethod
    def in_one_range(part, peak):
        """Rescale the fields, by way of their units, so that one packing suits them all."""
        part = part.copy()
        for name, field in part.data_vars.items():
            ratio = float(abs(field).max()) / peak
            part[name] = (field / ratio).assign_attrs(field.attrs, units=f"{ratio!r} {field.units}")
        return part


@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 32))]
)
def test_any_form_gives_the_same_coefficients(seed, tmp_path):
    rewriter = Rewriter(seed)
    data = rewriter.more_dimensions(rewriter.times(rewriter.fields()))
    (record,) = records(rewriter.files(data, tmp_path), **rewriter.keys)
    record = pickle.loads(pickle.dumps(record))

    assert record.times.calendar == rewriter.calendar
    assert (record.times.seconds == rewriter.start + 21600 * np.arange(STEPS)).all()
    assert record.units == {"vorticity": "s-1", "divergence": "s-1"}
    assert_same(values(record), truth(), 1e-3 if rewriter.packed else 1e-7)
