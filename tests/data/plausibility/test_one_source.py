"""Faults that show within one source, and weather that must not be taken for one."""

import numpy as np
import pytest
import xarray as xr

from raywx.data.plausibility import Summary, ValueScreen, sample
from raywx.errors import InputError
from tests.data.plausibility.fields import changed, climate, patched, reader, save, screened


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("u", -9999),
        ("u", 99.9),
        ("tas", -999),
        ("tas", 0),
        ("zg", 0),
        ("zg", 9999),
        ("pr", 9999),
        ("pr", -1e10),
        ("index", 1e10),
        ("index", -8765432),
        ("vorticity", -32768),
    ],
)
@pytest.mark.parametrize("cells", [np.s_[9, 0, 0], np.s_[9:, 3:12, 4:20]], ids=["cell", "patch"])
def test_an_undeclared_fill_value_is_refused_at_its_first_time(name, value, cells):
    with pytest.raises(InputError, match=rf"{name} at 2001-01-03T06:00 is .* fill value"):
        screened(patched(climate(name), value, cells))


def packed(name, step, offset=0.0):
    data = climate(name)
    numbers = ((data[name] - offset) / step).round().astype("i2")
    return data.assign(
        {name: numbers.assign_attrs(data[name].attrs, scale_factor=step, add_offset=offset)}
    )


@pytest.mark.parametrize("number", [32767, -32768, -9999])
def test_a_packed_fill_value_is_refused(number, tmp_path):
    path = save(patched(packed("u", 0.01), number), tmp_path / "a.nc")
    with pytest.raises(InputError, match=rf"a\.nc: u at 2001-01-03T06:00 is {number} in 4 cell"):
        screened(path, ["u"])


@pytest.mark.parametrize("name", ["tas", "pr"])
def test_packing_that_uses_every_number_is_no_fault_but_a_patch_of_the_last_is(name, tmp_path):
    values = climate(name)[name].values.astype(float)
    data = packed(name, np.ptp(values) / 65534, (values.max() + values.min()) / 2)
    assert screened(save(data, tmp_path / "a.nc"), [name]) == []
    if name == "tas":
        (warning,) = screened(save(patched(data, -32768), tmp_path / "b.nc"), [name])
        assert "is -32768 in 4 cell(s)" in warning


def test_a_patch_of_calm_draws_one_warning_but_rounded_winds_do_not():
    (warning,) = screened(patched(climate("u"), 0, np.s_[:, 4:8, 4:12]))
    assert "is exactly 0 in 32 cells" in warning
    assert screened(changed(climate("u"), np.round)) == []


@pytest.mark.parametrize(("name", "value"), [("tas", 0), ("tas", 273.15), ("u", 0), ("psl", 1e5)])
@pytest.mark.parametrize("time", [0, 9])
def test_a_uniform_field_is_refused(name, value, time):
    with pytest.raises(InputError, match=rf"{name} at 2001-01-0[13]T.* is {value:g} everywhere"):
        screened(patched(climate(name), value, time))


def test_a_dry_day_and_a_dark_night_are_no_fault():
    rain = patched(climate("pr"), 0, np.s_[5:30])
    assert screened(rain) == []
    light = changed(rain, lambda x: x * 1e6).rename(pr="rsds")
    light.rsds.attrs["units"] = "W m-2"
    assert screened(light) == []


def test_frozen_fields_draw_a_warning_and_then_a_refusal():
    data = climate("tas")
    (warning,) = screened(patched(data, data.tas.values[9], np.s_[9:14]))
    assert "at 2001-01-03T06:00 is the same for 5 times" in warning
    with pytest.raises(InputError, match="is the same for 31 times"):
        screened(patched(data, data.tas.values[9], np.s_[9:]))
    with pytest.raises(InputError, match="index at 2001-01-01T00:00 does not vary in time"):
        screened(changed(climate("index"), lambda x: x[:1].repeat(40, 0)))


@pytest.mark.parametrize(
    ("name", "value"),
    [("tas", -12.3), ("tas", 561), ("psl", -5), ("u", 412), ("huss", 7.5), ("pr", -2e-3)],
)
def test_an_impossible_value_is_refused(name, value):
    with pytest.raises(InputError, match=f"{name} at 2001-01-03T06:00"):
        screened(patched(climate(name), value, np.s_[9, 5, 7]))


def test_a_user_who_is_sure_gets_a_warning_instead(monkeypatch):
    data = patched(climate("u"), 412, np.s_[9, 5, 7])
    monkeypatch.setenv("RAYWX_ACCEPT_VALUES", "tas")
    with pytest.raises(InputError, match=r"set RAYWX_ACCEPT_VALUES=tas,u$"):
        screened(data)
    monkeypatch.setenv("RAYWX_ACCEPT_VALUES", "tas,u")
    assert "reaches 412 m s-1" in screened(data)[0]


