"""Each refusal is one line that names the file, the cause and the fix."""

import re
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr

from raywx.data.reader import streams
from raywx.errors import InputError
from tests.data.reader.weather import LAT, LON, read, records, truth, weather, write


def refusal(path, cause, action=records, **keys):
    with pytest.raises(InputError, match=cause) as caught:
        action(path, **keys)
    message = str(caught.value)
    assert re.match(rf"{re.escape(str(path.parent))}/\S+: .*; ", message)
    assert "\n" not in message


def with_levels(data, units="hPa", levels=(500, 850)):
    return data.expand_dims(level=len(levels)).assign_coords(
        level=("level", list(levels), {"units": units})
    )


def with_times(data, hours=None, **attrs):
    hours = data.time.values if hours is None else hours
    return data.assign_coords(time=("time", hours, data.time.attrs | attrs))


def curvilinear(data):
    lon, lat = np.meshgrid(LON, LAT)
    data = data.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    return data.assign_coords(lat=(("y", "x"), lat + lon / 1e3), lon=(("y", "x"), lon))


def rotated(data):
    data.lat.attrs["standard_name"] = "grid_latitude"
    return data


FAULTS = {
    "two boxes": (lambda d: d.isel(lat=[0, 1, 2, 11, 12]), {}, "latitudes jump from -75 to 60"),
    "one row": (lambda d: d.isel(lat=[3]), {}, "only 1 x 24 points"),
    "one point": (lambda d: d.isel(lat=3), {}, "at least 2 x 2"),
    "own output": (
        lambda d: d.isel(lon=slice(8)).assign_attrs(raywx_stage="debiased"),
        {},
        "raywx's own output.*GCM run itself",
    ),
    "curvilinear": (curvilinear, {}, "latitudes reach 90.3"),
    "rotated": (rotated, {}, "no latitude and longitude"),
    "no coordinates": (lambda d: d.drop_vars("lat"), {}, "no latitude and longitude"),
    "coarse": (
        lambda d: d,
        {"level": 4},
        "13 x 24 grid is too coarse for level 4.*level 3 at most",
    ),
    "no level": (with_levels, {}, r"2 vertical levels \(500 hPa, 850 hPa\) and none is chosen"),
    "other level": (with_levels, {"vertical_level": "700 hPa"}, "no vertical level 700 hPa, only"),
    "other scalar level": (
        lambda d: with_levels(d).isel(level=0),
        {"vertical_level": 850},
        "no vertical level 850, only 500 hPa",
    ),
    "surface for a level": (
        lambda _: weather(winds=True).rename(u="u10", v="v10"),
        {"vertical_level": "850 hPa"},
        "only 10 m",
    ),
    "Pa or hPa": (
        lambda d: with_levels(d, "Pa", (1000, 100000)),
        {"vertical_level": 1000},
        "does not pick one level",
    ),
    "odd level": (with_levels, {"vertical_level": "low"}, "'low' is not understood"),
    "odd dimension": (lambda d: d.expand_dims(step=2), {}, "dimension step of length 2"),
    "no member": (lambda d: d.expand_dims(member=2), {"member": 2}, "members are 0 to 1"),
    "no variable": (lambda d: d[["vo"]], {}, r"no divergence, nor winds .*\(it holds vo\)"),
    "wrong name": (lambda d: d, {"names": {"vorticity": "zeta"}}, "no variable zeta"),
    "two candidates": (lambda d: d.assign(vort=d.vo), {}, "could be any of vo, vort"),
    "no units": (lambda d: d.assign(vo=d.vo.drop_attrs(deep=False)), {}, "vo has no units"),
    "wrong units": (
        lambda d: d.assign(d=d.d.assign_attrs(units="K")),
        {},
        "'K', which cannot be converted to 's-1'",
    ),
    "no time": (lambda d: d.isel(time=0, drop=True), {}, "no time coordinate"),
    "no times": (lambda d: d.isel(time=slice(0)), {}, "holds no times"),
    "no dates": (lambda d: with_times(d, units="steps"), {}, "'steps', give no dates"),
    "months": (lambda d: with_times(d, units="months since 2001-01"), {}, "give no dates"),
    "no such day": (lambda d: with_times(d, units="days since 2001-02-30"), {}, "calendar lacks"),
    "calendar": (lambda d: with_times(d, calendar="martian"), {}, "'martian' is unknown"),
    "stray time": (
        lambda d: with_times(d, d.time.values + (np.arange(12) == 4)),
        {},
        "irregular: 2001-01-02T01:00 is off the usual step of 6 hours",
    ),
    "period": (lambda d: d, {"period": 1990}, "between 2001-01-01T00:00 and 2001-01-03T18:00"),
    "repeated time": (
        lambda d: with_times(d, np.r_[0, d.time.values[:-1]]),
        {},
        "vo at 2001-01-01T00:00 is twice with different values",
    ),
    "all empty": (lambda d: d * np.nan, {}, "all NaN or fill values at every time"),
}


