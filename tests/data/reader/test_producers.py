"""The names, units and attributes that particular producers use."""

import logging

import pytest
import xarray as xr

from raywx.config.loading import load_source
from raywx.data.reader import match_reference, open_source
from raywx.data.reader.units import conversion
from raywx.errors import InputError, RaywxWarning
from tests.data.reader.series import assert_holds, bounded, save, series

pytestmark = pytest.mark.filterwarnings("error::raywx.errors.RaywxWarning")


def opened(source, *variables, **options):
    source = source if isinstance(source, xr.Dataset) else load_source(source)
    return open_source(source, variables or ["vorticity"], level=3, **options)[0]


def daily(name, units, **attrs):
    return series(name, units, 2, "D", "2001-01-01T12", **attrs)


@pytest.mark.parametrize(
    ("wanted", "units", "stored", "stored_units", "factor"),
    [
        ("zg", "m", "z", "m**2 s**-2", 1 / 9.80665),
        ("pr", "mm/h", "tp", "m", 1000),
        ("pr", "kg m-2 s-1", "PRECT", "m/s", 1000),
    ],
)
def test_a_related_variable_is_converted(wanted, units, stored, stored_units, factor):
    data = series(stored, stored_units, freq="h")
    assert_holds(opened(data, wanted, units={wanted: units}), data[stored] * factor)


def test_a_related_variable_is_ignored_if_another_file_has_the_right_one(tmp_path):
    height = series("zg", "m")
    paths = [
        save(series("z", "m2 s-2", seed=1), tmp_path / "a.nc"),
        save(height, tmp_path / "b.nc"),
    ]
    assert_holds(opened(paths, "zg"), height.zg)


@pytest.mark.parametrize(
    ("given", "wanted", "expected"),
    [
        ("mm 24h-1", "mm/day", (1, 0)),
        ("kg m-2 3hr-1", "mm/day", (8, 0)),
        ("mm/dy", "mm/day", (1, 0)),
        ("kg/m2s", "mm/h", (3600, 0)),
        ("kgm-2s-1", "mm/h", (3600, 0)),
        ("Wm-2", "W m-2", (1, 0)),
        ("gpdm", "m", (10, 0)),
        ("\N{MASCULINE ORDINAL INDICATOR}C", "K", (1, 273.15)),
    ],
)
def test_informal_units(given, wanted, expected):
    assert conversion(given, wanted) == pytest.approx(expected)


def test_cesms_snapshots_have_bounds_and_are_not_means():
    gcm = bounded(series("TREFHT", "K", 4), 6, 0).assign_attrs(source="CAM")
    reference = series("tas", "K", 8, "3h")
    matched = match_reference(opened(reference, "tas"), opened(gcm, "tas"), True)
    assert_holds(matched, reference.tas[::2])


def test_cmip5s_daily_maxima():
    gcm = daily("tasmax", "K", cell_methods="time: maximum within days time: mean over days")
    reference = series("tasmax", "K", cell_methods="time: point")
    matched = match_reference(opened(reference, "tasmax"), opened(gcm, "tasmax"), True)
    assert_holds(matched, reference.tasmax.resample(time="D").max())


def test_era5s_mean_rates_end_at_their_stamp():
    gcm = daily("pr", "kg m-2 s-1", cell_methods="time: mean")
    reference = series("mtpr", "kg m-2 s-1", 24, "h", "2001-01-01T01")
    matched = match_reference(opened(reference, "pr"), opened(gcm, "pr"), True)
    assert_holds(matched, reference.mtpr.values.mean(0, keepdims=True))


def test_a_maximum_that_claims_to_be_a_mean_is_told():
    gcm = opened(daily("tasmax", "K", cell_methods="time: mean"), "tasmax")
    reference = opened(series("tasmax", "K", cell_methods="time: point"), "tasmax")
    with pytest.warns(RaywxWarning, match="name suggests a maximum"):
        match_reference(reference, gcm, True)


def test_a_daily_gcm_of_no_stated_statistic_is_logged(caplog):
    with caplog.at_level(logging.WARNING, "raywx"):
        match_reference(opened(series("tas", "K"), "tas"), opened(daily("tas", "K"), "tas"), True)
    assert "has no cell_methods" in caplog.text


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ({"u": "va", "v": "ua"}, "labelled as the other component"),
        ({"u": "wind", "v": "wind"}, "for both u and v"),
        ({"u": "sfcWind", "v": "va"}, "is a wind speed"),
    ],
)
def test_wrongly_named_winds_are_refused(tmp_path, names, cause):
    data = xr.merge([series(name, "m s-1") for name in ("ua", "va", "wind", "sfcWind")])
    with pytest.raises(InputError, match=cause):
        opened({"path": save(data, tmp_path / "a.nc"), "names": names})


def test_a_surface_wind_with_one_of_no_stated_level_is_told():
    with pytest.warns(RaywxWarning, match="only one of them is known to be at 10 m"):
        opened(xr.merge([series("uas", "m s-1"), series("va", "m s-1")]))


def test_winds_of_two_cesm_cases_are_told(tmp_path):
    for name, case in {"U": "LE2-1001.001", "V": "LE2-1021.002"}.items():
        save(series(name, "m s-1").assign_attrs(case=case), tmp_path / f"{name}.nc")
    with pytest.warns(RaywxWarning, match="V is from the case LE2-1021"):
        opened(f"{tmp_path}/*.nc")
