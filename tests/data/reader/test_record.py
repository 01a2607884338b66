"""What a member's reader promises: members, times, spans, bounded memory and a true fingerprint."""

import os
import pickle
import subprocess
import sys
from collections import Counter

import netCDF4
import numpy as np
import pytest
import xarray as xr
from fsspec.implementations.local import LocalFileSystem

from raywx.data.reader import record as record_module
from raywx.data.reader import streams
from raywx.errors import RaywxWarning
from raywx.sphere.harmonics import degrees
from tests.data.reader.weather import (
    LAT,
    LON,
    assert_same,
    read,
    records,
    truth,
    values,
    weather,
    write,
)
from tests.tiny import peak_memory


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_dataset_is_read_decoded_or_not_and_left_unchanged(tmp_path, calendar):
    raw = weather(winds=True)
    raw.time.attrs["calendar"] = calendar
    path = write(raw, tmp_path / "a.nc", (5, 13, 24))
    with xr.open_dataset(path) as lazy:
        for data in (raw, lazy, xr.decode_cf(raw).rename(time="when")):
            before = data.copy(deep=True)
            (record,) = records(data)
            assert_same(values(record), truth())
            assert (record.times.calendar, record.times.label(1)) == (calendar, "2001-01-01T06:00")
            xr.testing.assert_identical(data, before)


def test_each_member_is_a_record(tmp_path):
    data = xr.concat([weather(truth(seed=seed)) for seed in range(3)], "member")
    path = write(data.assign_attrs(raywx_stage="full"), tmp_path / "a.zarr")
    for seed, record in enumerate(records(path)):
        assert_same(values(record), truth(seed=seed))
        assert (record.member, record.files) == (seed, [str(path)])
        assert record.attrs == {"raywx_stage": "full"}
    assert [record.member for record in records(path, member=2)] == [2]
    assert records(weather())[0].member is None


def test_staggered_winds(tmp_path):
    write(weather(lon=LON + 7.5, winds=True)[["u"]], tmp_path / "u.nc")
    write(weather(lat=LAT[1:] + 7.5, winds=True)[["v"]], tmp_path / "v.nc")
    assert_same(read(tmp_path / "*.nc"), truth())


def test_levels_in_separate_files_with_a_surface_field_beside_them(tmp_path):
    for seed, hpa in enumerate([850, 500]):
        data = weather(truth(seed=seed)).assign_coords(plev=((), hpa, {"units": "hPa"}))
        write(data, tmp_path / f"{hpa}.nc")
    write(weather()[["d"]].rename(d="tas"), tmp_path / "tas.nc")
    found = read(tmp_path / "*.nc", ["vorticity", "t2m"], vertical_level="500 hPa")
    assert_same(found, np.stack([truth(seed=1)[:, 0], truth()[:, 1]], 1))


def test_the_level_or_names_choose_between_winds(tmp_path):
    high = weather(winds=True).expand_dims(level=[850])
    low = weather(truth(seed=1), winds=True).rename(u="u10", v="v10")
    path = write(xr.merge([high, low]), tmp_path / "a.nc")
    assert_same(read(path, vertical_level="850 hPa"), truth())
    assert_same(read(path, vertical_level="10 m"), truth(seed=1))
    assert_same(read(path, names={"u": "u10", "v": "v10"}), truth(seed=1))


def test_stored_vorticity_outranks_the_winds_and_order_is_kept():
    data = xr.merge([weather(winds=True), weather(truth(seed=1))[["vo"]]])
    found = read(data, ["divergence", "vorticity"], wanted={"divergence": "1e-5 s-1"})
    assert_same(found[:, 0], truth()[:, 1] * 1e5)
    assert_same(found[:, 1], truth(seed=1)[:, 0])


def test_times_with_winds_alone_are_not_dropped_silently(tmp_path):
    write(weather().isel(time=slice(8)), tmp_path / "a.nc")
    write(weather(winds=True).isel(time=slice(8, None)), tmp_path / "b.nc")
    with pytest.warns(RaywxWarning, match="4 times have winds but no vorticity"):
        records(tmp_path / "*.nc", ["vorticity"])