@pytest.mark.parametrize(("spoil", "keys", "cause"), FAULTS.values(), ids=FAULTS)
def test_faults_are_found_on_opening(tmp_path, spoil, keys, cause):
    refusal(write(spoil(weather()), tmp_path / "a.nc"), cause, **keys)


PACKED = {"dtype": "i2", "scale_factor": 1e-8, "_FillValue": -32767}


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
@pytest.mark.parametrize(
    ("value", "encoding"),
    [
        (np.nan, {}),
        (-np.inf, {}),
        (1e20, {}),
        (np.nan, {"_FillValue": -999.9, "dtype": "f4"}),
        (np.nan, PACKED),
    ],
)
def test_one_bad_value_names_its_variable_and_time(tmp_path, name, value, encoding):
    data = weather()
    data.d[5, 3, 4] = value
    path = write(data, tmp_path / name, encoding=encoding)
    refusal(path, "d at 2001-01-02T06:00 has NaN, infinite or fill values", read)


@pytest.mark.parametrize("kind", ["f4", "i2"])
def test_a_field_that_was_never_written(tmp_path, kind):
    path = write(weather(), tmp_path / "a.nc")
    with netCDF4.Dataset(path, "a") as file:
        field = file.createVariable("t", kind, ("time", "lat", "lon"))
        field[:4], field[5:] = 1, 1
    refusal(path, "t at 2001-01-02T00:00 is all NaN or fill values", read, variables=["t"])


@pytest.mark.parametrize("fill", [np.nan, 0.0])
@pytest.mark.parametrize(("zarr_format", "key"), [(2, "{}.0.1"), (3, "c/{}/0/1")])
@pytest.mark.parametrize(("chunk", "day"), [(0, 1), (1, 2), (2, 3)])
def test_a_missing_chunk_whatever_the_fill_value(tmp_path, fill, zarr_format, key, chunk, day):
    encoding = {"_FillValue": fill} if zarr_format == 2 else {"fill_value": fill}
    path = write(weather(), tmp_path / "a.zarr", (4, 13, 12), encoding, zarr_format=zarr_format)
    (record,) = records(path)
    (path / "d" / key.format(chunk)).unlink()
    refusal(path, f"a chunk of d is missing at 2001-01-0{day}T00:00")
    with pytest.raises(InputError, match=f"d at 2001-01-0{day}T00:00: the chunk d/.* is missing"):
        list(record.harmonics(0, 12, 8))


def test_a_lone_last_chunk_is_not_taken_for_padding(tmp_path):
    path = write(weather(), tmp_path / "a.zarr", (4, 13, 24))
    (path / "vo/c/2/0/0").unlink()
    refusal(path, "a chunk of vo is missing at 2001-01-03T00:00", variables=["vorticity"])
    refusal(path, "a chunk of vo is missing at 2001-01-03T00:00")


def test_a_missing_chunk_of_a_coordinate(tmp_path):
    path = write(weather(), tmp_path / "a.zarr")
    (path / "time/c/0").unlink()
    refusal(path, "the chunk time/c/0 is missing")


def test_a_chunk_missing_from_a_shard(tmp_path):
    data = weather()
    data.vo[4:6] = 0
    encoding = {"shards": (12, 13, 24), "fill_value": 0.0}
    path = write(data, tmp_path / "a.zarr", (2, 13, 24), encoding)
    refusal(path, "vo at 2001-01-02T00:00: a chunk is missing from a shard", read)


