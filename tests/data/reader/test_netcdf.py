"""NetCDF headers, whole and damaged, and the remedies that the file layer's errors propose."""

import gzip
import re
import tarfile

import fsspec
import netCDF4
import numpy as np
import pytest

from raywx.data.reader import netcdf3
from raywx.data.reader.addresses import Address, reading
from raywx.data.reader.formats import identify
from raywx.errors import InputError
from tests.data.reader.mutations import mutations, outcomes
from tests.data.reader.traffic import served
from tests.data.reader.weather import assert_same, read, records, truth, weather, write

EDITIONS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


def every_array(url):
    file = identify(Address(str(url), {}))
    with file.open() as contents, reading(file.name):
        return {
            name: contents.read(name, (slice(None),) * len(variable.shape))
            for name, variable in contents.variables.items()
        }


def small_file(path, edition, times=(0, 6, 18, 12, 24), points=3):
    """Record variables of odd sizes around a field, written by the NetCDF library."""
    with netCDF4.Dataset(path, "w", format=edition) as file:
        file.title = "small"
        for name, length in {"time": None, "two": 2, "y": 3, "x": points}.items():
            file.createDimension(name, length)
        file.createVariable("x", "f4", ("x",))[:] = np.arange(points)
        file.createVariable("flag", "i1", ("time",))[:] = np.arange(len(times))
        file.createVariable("time", "f8", ("time",))[:] = times
        file["time"].units = "hours since 2001-01-01"
        field = np.arange(len(times) * 3 * points).reshape(-1, 3, points) % 1000
        file.createVariable("field", "i2", ("time", "y", "x"))[:] = field
        file.createVariable("bounds", "i4", ("time", "two"))[:] = np.add.outer(times, [-3, 3])
        return {name: variable[:].data for name, variable in file.variables.items()}


@pytest.mark.parametrize("edition", EDITIONS)
def test_a_damaged_header_is_read_or_refused(tmp_path, edition):
    expected = small_file(tmp_path / "whole.nc", edition)
    np.testing.assert_equal(every_array(tmp_path / "whole.nc"), expected)
    data = (tmp_path / "whole.nc").read_bytes()
    header_end = data.index(expected["x"].astype(">f4").tobytes())
    found = outcomes(every_array, tmp_path / "a.nc", mutations(data, range(header_end), 120, 1))
    assert 0 < sum(arrays is None for arrays in found) < len(found)


def test_no_truncation_passes_for_the_whole_file(tmp_path):
    small_file(tmp_path / "whole.nc", EDITIONS[0])
    data = (tmp_path / "whole.nc").read_bytes()
    cuts = [data[:length] for length in range(len(data) - 1, 0, -5)]
    assert outcomes(every_array, tmp_path / "a.nc", cuts) == [None] * len(cuts)


@pytest.mark.slow
@pytest.mark.parametrize("edition", ["NETCDF3_64BIT", "NETCDF4"])
def test_a_damaged_source_is_read_or_refused(tmp_path, edition):
    whole = write(weather(truth(3)), tmp_path / "whole.nc", format=edition, unlimited_dims=["time"])
    damaged = mutations(whole.read_bytes(), range(600), 60, 2)
    assert any(found is None for found in outcomes(read, tmp_path / "a.nc", damaged))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([0, 10, 2**31], "a list has 2,147,483,648 entries"),
        ([0, 10, 2**16], "a name has 0 characters"),
        ([0, 0, 0, 12, 1, 1, 0x61000000, 6, 2**31], "is truncated"),
        ([0, 0, 0, 0, 0, 11, 1, 1, 0x61000000, 2**20], "a variable has 1,048,576 dimensions"),
        ([2**32 - 1], "does not state how many times"),
    ],
)
def test_a_huge_count_before_a_long_run_of_zeros(tmp_path, words, cause):
    with open(tmp_path / "a.nc", "wb") as file:
        file.write(b"CDF\x01" + np.array(words, ">u4").tobytes())
        file.truncate(2**28)
    with pytest.raises(InputError, match=cause):
        every_array(tmp_path / "a.nc")


def test_a_wrong_dimension_length_does_not_shift_the_fields(tmp_path):
    small_file(tmp_path / "a.nc", EDITIONS[0])
    data, y = (tmp_path / "a.nc").read_bytes(), b"y\0\0\0\0\0\0"
    (tmp_path / "a.nc").write_bytes(data.replace(y + b"\3", y + b"\2"))
    with pytest.raises(InputError, match="corrupt NetCDF header: its records overlap"):
        every_array(tmp_path / "a.nc")


def test_a_netcdf_4_time_axis_of_absurd_length(tmp_path):
    with netCDF4.Dataset(write(weather(), tmp_path / "a.nc", unlimited_dims=["time"]), "a") as file:
        for name in ("time", "vo", "d"):
            file[name][2**30] = 0
    with pytest.raises(InputError, match="time claims to have 1,073,741,825 values"):
        records(tmp_path / "a.nc")