def test_a_scalar_is_converted_to_si_or_to_what_is_wanted(tmp_path):
    data = weather()
    path = write(data.assign(heat=(data.vo * 0 + 20).drop_attrs(deep=False)), tmp_path / "a.nc")
    keys = {"names": {"t": "HEAT"}, "units": {"t": "degC"}}
    for wanted, units, mean in [(None, "K", 293.15), ({"t": "degF"}, "degF", 68)]:
        (record,) = records(path, ["t"], wanted=wanted, **keys)
        assert record.units == {"t": units}
        assert values(record)[0, 0, 0] == pytest.approx(mean * np.sqrt(4 * np.pi))


def test_degrees_beyond_the_grid_are_zero():
    (record,) = records(weather())
    found = values(record, 32)
    assert record.band_limit == 12
    assert not found[..., degrees(32) >= 12].any()
    assert_same(found[..., degrees(32) < 8], truth())


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_an_axis_padded_with_empty_times(tmp_path, name):
    padded = weather().reindex(time=np.arange(-60, 120, 6))
    path = write(padded, tmp_path / name, (4, 13, 12))
    with pytest.warns(RaywxWarning, match="18 empty times .* 2001-01-01T00:00 to 2001-01-03T18:00"):
        assert_same(read(path), truth())


@pytest.mark.filterwarnings("error::raywx.errors.RaywxWarning")
def test_padding_that_is_declared_or_has_no_times(tmp_path):
    padded = weather().reindex(time=np.arange(-60, 120, 6), fill_value=0)
    padded.attrs = {"valid_time_start": "2001-01-01", "valid_time_stop": "2001-01-03"}
    assert_same(read(write(padded, tmp_path / "a.zarr", (1, 13, 24))), truth())
    undated = xr.decode_cf(weather()).pad(time=(0, 3))
    assert_same(read(undated), truth())
    assert_same(read(write(undated, tmp_path / "a.nc")), truth())


def test_faults_outside_the_period_do_not_matter(tmp_path):
    data = weather()
    data.vo[9, 2, 2] = np.nan
    path = write(data, tmp_path / "a.zarr", (2, 13, 24))
    (path / "d/c/0/0/0").unlink()
    assert_same(read(path, period=["2001-01-02", "2001-01-02"]), truth()[4:8])


@pytest.mark.parametrize(("gcm_hour", "first"), [(0, 0), (3, 3), (8, 2)])
def test_a_finer_reference_is_thinned_to_the_gcms_hours(gcm_hour, first):
    (reference,) = records(weather(truth(30), hours=1))
    like = reference.times[gcm_hour:]
    thinned = reference.at_step(6 * 3600, like)
    assert thinned.times.step == 6 * 3600
    assert thinned.times.unbroken() == [(0, 5)]
    assert_same(values(thinned), truth(30)[first::6])


def test_hours_that_the_reference_lacks_give_way_to_the_nearest():
    (hourly,), (reference,) = records(weather(hours=1)), records(weather(hours=3))
    assert reference.at_step(6 * 3600, hourly.times[2:]).times.label(0) == "2001-01-01T03:00"


@pytest.fixture
def chunk_reads(monkeypatch):
    reads, cat_file = Counter(), LocalFileSystem.cat_file

    def counted(self, path, **keys):
        reads[path] += "/c/" in path
        return cat_file(self, path, **keys)

    monkeypatch.setattr(LocalFileSystem, "cat_file", counted)
    return reads


def test_each_chunk_is_read_once_over_all_spans(tmp_path, monkeypatch, chunk_reads):
    data, order = weather(truth(48), winds=True), np.arange(48)[::-1]
    write(data[["u"]].isel(time=order), tmp_path / "u.zarr", (6, 7, 24))
    write(data[["v"]], tmp_path / "v.zarr", (4, 13, 12))
    monkeypatch.setattr(record_module, "_BATCH_BYTES", 5 * 2 * 8 * 13 * 24)
    kept = np.setdiff1d(np.arange(1, 48), np.arange(12, 26))
    record = records(tmp_path / "*.zarr")[0].select(kept)
    spans = record.spans(10)
    assert spans == [(0, 11), (11, 21), (21, 33)]

    chunk_reads.clear()
    batches = [batch for span in spans for batch in record.harmonics(*span, 8)]
    assert_same(np.concatenate(batches), truth(48)[kept])
    assert max(map(len, batches)) == 5
    assert Counter((+chunk_reads).values()) == {1: 2 * (6 + 9)}


