"""What the numbers mean: valid ranges, runs, the user's keys, and the advice in refusals."""

import re

import numpy as np
import pytest
import xarray as xr
import yaml

from raywx.errors import InputError, RaywxWarning
from tests.data.reader.series import assert_holds, bounded, inputs, save, series
from tests.data.reader.weather import LON, assert_same, read, records, truth, weather, write

pytestmark = pytest.mark.filterwarnings("error::raywx.errors.RaywxWarning")
PACKED = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 300.0, "_FillValue": -32767}
KNOT = 1852 / 3600


@pytest.mark.parametrize(
    ("attrs", "encoding"),
    [
        ({"valid_range": np.float32([150, 350])}, {}),
        ({"valid_max": 350}, {}),
        ({"valid_range": np.int16([-15000, 5000])}, PACKED),
        ({"valid_range": np.float32([150, 350])}, PACKED),
        ({"valid_range": np.int16([150, 350]), "actual_range": [276.0, 284.0]}, PACKED),
    ],
)
def test_values_outside_the_valid_range_are_missing(tmp_path, attrs, encoding):
    data = series("tas", "K", mean=280, **attrs)
    sound = read(write(data, tmp_path / "a.nc", encoding=encoding), ["tas"])
    assert_same(sound, read(series("tas", "K", mean=280), ["tas"]), 1e-4)
    data.tas[5, 2, 3] = 351
    with pytest.raises(InputError, match=r"tas at 2001-01-02T06:00 has .* outside its valid range"):
        read(write(data, tmp_path / "b.nc", encoding=encoding), ["tas"])


def test_valid_min_is_in_the_files_units(tmp_path):
    data = series("tas", "degC", valid_min=-90.0)
    assert_holds(records(data, ["tas"])[0], data.tas + 273.15)
    data.tas[3, 0, 0] = -9999
    with pytest.raises(InputError, match="outside its valid range"):
        read(data, ["tas"])


def test_a_packed_range_that_xarray_left_on_unpacked_values_is_ignored():
    data = series("hgt", "m", mean=5500, valid_range=np.int16([-32765, 4534]))
    assert_holds(records(data, ["hgt"])[0], data.hgt)


RUN = {"source_id": "A", "variant_label": "r1i1p1f1", "experiment_id": "ssp245"}


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (RUN, RUN | {"source_id": "B"}, "model B, but u .* is from A"),
        (RUN, RUN | {"variant_label": "r2i1p1f1"}, "member r2i1p1f1"),
        (RUN, RUN | {"experiment_id": "ssp585"}, "experiment ssp585"),
        ({"realization": 1}, {"realization": 2}, "member r2i1p1"),
    ],
)
def test_winds_of_different_runs_are_refused(tmp_path, first, second, cause):
    write(weather(winds=True)[["u"]].assign_attrs(first), tmp_path / "u.nc")
    write(weather(winds=True)[["v"]].assign_attrs(second), tmp_path / "v.nc")
    with pytest.raises(InputError, match=rf"v\.nc: v is from the {cause}"):
        records(tmp_path / "*.nc")


def test_file_names_of_different_members_draw_a_warning(tmp_path):
    for member, name in enumerate("uv", 1):
        path = tmp_path / f"{name}a_6hr_A_historical_r{member}i1p1f1_gn_2001.nc"
        write(weather(winds=True)[[name]], path)
    with pytest.warns(RaywxWarning, match="member r2i1p1f1"):
        records(tmp_path / "*.nc")


def test_a_scenario_may_continue_the_historical_run_but_not_another_scenario(tmp_path):
    early, late = weather().isel(time=slice(7)), weather().isel(time=slice(6, None))
    write(early.assign_attrs(RUN, experiment_id="historical"), tmp_path / "a.nc")
    write(late.assign_attrs(RUN), tmp_path / "b.nc")
    assert_same(read(tmp_path / "*.nc"), truth())
    write(early.assign_attrs(RUN, experiment_id="ssp126"), tmp_path / "a.nc")
    with pytest.warns(RaywxWarning, match="experiment ssp245"):
        records(tmp_path / "*.nc")


@pytest.fixture
def two_heights(tmp_path):
    low = weather(truth(seed=1), winds=True).rename(u="u10", v="v10")
    return write(xr.merge([low, weather(winds=True).rename(u="u100", v="v100")]), tmp_path / "a.nc")


