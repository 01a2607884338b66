"""Exposure files and damage functions, on a grid of 35 to 60°N and 15°W to 20°E by 5°."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from raywx.catalogue.risk.cells import Cells
from raywx.catalogue.risk.damage import read_damage
from raywx.catalogue.risk.exposure import read_exposure
from raywx.catalogue.store import CatalogueStore
from raywx.errors import RaywxError, RaywxWarning

FIRST = np.zeros(1, int)  # the first grid point, whose threshold is 15 m/s


@pytest.fixture
def store(synthetic_catalogue):
    return CatalogueStore.open(synthetic_catalogue)


@pytest.fixture
def csv(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return tmp_path / "table.csv"

    return write


def grid(lat, lon, values=1.0, **attributes):
    values = np.broadcast_to(values, (len(lat), len(lon))).copy()
    variables = {"assets": (("latitude", "longitude"), values, attributes)}
    return xr.Dataset(variables, {"latitude": lat, "longitude": lon})


@pytest.mark.parametrize(
    "text",
    [
        "name,lat,lon,value\na,41,-9,1000.5\nb,39,-11,2000\nc,60,20,7",
        "Portfolio\n\nCity;Longitude (°E);Latitude;TIV\na;351;41;1.000,5\nb;349;39;2000\nc;20;60;7",
        "LocName,Latitude,Longitude,BuildingTIV,ContentsTIV,BITIV\n"
        "a,41,-9,1000,0.5,\nb,39,-11,0,2000,\nc,60,20,3,4,",
    ],
)
def test_places_add_up_at_their_nearest_grid_point(store, csv, text):
    exposure = read_exposure(csv(text), store)
    expected = np.zeros((6, 8))
    expected[1, 1], expected[5, 7] = 3000.5, 7
    np.testing.assert_array_equal(exposure.values, expected.ravel())
    assert exposure.places["name"].tolist() == ["a", "b", "c"]
    assert exposure.places["point"].tolist() == [9, 9, 47]


def test_a_place_outside_the_region_is_reported_and_not_moved(store, csv):
    with pytest.warns(RaywxWarning, match="2 of 3 places .* line 3.* 75% of the value"):
        exposure = read_exposure(csv("lat,lon,value\n62.5,22.5,1\n62.6,0,1\n50,-17.6,2"), store)
    assert exposure.values.sum() == 1
    assert exposure.outside["line"].tolist() == [3, 4]
    assert exposure.outside_value == 3


def test_a_row_of_totals_is_not_a_place(store, csv):
    with pytest.warns(RaywxWarning, match="line 4 is a total"):
        exposure = read_exposure(csv("name,lat,lon,value\na,40,1,1\nb,50,2,2\nTotal,,,3"), store)
    assert exposure.values.sum() == 3


def test_a_global_grid_holds_every_place():
    cells = Cells(np.arange(-90.0, 91, 30), np.arange(0.0, 360, 30), 30, 30)
    found = cells.locate(np.array([90, -90, 0, 0, 0]), np.array([0, 360, 346, 344, -180]))
    assert found.tolist() == [72, 0, 36, 47, 42]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lat,lon,value\n50,0,1\n50,0,-2", "line 3: 'value' is -2"),
        ("lat,lon,value\n50,0,1\n\n50,0,", "line 4: 'value' has no number"),
        ("lat,lon,value\n50,0,1\n50,0,lots", "line 3: 'lots'"),
        ("lat,lon,value\n95,0,1", "line 2: 'lat' is 95"),
        ("lat,lon,value\n2,50,1", "swapped"),
        ("lat,value\n50,1", "named longitude"),
        ("lat,lon,value,TIV\n50,0,1,2", "--value-column"),
        ("lat,lon,floors\n50,0,1", "--value-column"),
        ("lat,lon,value,currency\n50,0,1,EUR\n50,0,1,GBP", "mixes the currencies"),
    ],
)
def test_a_bad_table_of_places_is_refused(store, csv, text, message):
    with pytest.raises(RaywxError, match=message):
        read_exposure(csv(text), store)


def test_the_user_can_choose_the_values(store, csv):
    exposure = read_exposure(csv("lat,lon,value,Stock (EUR)\n50,0,1,2"), store, "stock")
    assert exposure.values.sum() == 2
    assert exposure.units == "EUR"


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_fine_grid_is_summed_by_cell(store, tmp_path, suffix):
    values = np.random.default_rng(0).random((30, 40))
    values[0, 0] = np.nan
    dataset = grid(np.arange(33.0, 63), np.arange(-17.0, 23) % 360, values, units="EUR")
    dataset = dataset.sortby("longitude").isel(latitude=slice(None, None, -1)).expand_dims("time")
    file = tmp_path / f"grid{suffix}"
    if suffix == ".nc":
        dataset.transpose().to_netcdf(file)
    else:
        dataset.to_zarr(file, consolidated=False)
    exposure = read_exposure(file, store)
    expected = np.nansum(values.reshape(6, 5, 8, 5), (1, 3))
    np.testing.assert_allclose(exposure.values, expected.ravel())
    assert exposure.units == "EUR"


def test_a_coarse_global_grid_is_shared_by_area(store, tmp_path):
    lat, lon = np.arange(-84.0, 90, 12), np.arange(0.0, 360, 12)
    area = np.diff(np.sin(np.radians(np.arange(-90, 91, 12))))[:, None] * np.radians(12) * 6371**2
    grid(lat, lon, area).to_netcdf(tmp_path / "area.nc")
    with pytest.warns(RaywxWarning, match="outside"):
        exposure = read_exposure(tmp_path / "area.nc", store)
    np.testing.assert_allclose(exposure.values, store.reference.area, rtol=1e-3)
    assert exposure.values.sum() + exposure.outside_value == pytest.approx(area.sum() * len(lon))


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (grid([40, 41], [0, 1], -9999.0), "is -9999 at lat 40"),
        (grid([40, 41], [0, 1], 1e20), "_FillValue"),
        (grid([40, 41, 45], [0, 1]), "not evenly spaced"),
        (grid([40, 41], np.arange(0, 361, 30)), "meridian twice"),
        (grid([4e6, 5e6], [0, 1]), "in degrees"),
        (grid([40, 41], [0, 1], units="USD km-2"), "density"),
        (grid([40, 41], [0, 1]).expand_dims(year=[1, 2]), "varies along 'year'"),
        (grid([40, 41], [0, 1]).assign(people=lambda d: d.assets), "--value-column"),
    ],
)
def test_a_bad_grid_is_refused(store, tmp_path, dataset, message):
    dataset.to_netcdf(tmp_path / "grid.nc")
    with pytest.raises(RaywxError, match=message):
        read_exposure(tmp_path / "grid.nc", store)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_grid_that_is_cut_short_is_refused(store, tmp_path, kind):
    file = tmp_path / "grid.nc"
    grid(np.arange(35.0, 60), np.arange(20.0))[["assets"]].to_netcdf(file, format=kind)
    assert read_exposure(file, store).values.sum() == pytest.approx(500)
    file.write_bytes(file.read_bytes()[:-900])
    with pytest.raises(RaywxError, match="not a readable"):
        read_exposure(file, store)


@pytest.mark.parametrize(
    "text",
    [
        "intensity,damage_ratio\n18,0.1\n24,0.5",
        "Wind speed (km/h),Damage (%)\n86.4,50\n64.8,10",
        "Wind speed,Damage (%)\n18,10%\n24,50%",
        "threshold_ratio,mdr\n1.2,0.1\n1.6,0.5",
        "excess,damage\n0.2,0.1\n0.6,0.5",
    ],
)
def test_one_damage_curve_in_its_several_forms(store, csv, text):
    ratios = read_damage(csv(text), store).ratio(np.array([17, 21, 50.0]), FIRST)
    np.testing.assert_allclose(ratios, [0, 0.3, 0.5], rtol=1e-6)


def test_only_a_coefficient_caps_the_cubed_excess(store):
    values = np.array([10, 22.5, 45])
    np.testing.assert_allclose(read_damage(None, store).ratio(values, FIRST), [0, 0.125, 8], 1e-6)
    capped = read_damage(None, store, coefficient=2).ratio(values, FIRST)
    np.testing.assert_allclose(capped, [0, 0.25, 1], 1e-6)


def test_a_gust_factor_converts_the_wind_for_an_absolute_table(store, csv):
    damage = read_damage(csv("gust,damage\n30,0\n50,1"), store, gust_factor=2)
    assert damage.ratio(np.array([20.0]), FIRST) == pytest.approx(0.5)
    store.definition = store.definition.model_copy(update={"units": "K"})
    with pytest.raises(RaywxError, match="converts wind speeds"):
        read_damage(None, store, gust_factor=2)


def test_damage_short_of_the_threshold_is_pointed_out(store, csv):
    threshold, exposed = store.reference.threshold, np.ones(48)
    early = read_damage(csv("intensity,damage\n17,0\n30,1"), store)
    assert "short of the local threshold for 50%" in early.notes(threshold, exposed)[0]
    assert not early.notes(threshold, exposed * (threshold <= 17))
    exact = read_damage(csv("threshold_ratio,damage\n1,0.1\n2,1"), store)
    assert not exact.notes(threshold, exposed)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("intensity,damage\n20,0\n30,50", r"line 3: .* 'damage \(%\)'"),
        ("intensity,damage\n20,0\n20,1", "line 3: repeats"),
        ("intensity,damage\n20,1", "two rows"),
        ("intensity (K),damage\n20,0\n30,1", "cannot be converted"),
        ("a,b\n20,0\n30,1", "needs one column"),
    ],
)
def test_a_bad_damage_table_is_refused(store, csv, text, message):
    with pytest.raises(RaywxError, match=message):
        read_damage(csv(text), store)


def test_a_ratio_to_a_negative_threshold_is_refused(store, csv):
    store.reference = replace(store.reference, threshold=-store.reference.threshold)
    with pytest.raises(RaywxError, match="thresholds above 0"):
        read_damage(csv("threshold_ratio,damage\n1,0\n2,1"), store)