@pytest.mark.slow
def test_memory_and_pickles_do_not_grow_with_the_length(tmp_path, monkeypatch):
    monkeypatch.setattr(record_module, "_BATCH_BYTES", 2**19)
    monkeypatch.setattr(streams, "_READ_BYTES", 2**19)
    peaks, sizes = [], []
    for steps in (500, 4000):
        (record,) = records(write(weather(truth(steps)), tmp_path / f"{steps}.nc"))
        sizes.append(len(pickle.dumps(record)))

        def read(record=record, steps=steps):
            assert sum(len(batch) for batch in record.harmonics(0, steps, 8)) == steps

        peaks.append(peak_memory(read))
    assert peaks[1] < 1.3 * peaks[0]
    assert sizes[1] < sizes[0] + 50


def test_the_fingerprint_follows_content_and_selection(tmp_path):
    data = weather().expand_dims(member=2, level=[500, 850])
    path = write(data, tmp_path / "a.zarr")

    def record(variables=("vorticity",), **keys):
        return records(path, variables, **({"vertical_level": 850, "member": 0} | keys))[0]

    first = record()
    assert first.fingerprint == record().fingerprint
    others = [
        record(["divergence"]),
        record(vertical_level=500),
        record(member=1),
        record(wanted={"vorticity": "day-1"}),
        record(units={"vorticity": "day-1"}),
        first.select(slice(1, None)),
    ]
    os.utime(path / "vo/c/0/0/0/0/0", (0, 1))
    others += [record(), records(weather())[0], records(weather(truth(seed=1)))[0]]
    assert len({other.fingerprint for other in [first, *others]}) == 10


@pytest.mark.slow
def test_another_process_agrees_and_imports_nothing_heavy(tmp_path):
    path = write(weather(), tmp_path / "a.nc")
    script = (
        "import sys; from raywx.config.sources import Source\n"
        "from raywx.data.reader import open_source\n"
        "(record,) = open_source(Source(path=sys.argv[1]), ['vorticity', 'divergence'], level=3)\n"
        "list(record.harmonics(0, 12, 8))\n"
        "print(record.fingerprint, *{'torch', 'ray', 'dask', 'eccodes', 'pint'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, path], text=True)
    assert output.split() == [records(path)[0].fingerprint]


def test_rarer_netcdf_encodings(tmp_path):
    path = write(weather(), tmp_path / "a.nc", format="NETCDF3_64BIT_DATA", engine="netcdf4")
    assert_same(read(path), truth())
    data = weather()
    data["cover"] = (data.vo * 0 - 56).astype("i1").assign_attrs(_Unsigned="true", units="%")
    path = write(data, tmp_path / "b.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"])
    assert read(path, ["cover"])[3, 0, 0] == pytest.approx(200 * np.sqrt(4 * np.pi))


def test_a_compression_that_only_the_netcdf_library_has(tmp_path):
    with netCDF4.Dataset(tmp_path / "probe.nc", "w") as probe:
        if not probe.has_zstd_filter():
            pytest.skip("this build of NetCDF cannot write Zstandard")
    assert_same(
        read(write(weather(), tmp_path / "a.nc", encoding={"compression": "zstd"})), truth()
    )


def test_brackets_in_a_folder_and_stray_files_in_a_glob(tmp_path):
    folder = tmp_path / "run [1]"
    folder.mkdir()
    (folder / "._a.nc").write_text("left by macOS")
    assert_same(read(write(weather(), folder / "a.nc")), truth())
    assert_same(read([folder / "*.nc", f"file://{folder}/a.nc"]), truth())