@pytest.mark.parametrize("keys", [("u", "v"), ("u10", "v10"), ("uas", "vas"), ("U", "V")])
def test_units_under_a_files_own_names_or_synonyms(two_heights, keys):
    assert_same(read(two_heights, units=dict.fromkeys(keys, "knots")), truth(seed=1) * KNOT)


@pytest.mark.parametrize("names", [{"ua": "u100", "va": "v100"}, {"u100": "u", "v100": "v"}])
def test_names_under_synonyms_or_the_other_way_round(two_heights, names):
    assert_same(read(two_heights, names=names), truth())


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"names": {"wind": "u100"}}, "key wind of `names`.* vorticity, divergence, u, v$"),
        ({"units": {"u100": "knots"}}, "key u100 of `units`.* u, v, u10, v10$"),
        ({"units": {"vorticity": "day-1"}}, "key vorticity of `units`"),
        ({"units": {"u": "knots", "u10": "mph"}}, "both knots and mph for u"),
    ],
)
def test_keys_without_an_effect_are_refused_with_the_choices(two_heights, keys, cause):
    with pytest.raises(InputError, match=cause):
        records(two_heights, **keys)


@pytest.mark.parametrize("keys", [{"vertical_level": "850 hPa"}, {"member": 0}])
def test_a_choice_that_selects_nothing_is_told(tmp_path, keys):
    with pytest.warns(RaywxWarning, match=f"`{next(iter(keys))}: .*` selects nothing"):
        records(write(weather(), tmp_path / "a.nc"), **keys)


def test_naming_one_wind_alone_is_told(two_heights):
    with pytest.warns(RaywxWarning, match="u100 is paired with v10"):
        records(two_heights, names={"u": "u100"})


@pytest.mark.parametrize(
    "attrs", [{"long_name": "10m wind speed"}, {"standard_name": "wind_speed"}]
)
def test_a_wind_speed_is_never_a_component(tmp_path, attrs):
    data = weather(winds=True).rename(u="UBOT", v="VBOT")
    data["U10"] = np.hypot(data.UBOT, data.VBOT).assign_attrs(attrs, units="m/s")
    path = write(data, tmp_path / "a.nc")
    for names in ({}, {"v": "VBOT"}, {"u": "U10", "v": "VBOT"}):
        with pytest.raises(InputError, match=r"`names: \{u: \.\.\., v: \.\.\.\}`"):
            records(path, names=names)
    assert_same(read(path, names={"u": "UBOT", "v": "VBOT"}), truth())
    assert records(path, ["U10"])[0].units == {"U10": "m s-1"}


@pytest.mark.parametrize(
    ("lat", "lon"), [(slice(None), LON - 180), (slice(None, None, -1), np.arange(25) * 15.0)]
)
def test_overlapping_files_in_another_order_of_points_are_one_source(tmp_path, lat, lon):
    write(weather().isel(time=slice(7)), tmp_path / "a.nc")
    write(weather(lon=lon).isel(time=slice(5, None), lat=lat), tmp_path / "b.nc")
    assert_same(read(tmp_path / "*.nc"), truth())
    write(weather(truth(seed=1), lon=lon).isel(time=slice(5, None), lat=lat), tmp_path / "b.nc")
    with pytest.raises(InputError, match="with different values"):
        records(tmp_path / "*.nc")
    write(weather(lon=LON + 7.5).isel(time=slice(5, None)), tmp_path / "b.nc")
    with pytest.raises(InputError, match="on a grid of other points"):
        records(tmp_path / "*.nc")


def paired(folder, gcm, reference, variable, **keys):
    """Inputs from a GCM and from a reference whose field is named explicitly."""
    name = next(iter(reference.data_vars))
    source = {"path": save(reference, folder / "reference.nc"), "names": {variable: name}} | keys
    return inputs(save(gcm, folder / "gcm.nc"), source, [variable])


def test_height_and_geopotential_are_converted(tmp_path):
    height, geopotential = series("zg", "dam", 200), series("z", "m**2 s**-2", 200)
    assert_holds(paired(tmp_path, height, geopotential, "zg").gcm[0], height.zg * 98.0665)
    assert_holds(paired(tmp_path, geopotential, height, "z").gcm[0], geopotential.z / 9.80665)