@pytest.mark.parametrize(
    ("name", "record"), [("u", 95), ("sfcWind", 95), ("pr", 0.03), ("psl", 87_000), ("pr", -1e-10)]
)
def test_a_record_storm_is_no_fault(name, record):
    assert screened(patched(climate(name), record, np.s_[9, 5, 7])) == []


@pytest.mark.parametrize("name", ["tas", "psl", "pr", "huss", "sfcWind", "index"])
def test_anomalies_are_no_fault(name):
    assert screened(changed(climate(name), lambda x: x - x.mean(0))) == []


def two_files(folder, name, change, start="2001-01-11"):
    save(climate(name), folder / "a.nc")
    save(changed(climate(name, start=start, seed=1), change), folder / "b.nc")
    return f"{folder}/?.nc"


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("tas", lambda x: x - 273.15, "set its units attribute to 'degC'"),
        ("psl", lambda x: x / 100, "set its units attribute to 'hPa'"),
        ("pr", lambda x: x * 86400, "set its units attribute to 'mm/day'"),
        ("zg", lambda x: x * 9.80665, "times larger"),
        ("vorticity", lambda x: x * 1e5, "set its units attribute to '1e-05 s-1'"),
        ("pr", lambda x: -x, "opposite sign"),
        ("tas", lambda x: x[:, ::-1], "latitudes flipped"),
        ("zg", lambda x: np.roll(x, 16, 2), "180 degrees"),
    ],
)
def test_a_jump_between_files_is_refused(name, change, cause, tmp_path):
    with pytest.raises(InputError, match=rf"b\.nc: {name} at 2001-01-11T00:00 .*{cause}"):
        screened(two_files(tmp_path, name, change), [name])


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("u", lambda x: x * 3600 / 1852, "'knots'"),
        ("tas", lambda x: x - 25, "vertical level"),
        ("zg", lambda x: x - 1300, "vertical level"),
    ],
)
def test_a_doubtful_jump_draws_one_warning(name, change, cause, tmp_path):
    (warning,) = screened(two_files(tmp_path, name, change), [name])
    assert cause in warning


def test_one_time_in_other_units_is_refused():
    data = climate("tas")
    with pytest.raises(InputError, match="tas at 2001-01-03T06:00 has a mean of"):
        screened(patched(data, data.tas.values[9] - 273.15, 9))


@pytest.mark.parametrize("name", ["tas", "pr", "u", "vorticity", "index"])
def test_another_season_after_a_gap_and_another_member_are_no_jump(name, tmp_path):
    july = two_files(tmp_path, name, lambda x: x[:, ::-1] * 1.04, "2001-07-01")
    assert screened(july, [name]) == []
    assert screened(two_files(tmp_path, name, lambda x: x * 1.01), [name]) == []


@pytest.mark.parametrize(("name", "peak"), [("pr", 0.01), ("vorticity", 1e-3)])
def test_a_storm_in_a_file_of_one_time_is_no_jump(name, peak, tmp_path):
    data = patched(climate(name, count=3), peak, np.s_[1, 7, 0])
    for i in range(3):
        save(data.isel(time=[i]), tmp_path / f"{i}.nc")
    assert not any(".nc at" in warning for warning in screened(f"{tmp_path}/?.nc", [name]))


def test_a_sample_holds_the_ends_of_files(tmp_path):
    data = climate("tas", count=400)
    for name, times in {"a": slice(137), "b": slice(137, None)}.items():
        save(data.isel(time=times), tmp_path / f"{name}.nc")
    record = reader(f"{tmp_path}/?.nc", ["tas"])
    chosen = np.searchsorted(record.times.seconds, sample(record, 0.2).times.seconds)
    assert {0, 136, 137, 399} <= set(chosen)
    assert len(chosen) <= 80


@pytest.mark.parametrize("size", [1, 7])
def test_summaries_of_parts_add_up_to_that_of_the_whole(size):
    data = climate("tas")
    record = reader(patched(data, data.tas.values[9], np.s_[9:20]), ["tas"])
    whole, joined = ValueScreen(record, 3), ValueScreen(record, 3)
    list(whole.read(record))
    for start in range(0, 40, size):
        part = ValueScreen(record, 3)
        list(part.read(record.select(slice(start, start + size))))
        joined.summary += Summary.from_json(part.summary.to_json())
    assert joined.finish() == whole.finish() != []
    assert joined.summary.scales["tas"].spread == pytest.approx(whole.summary.scales["tas"].spread)


def test_watching_changes_no_value():
    record = reader(xr.merge([climate("u"), climate("v", seed=1)]), ["vorticity"])
    (watched,), (plain,) = (record.harmonics(0, 40, 8, s) for s in (ValueScreen(record, 3), None))
    np.testing.assert_array_equal(watched, plain)
