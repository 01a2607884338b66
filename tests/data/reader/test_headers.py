"""The header cache: what a second opening reads, and that it gives what the files do."""

import pickle

import fsspec
import numpy as np
import pytest

from raywx.config.sources import Source
from raywx.data.reader import open_source
from raywx.errors import InputError
from raywx.store import header_format, headers
from raywx.store.headers import HeaderCache
from raywx.store.storage import Location
from tests.data.reader.traffic import downloads, served
from tests.data.reader.weather import BOTH, LEVEL, assert_same, truth, values, weather, write


def opened(root, source, pool=None):
    cache = HeaderCache(Location.from_path(root))
    with cache.opening([source], pool) as find_files:
        (record,) = open_source(source, BOTH, level=LEVEL, find_files=find_files)
    cache.save()
    return record


@pytest.fixture
def source(s3, tmp_path):
    """A NetCDF 3 and a NetCDF 4 file on S3, which share two times."""
    data, fs = weather().assign_attrs(title="é", numbers=[1.5, np.nan]), fsspec.filesystem("s3")
    first = write(data.isel(time=slice(6)), tmp_path / "1.nc", format="NETCDF3_64BIT")
    second = write(data.isel(time=slice(4, None)).assign_coords(name="r1"), tmp_path / "2.nc")
    for path in (first, second):
        fs.put(str(path), f"{s3}/{path.name}", ACL="public-read")
    return Source(path=f"{s3}/*.nc")


@pytest.mark.slow
def test_a_second_opening_downloads_nothing_and_gives_the_same(source, tmp_path):
    (uncached,) = open_source(source, BOTH, level=LEVEL)
    opened(tmp_path / "run", source)
    (stored,) = (tmp_path / "run/headers").iterdir()
    written = stored.stat().st_mtime_ns
    with served() as requests:
        record = opened(tmp_path / "run", source)
    assert not downloads(requests)
    assert stored.stat().st_mtime_ns == written
    assert record.fingerprint == uncached.fingerprint
    np.testing.assert_equal(record.attrs, uncached.attrs)
    assert_same(values(record), truth())
    assert_same(values(pickle.loads(pickle.dumps(record))), truth())


@pytest.mark.slow
def test_a_changed_file_is_opened_afresh(source, s3, tmp_path):
    before = opened(tmp_path / "run", source)
    changed = write(weather(truth(14)).isel(time=slice(6, None)), tmp_path / "2.nc")
    fsspec.filesystem("s3").put(str(changed), f"{s3}/2.nc")
    with served() as requests:
        after = opened(tmp_path / "run", source)
    assert downloads(requests) == {"2.nc"}
    assert len(after.times) == 14
    with pytest.raises(InputError, match=r"2\.nc: .*changed while it was being read"):
        values(before)


@pytest.mark.slow
def test_fields_past_the_limit_are_read_again(source, tmp_path, monkeypatch):
    monkeypatch.setattr(headers, "_SAMPLE_BYTES", 0)
    first = opened(tmp_path / "run", source)
    with served() as requests:
        assert opened(tmp_path / "run", source).fingerprint == first.fingerprint
    assert downloads(requests) == {"1.nc", "2.nc"}


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "newer"])
def test_an_unusable_cache_is_replaced(tmp_path, monkeypatch, damage):
    source = Source(path=str(write(weather(), tmp_path / "a.nc")))
    with monkeypatch.context() as patch:
        if damage == "newer":
            patch.setitem(header_format._STAMP, "format", 99)
        first = opened(tmp_path / "run", source)
    stored = tmp_path / "run/headers/inputs.safetensors"
    data = stored.read_bytes()
    flipped = data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]
    stored.write_bytes({"cut": data[:-9], "flipped": flipped, "empty": b""}.get(damage, data))
    assert not header_format.read_entries(Location.from_path(stored))
    assert opened(tmp_path / "run", source).fingerprint == first.fingerprint
    assert len(header_format.read_entries(Location.from_path(stored))) == 1


@pytest.mark.slow
def test_grib_is_not_indexed_again(s3, tmp_path):
    from tests.data.reader.test_grib import joined, winds

    fsspec.filesystem("s3").pipe(f"{s3}/a.grib", b"".join(joined(pair, 4) for pair in winds()))
    source = Source(path=f"{s3}/a.grib")
    first = opened(tmp_path, source)
    with served() as requests:
        record = opened(tmp_path, source)
    assert not downloads(requests, ".grib")
    assert record.fingerprint == first.fingerprint
    assert_same(values(record), truth(3), 1e-5)


@pytest.mark.slow
def test_no_secret_is_stored(source, s3, moto_endpoint, tmp_path):
    base = f"{moto_endpoint}/{s3.removeprefix('s3://')}"
    options = {"headers": {"X-Token": "unspeakable"}}
    opened(tmp_path, Source(path=f"{base}/1.nc?token=unspeakable", storage_options=options))
    stored = tmp_path / "headers/inputs.safetensors"
    entries = header_format.read_entries(Location.from_path(stored))
    assert len(entries) == 1
    assert b"unspeakable" not in stored.read_bytes() + pickle.dumps(entries)


class PicklingPool:
    """Runs tasks here, but sends their items and results through pickle as Ray does."""

    tasks_run = 0

    def tasks(self, title, function, items):
        self.tasks_run += len(items)
        function, items = pickle.loads(pickle.dumps((function, items)))
        return pickle.loads(pickle.dumps([function(item) for item in items]))


@pytest.mark.slow
def test_only_many_new_remote_files_go_to_the_pool(source, tmp_path, monkeypatch):
    pool = PicklingPool()
    opened(tmp_path / "few", source, pool)
    monkeypatch.setattr(headers, "MANY_FILES", 2)
    monkeypatch.setattr(headers, "_FILES_PER_TASK", 1)
    opened(tmp_path / "local", Source(path=f"{tmp_path}/*.nc"), pool)
    assert pool.tasks_run == 0
    assert_same(values(opened(tmp_path / "many", source, pool)), truth())
    assert pool.tasks_run == 2
    opened(tmp_path / "many", source, pool)
    assert pool.tasks_run == 2


@pytest.mark.slow
def test_an_unreadable_file_fails_only_its_own_source(source, s3, tmp_path, monkeypatch):
    monkeypatch.setattr(headers, "MANY_FILES", 1)
    fsspec.filesystem("s3").pipe(f"{s3}/bad", b"CDF\1 and nothing sensible")
    faults = {"bad": "corrupt NetCDF header", "absent": "no such file", "none*": "no file matches"}
    bad = [Source(path=f"{s3}/{name}") for name in faults]
    cache = HeaderCache(Location.from_path(tmp_path / "run"), "further")
    with cache.opening([*bad, source], PicklingPool()) as find_files:
        for own, cause in zip(bad, faults.values(), strict=True):
            with pytest.raises(InputError, match=cause):
                open_source(own, BOTH, level=LEVEL, find_files=find_files)
        (record,) = open_source(source, BOTH, level=LEVEL, find_files=find_files)
    assert_same(values(record), truth())
    assert not (tmp_path / "run").exists()