def test_a_corrupt_chunk(tmp_path):
    path = write(weather(), tmp_path / "a.zarr", (4, 13, 24))
    chunk = path / "vo/c/1/0/0"
    chunk.write_bytes(chunk.read_bytes()[:100])
    refusal(path, "vo at 2001-01-02T00:00: cannot be read .*corrupt", read)


@pytest.mark.parametrize("file_format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("keep", [0, 60, 30_000, -1])
def test_a_truncated_file(tmp_path, file_format, keep):
    path = write(weather(), tmp_path / "a.nc", format=file_format, unlimited_dims=["time"])
    path.write_bytes(path.read_bytes()[:keep])
    refusal(path, "truncated")


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (weather(), weather(truth(seed=1)), "vo at 2001-01-01T00:00 is also in .*a.nc, with diff"),
        (weather(), with_times(weather(), calendar="noleap"), "has the calendar noleap, but"),
        (
            weather()[["vo"]],
            weather(truth(10))[["d"]],
            "2 time.s. that d lacks, first 2001-01-03T12",
        ),
        (
            with_levels(weather(winds=True)[["u"]]).isel(level=0),
            with_levels(weather(winds=True)[["v"]]).isel(level=1),
            "v is at the vertical level 850 hPa, but u in .* is at 500 hPa",
        ),
        (
            weather()[["vo"]].assign_coords(number=1),
            weather()[["d"]].assign_coords(number=2),
            "d has other members than vo",
        ),
    ],
)
def test_files_that_disagree(tmp_path, first, second, cause):
    write(first, tmp_path / "a.nc"), write(second, tmp_path / "b.nc")
    refusal(tmp_path / "*.nc", cause)


def test_paths_that_hold_no_data(tmp_path):
    refusal(tmp_path / "a.nc", "no such file")
    refusal(tmp_path / "*.nc", "no file matches")
    (tmp_path / "folder").mkdir()
    refusal(tmp_path / "folder", "is a folder but no Zarr group")
    (tmp_path / "a.nc").write_text("<html>Please log in</html>")
    refusal(tmp_path / "a.nc", "is not NetCDF, Zarr or GRIB")
    (tmp_path / "a.nc").write_bytes(b"PK\x03\x04 as the CDS sometimes sends")
    refusal(tmp_path / "a.nc", "unpack it")
    with pytest.raises(InputError, match=r"nonesuch://a: .*check the URL"):
        records("nonesuch://a")


def test_grib_without_its_extra(tmp_path, monkeypatch):
    eccodes = pytest.importorskip("eccodes")
    message = eccodes.Message(eccodes.codes_grib_new_from_samples("GRIB2"))
    (tmp_path / "a").write_bytes(message.get_buffer())
    monkeypatch.setitem(sys.modules, "eccodes", None)
    refusal(tmp_path / "a", r"pip install 'raywx\[grib\]'")


def test_a_chunking_past_the_memory_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "MEMORY_LIMIT", 8 * 13 * 24 * 8)
    refusal(write(weather(), tmp_path / "a.nc", (12, 4, 4)), "12 times in a chunk.*rechunk it")
    assert records(write(weather(), tmp_path / "b.nc", (6, 4, 4)))


def test_a_file_that_changes_after_opening(tmp_path):
    (record,) = records(write(weather(), tmp_path / "a.nc"))
    write(weather(truth(20)), tmp_path / "a.nc")
    with pytest.raises(InputError, match=r"a\.nc: changed while it was being read"):
        list(record.harmonics(0, 12, 8))


@pytest.mark.parametrize(("hours", "cause"), [(12, "coarser than"), (4, "no divisor of")])
def test_a_reference_that_cannot_be_thinned_to_the_gcm(hours, cause):
    (gcm,), (reference,) = records(weather()), records(weather(hours=hours))
    with pytest.raises(InputError, match=f"step of {hours} hours is {cause} the GCM's 6 hours"):
        reference.at_step(gcm.times.step, gcm.times)


def test_an_unstructured_dataset():
    cells = xr.decode_cf(weather()).stack(cell=["lat", "lon"]).reset_index("cell")
    with pytest.raises(InputError, match="the Dataset: vo is on an unstructured"):
        records(cells)
