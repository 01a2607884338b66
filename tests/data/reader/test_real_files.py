"""Files as their producers wrote them: each is read correctly or refused for its true cause."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import gammaln, lpmv, sph_harm_y

from raywx.errors import InputError
from raywx.sphere.grids import Grid
from raywx.sphere.harmonics import analyze, synthesize
from tests.data.reader.weather import BOTH, assert_same, records, values
from tests.sphere.winds import analyze_winds

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")]

# Pattern, the winds' names, the source's keys, the first time and the calendar.
WINDS = [
    ("1982-*", "u v", {"vertical_level": "sigma 0.51"}, "1982-01-02T00:00", "proleptic_gregorian"),
    ("?as_3hr_GISS*", "uas vas", {}, "2021-01-01T03:00", "noleap"),
    ("?wnd_mean.nc", "uwnd vwnd", {"vertical_level": "200 hPa"}, "1970-01-01T00:00", "standard"),
]
REFUSED = [
    ("1982-*", BOTH, "8 vertical levels .sigma 0.95, .* none is chosen"),
    ("941110_UV.cdf", BOTH, "no time coordinate"),
    ("?a_test.nc", BOTH, "8 vertical levels .1000 hPa, .* none is chosen"),
    ("tasmin_day*", ["tasmin"], "4 x 5 grid is too coarse"),
    ("uas_3hr*", BOTH, r"has no v \(it holds uas\)"),
]
READ_BELOW = ["coast_wind_1.nc", "hgt.1979.nc", "gfs.t00z*", "re*_gg*.grib", "vo_d_sh*"]


@pytest.fixture
def formats(shared_data):
    return shared_data / "formats"


def grib_messages(path, *keys):
    eccodes = pytest.importorskip("eccodes")
    with eccodes.FileReader(str(path)) as messages:
        return [[message.get_array(key) for key in keys] for message in messages]


def test_every_file_is_covered(formats):
    patterns = [case[0] for case in WINDS + REFUSED] + READ_BELOW
    assert {path for pattern in patterns for path in formats.glob(pattern)} == set(
        formats.iterdir()
    )


@pytest.mark.parametrize(("pattern", "variables", "cause"), REFUSED)
def test_unusable_files_are_refused_for_their_cause(formats, pattern, variables, cause):
    with pytest.raises(InputError, match=cause):
        records(formats / pattern, variables)


def test_a_box_of_winds_is_what_xarray_reads(formats):
    (reader,), data = (
        records(formats / "coast_wind_1.nc", BOTH),
        xr.load_dataset(formats / "coast_wind_1.nc"),
    )
    piece, found = next(reader.fields())["wind:u"][0]
    assert reader.regional
    np.testing.assert_allclose(
        found, data[piece.variable].values[: len(found)].reshape(found.shape)
    )


@pytest.mark.parametrize(("pattern", "names", "keys", "first", "calendar"), WINDS)
def test_winds_are_those_that_xarray_reads(formats, pattern, names, keys, first, calendar):
    (record,) = records(formats / pattern, level=5, **keys)
    data = xr.merge([xr.load_dataset(path) for path in formats.glob(pattern)], compat="override")
    u, v = (data[name].isel(lev=3, missing_dims="ignore") for name in names.split())
    grid = Grid.recognise(*(u[dim] for dim in u.dims[1:]))
    assert_same(values(record, 32), np.stack(analyze_winds(u.values, v.values, grid, 32), 1))
    assert (record.times.label(0), record.times.calendar) == (first, calendar)


def test_a_packed_scalar_is_unpacked(formats):
    (record,) = records(formats / "hgt.1979.nc", ["geopotential_height"], vertical_level=1000)
    data = xr.load_dataset(formats / "hgt.1979.nc")
    assert_same(
        values(record, 32), analyze(data.hgt.values, Grid.recognise(data.lat, data.lon), 32)
    )
    assert (record.times.to_xarray() == data.time.values).all()
    assert set(record.variable_attrs["geopotential_height"]) >= {"long_name", "standard_name"}


def test_a_repeated_seam_is_read_once_a_time_is_added(formats):
    data = xr.load_dataset(formats / "941110_UV.cdf")
    (record,) = records(data.assign_coords(time=np.datetime64("1994-11-10")), level=5)
    data = data.isel(lon=slice(72))
    expected = analyze_winds(data.u.values, data.v.values, Grid.recognise(data.lat, data.lon), 32)
    assert_same(values(record, 32)[0], np.stack(expected))


def test_grib_2_winds_without_an_extension(formats):
    (path,) = formats.glob("gfs.t00z*")
    u, v = (field.reshape(181, 360) for (field,) in grib_messages(path, "values"))
    grid = Grid.recognise(np.arange(90, -91, -1), np.arange(360))
    (record,) = records(path, level=7)
    assert_same(values(record, 128)[0], np.stack(analyze_winds(u, v, grid, 128)))
    assert record.times.label(0) == "2018-09-15T00:00"


@pytest.mark.parametrize("name", ["regular_gg_sfc.grib", "reduced_gg.grib"])
def test_gaussian_grib_is_the_quadrature_of_its_own_points(formats, name):
    ((lat, lon, field),) = grib_messages(formats / name, "latitudes", "longitudes", "values")
    _, ring, counts = np.unique(lat, return_inverse=True, return_counts=True)
    weights = 2 * np.pi * (np.polynomial.legendre.leggauss(96)[1] / counts)[ring]
    m, n = (index[:, None] for index in np.triu_indices(8))
    expected = sph_harm_y(n, m, np.radians(90 - lat), np.radians(lon)).conj() @ (weights * field)
    assert_same(values(records(formats / name, ["u10"], level=6)[0])[0, 0], expected, 1e-8)


def test_spectral_grib_is_the_sum_that_ecmwf_defines(formats):
    path = formats / "vo_d_sh_T20_20200308.grib"
    (record,) = records(path, level=4)
    lat, lon = np.array([-50.0, 12, 71]), np.array([10.0, 200])
    m, n = (index[:, None] for index in np.triu_indices(21))
    norm = np.sqrt((2 * n + 1) * np.exp(gammaln(n - m + 1) - gammaln(n + m + 1)))
    legendre = (-1.0) ** m * norm * lpmv(m, n, np.sin(np.radians(lat)))
    waves = np.where(m, 2, 1) * np.exp(1j * m * np.radians(lon))
    for found, (pairs,) in zip(values(record, 21)[0], grib_messages(path, "values"), strict=True):
        expected = np.einsum("c,cy,cx->yx", pairs[::2] + 1j * pairs[1::2], legendre, waves).real
        assert_same(synthesize(found, lat, lon), expected)


def test_a_truncated_grib_file_is_refused(formats, tmp_path):
    pytest.importorskip("eccodes")
    (tmp_path / "cut.grib").write_bytes((formats / "vo_d_sh_T20_20200308.grib").read_bytes()[:3000])
    with pytest.raises(InputError, match=r"cut\.grib: is truncated"):
        records(tmp_path / "cut.grib")


def test_grib_levels_times_and_repeats(formats, tmp_path):
    eccodes = pytest.importorskip("eccodes")
    path = formats / "vo_d_sh_T20_20200308.grib"
    with eccodes.FileReader(str(path)) as messages, open(tmp_path / "many", "wb") as out:
        for message in messages:
            field = message.get_array("values")
            for hour, level, factor in [(6, 850, 2), (0, 850, 1), (0, 500, 5), (0, 850, 1)]:
                message.set({"dataTime": hour * 100, "level": level})
                message.set_array("values", field * factor)
                out.write(message.get_buffer())
    (record,) = records(tmp_path / "many", vertical_level="850 hPa")
    assert_same(values(record), values(records(path)[0]) * [[[1]], [[2]]], 1e-4)
    (record,) = records(tmp_path / "many", vertical_level="500 hPa")
    assert_same(values(record), values(records(path)[0]) * 5, 1e-4)


def test_the_published_zarr_store_and_the_gaps_in_gfs(shared_data):
    path = shared_data / "era5" / "vo850-djf.zarr"
    (record,) = records(path, ["vorticity"], level=6)
    data = xr.open_zarr(path, chunks=None).isel(valid_time=slice(88, 92))
    expected = analyze(data.vo.values, Grid.recognise(data.latitude, data.longitude), 64)
    assert_same(values(record.select(slice(88, 92)), 64), expected)
    assert record.spans(100) == [(0, 90), (90, 180), (180, 270), (270, 360)]

    (record,) = records(shared_data / "gfs" / "*.nc", level=7)
    assert (len(record.times), record.times.step) == (357, 21600)
    assert len(record.times.unbroken()) > 2