@pytest.mark.parametrize(("scanned_record", "most_requests"), [(2**20, 7), (2**10, 15)])
def test_remote_record_coordinates_are_exact(
    s3, tmp_path, monkeypatch, scanned_record, most_requests
):
    # The first, second and last times fit an even step, which the two between them break.
    expected = small_file(tmp_path / "a.nc", EDITIONS[1], points=30_001)
    fsspec.filesystem("s3").put(str(tmp_path / "a.nc"), f"{s3}/a.nc")
    monkeypatch.setattr(netcdf3, "_SCANNED_RECORD", scanned_record)
    monkeypatch.setattr(netcdf3, "_SCAN_BYTES", 400_000)
    with served() as requests:
        header = identify(Address(f"{s3}/a.nc", {})).header
    del expected["field"]
    np.testing.assert_equal(header.coordinates, expected)
    assert len(requests) <= most_requests


def remedy(pattern, *arguments, **keys):
    with pytest.raises(InputError, match=pattern) as caught:
        records(*arguments, **keys)
    assert "\n" not in str(caught.value)
    return re.search(pattern, str(caught.value))


@pytest.mark.parametrize("name", ["a.nc", "a.nc4", "a.zarr", "a"])
def test_the_glob_proposed_for_a_folder_finds_its_data(tmp_path, name):
    write(weather(), tmp_path / name)
    assert_same(read(remedy(r"is a folder .* such as (\S+)$", tmp_path)[1]), truth())


def test_archives_are_named_as_such(tmp_path):
    data = write(weather(), tmp_path / "a.nc")
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress(data.read_bytes()))
    remedy("is a compressed archive; unpack it", tmp_path / "a.nc.gz")
    with tarfile.open(tmp_path / "a.tar", "w", format=tarfile.GNU_FORMAT) as archive:
        archive.add(data, "a.nc")
    remedy("is a tar archive; unpack it", tmp_path / "a.tar")


def test_a_compression_that_needs_a_download(tmp_path, monkeypatch):
    # h5py finds the NetCDF library's filters only if that was imported first, as it may be here.
    monkeypatch.setattr("h5py.h5z.filter_avail", lambda code: code < 256)
    with netCDF4.Dataset(tmp_path / "probe.nc", "w") as probe:
        if not probe.has_zstd_filter():
            pytest.skip("this NetCDF library lacks Zstandard")
    path = write(weather(), tmp_path / "a.nc", encoding={"compression": "zstd"})
    fsspec.filesystem("memory").pipe(f"{tmp_path}/a.nc", path.read_bytes())
    remedy("download it, or compress it with zlib", f"memory://{tmp_path}/a.nc")
    assert_same(read(path), truth())
    path = write(weather(), tmp_path / "b.nc", encoding={"zlib": True})
    fsspec.filesystem("memory").pipe(f"{tmp_path}/b.nc", path.read_bytes())
    assert_same(read(f"memory://{tmp_path}/b.nc"), truth())


def test_unknown_storage_options(s3, tmp_path, moto_endpoint):
    path = write(weather(), tmp_path / "a.nc")
    fsspec.filesystem("s3").put(str(path), f"{s3}/a.nc", ACL="public-read")
    pattern = r"a\.nc: `storage_options` has the unknown key \w+; did you mean (\w+)\?"
    key = remedy(pattern, f"{s3}/a.nc", storage_options={"anonymous": True})[1]
    assert_same(read(f"{s3}/a.nc", storage_options={key: True}), truth())
    remedy("unknown key zzz; use anon, ", f"{s3}/*.nc", storage_options={"zzz": 1})

    web = f"{moto_endpoint}/{s3.removeprefix('s3://')}/a.nc"
    key = remedy(pattern, web, storage_options={"header": {"X-Note": "1"}})[1]
    assert_same(read(web, storage_options={key: {"X-Note": "1"}}), truth())


def test_a_refusal_by_a_web_server_is_not_called_a_missing_file(s3, tmp_path, moto_endpoint):
    fsspec.filesystem("s3").put(str(write(weather(), tmp_path / "a.nc")), f"{s3}/a.nc")
    remedy(r"403.*check your access$", f"{moto_endpoint}/{s3.removeprefix('s3://')}/a.nc")


def test_a_whole_s3_object_is_fetched_by_the_one_request_that_s3fs_retries(s3):
    fs, path = Address(f"{s3}/chunk", {"default_block_size": 100}).resolve()
    fs.pipe_file(path, bytes(1000))
    with served() as requests:
        assert fs.cat_file(path) == bytes(1000)
    assert [request.method for request in requests] == ["GET"]