@pytest.mark.parametrize(
    ("name", "stated", "given"),
    [("zg", "m", "m2 s-2"), ("pr", "kg m-2 s-1", "m"), ("tp", "m", "kg m-2 s-1")],
)
def test_relabelling_in_place_of_converting_is_told(tmp_path, name, stated, given):
    with pytest.warns(RaywxWarning, match="relabels"):
        records(save(series(name, stated), tmp_path / "a.nc"), [name], units={name: given})


@pytest.mark.parametrize(
    ("reference", "factor"),
    [
        (bounded(series("tp", "m", 200), 6, 0), 1000 / 21600),
        (series("total_precipitation_6hr", "m", 200), 1000 / 21600),
        (series("rain", "kg m-2", 200, cell_methods="time: sum"), 1 / 21600),
        (
            series("tp", "m", 200, GRIB_gridType="x", cell_methods="time: sum (interval: 6 hours)"),
            1000 / 21600,
        ),
    ],
)
def test_a_references_sums_of_a_known_period_become_rates(tmp_path, reference, factor):
    gcm = series("pr", "kg m-2 s-1", 200, cell_methods="time: mean")
    opened = paired(tmp_path, gcm, reference, "pr")
    assert opened.reference.units == {"pr": "kg m-2 s-1"}
    assert_holds(opened.reference, next(iter(reference.values())) * factor)
    assert_holds(opened.gcm[0], gcm.pr)


def test_hourly_sums_become_the_gcms_daily_mean_rate(tmp_path):
    gcm = series("pr", "mm/day", 130, "D", cell_methods="time: mean")
    reference = series("tp", "m", 130 * 24, "h", "2001-01-01T01")
    opened = paired(tmp_path, gcm, reference, "pr")
    assert_holds(opened.reference, reference.tp.coarsen(time=24).sum() * 1000)


def test_a_gcms_daily_sums_become_the_references_rate(tmp_path):
    gcm = series("pr", "mm", 200, "D")
    reference = series("pr", "mm/h", 200, "D", cell_methods="time: mean")
    assert_holds(paired(tmp_path, gcm, reference, "pr").gcm[0], gcm.pr / 24)


@pytest.mark.parametrize(("units", "method"), [("kg m-2 s-1", "mean"), ("mm", "sum")])
def test_the_advice_for_thinned_hourly_sums_gives_the_right_rain(tmp_path, units, method):
    gcm = series("pr", units, 200, "D", cell_methods=f"time: {method}")
    reference = series("tp", "m", 800, start="2001-01-01T06")
    with pytest.raises(InputError, match=r"reference\.nc: .* is an accumulation") as caught:
        paired(tmp_path, gcm, reference, "pr")
    advice = yaml.safe_load(re.search("`(units: .*?)`", str(caught.value))[1])
    with pytest.warns(RaywxWarning, match="estimated from a sample"):
        opened = paired(tmp_path, gcm, reference, "pr", **advice)
    assert opened.reference.units == {"pr": "m s-1"}
    assert_holds(opened.reference, reference.tp.coarsen(time=4).mean() / 3600)
    assert_holds(opened.gcm[0], gcm.pr / 1000 / (86400 if method == "sum" else 1))


def test_sums_from_the_start_of_a_forecast_are_not_taken_for_rates():
    data = bounded(series("tp", "m", freq="h"), 1, 0)
    data.time_bnds[:, 0] = data.time_bnds[0, 0]
    with pytest.raises(InputError, match="periods of varying length"):
        records(data, ["tp"], wanted={"tp": "mm/day"})


@pytest.mark.parametrize(
    ("spoil", "blank", "factor"),
    [
        (lambda d: d.assign(vo=d.vo.drop_attrs(deep=False)), "day-1", 1 / 86400),
        (lambda d: d.assign(vo=d.vo.assign_attrs(units="K")), "1e-5 s-1", 1e-5),
        (lambda d: d.assign(vort=d.vo * 2), "vo", 1),
        (lambda d: d.rename(vo="zeta"), "zeta", 1),
        (lambda d: xr.concat([d, d * 2], "level").assign_coords(level=[850, 500]), "", 1),
    ],
)
def test_following_the_advice_gives_the_right_values(tmp_path, spoil, blank, factor):
    path = write(spoil(weather()), tmp_path / "a.nc")
    with pytest.raises(InputError) as caught:
        records(path, ["vorticity"])
    advice = yaml.safe_load(re.search(r"`(\w+: .*?)`", str(caught.value))[1].replace("...", blank))
    assert_same(read(path, ["vorticity"], **advice), truth()[:, :1] * factor)
