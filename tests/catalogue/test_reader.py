import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import raywx
from raywx.store.storage import Location
from raywx.testing.catalogue import write_catalogue


@pytest.fixture
def copy(synthetic_catalogue, tmp_path):
    return shutil.copytree(synthetic_catalogue, tmp_path / "catalogue")


def change_record(folder, **values):
    file = folder / "catalogue.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | values))


def test_the_tables_and_arrays_agree_with_each_other(synthetic_catalogue):
    catalogue = raywx.open_catalogue(synthetic_catalogue)
    years, events = catalogue.years, catalogue.events
    assert list(years.index) == list(range(1, 401))
    assert list(events.index) == list(range(1, years.events.sum() + 1))
    footprints, reference = catalogue.footprints(events.index), catalogue.reference
    severity = (reference.area * (footprints / reference.threshold - 1) ** 3).sum(("lat", "lon"))
    np.testing.assert_allclose(severity, events.severity, rtol=1e-3)
    np.testing.assert_array_equal(footprints.max(("lat", "lon")), events.peak)
    highest = footprints.groupby(xr.DataArray(events.year.values, dims="event", name="year")).max()
    maxima = catalogue.annual_maxima.wind_speed.sel(year=highest.year)
    np.testing.assert_array_equal(maxima.where(maxima > reference.threshold), highest)


def test_the_files_open_in_plain_pandas_and_xarray(synthetic_catalogue):
    catalogue = raywx.open_catalogue(synthetic_catalogue)
    events = pd.read_parquet(synthetic_catalogue / "events").set_index("event")
    pd.testing.assert_frame_equal(events, catalogue.events)
    maxima = xr.open_zarr(
        synthetic_catalogue / "annual_maxima.zarr", chunks=None, consolidated=False
    )
    xr.testing.assert_equal(maxima, catalogue.annual_maxima)


def test_footprints_come_in_the_order_asked_for(synthetic_catalogue):
    catalogue = raywx.open_catalogue(synthetic_catalogue)
    ids = [2900, 3, 1500, 3]
    found = catalogue.footprints(ids)
    assert found.dims == ("event", "lat", "lon")
    np.testing.assert_array_equal(found.count(("lat", "lon")), catalogue.events.points[ids])
    assert catalogue.footprints([]).sizes["event"] == 0
    for wrong, cause in [([0], "has no event 0"), ([1.5], "whole numbers")]:
        with pytest.raises(raywx.RaywxError, match=cause):
            catalogue.footprints(wrong)


def test_return_levels_are_the_annual_maximas_quantiles(synthetic_catalogue):
    catalogue = raywx.open_catalogue(synthetic_catalogue)
    with pytest.warns(raywx.RaywxWarning, match=r"400 years are too few .* 1,000 years"):
        found = catalogue.return_levels([2, 100, 1000])
    maxima = catalogue.annual_maxima.wind_speed
    expected = np.quantile(maxima, [0.5, 0.99], axis=0, method="median_unbiased")
    np.testing.assert_allclose(found.level[:2], expected, rtol=1e-6)
    assert (found.low < found.level)[:2].all()
    assert (found.level < found.high)[:2].all()
    assert found.sel(period=1000).to_dataarray().isnull().all()


def test_realisations_of_one_gcm_year_give_no_interval(tmp_path):
    write_catalogue(Location.from_path(tmp_path), 4, realisations=4, spacing=40)
    found = raywx.open_catalogue(tmp_path).return_levels([2])
    assert found.level.notnull().all()
    assert found[["low", "high"]].to_dataarray().isnull().all()


@pytest.mark.parametrize(("periods", "confidence"), [([1], 0.9), ([], 0.9), ("x", 0.9), ([5], 90)])
def test_senseless_periods_are_refused(synthetic_catalogue, periods, confidence):
    with pytest.raises(raywx.RaywxError, match=r"return periods|confidence"):
        raywx.open_catalogue(synthetic_catalogue).return_levels(periods, confidence)


@pytest.mark.parametrize("how", ["removed", "cut", "flipped"])
@pytest.mark.parametrize(
    ("pattern", "use"),
    [
        ("years.parquet", lambda c: c.years),
        ("events/*", lambda c: c.events),
        ("footprints/*", lambda c: c.footprints(range(1, 3000))),
        ("annual_maxima.zarr/wind_speed/c/0/0/0", lambda c: c.annual_maxima.load()),
        ("reference.zarr/threshold/c/0/0", lambda c: c.reference),
    ],
)
def test_a_damaged_file_is_named(copy, pattern, use, how):
    file = min(copy.glob(pattern))
    content = bytearray(file.read_bytes())
    content[len(content) // 3] ^= 0xFF
    file.write_bytes(content[: len(content) // 4] if how == "cut" else content)
    if how == "removed":
        file.unlink()
    with pytest.raises(raywx.RaywxError, match=f"{pattern.split('/')[0]}.* is damaged"):
        use(raywx.open_catalogue(copy))


def test_an_unfinished_extension_is_not_seen(copy):
    change_record(copy, years=150, finished=False)
    with pytest.warns(raywx.RaywxWarning, match="is incomplete"):
        catalogue = raywx.open_catalogue(copy.parent)
    assert not catalogue.complete
    assert len(catalogue.years) == len(catalogue.annual_maxima.wind_speed.values) == 150


def test_other_folders_and_newer_formats_are_refused(copy):
    with pytest.raises(raywx.RaywxError, match="is no catalogue"):
        raywx.open_catalogue(copy / "events")
    change_record(copy, format=99)
    with pytest.raises(raywx.RaywxError, match="catalogue format 99, newer"):
        raywx.open_catalogue(copy)


@pytest.mark.slow
def test_opening_needs_neither_ray_nor_torch(synthetic_catalogue):
    code = """
import sys, raywx
catalogue = raywx.open_catalogue(sys.argv[1])
assert "pandas" not in sys.modules
catalogue.return_levels([10])
assert not {"ray", "torch"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code, synthetic_catalogue]).returncode == 0
