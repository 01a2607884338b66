"""Whole runs on boxes: a land-only reference across longitude 180, and a rotated grid."""

import json

import numpy as np
import pytest
import xarray as xr
import yaml

import raywx
from raywx.cli.check import check
from raywx.cli.init import init
from raywx.config.loading import load_config
from raywx.errors import ConfigError, InputError, RaywxWarning
from raywx.pipeline.plan import Plan
from raywx.testing.boxes import box_weather
from tests import tiny

pytestmark = pytest.mark.slow
LAT, LON = np.arange(46, 37, -1.25), (np.arange(175, 186, 1.25) + 180) % 360 - 180
GCM_AXES = np.arange(35, 50, 2.5), np.arange(170, 192, 2.5)
CASE = {
    "run_dir": "run",
    "variables": ["tasmin", "tasmax", "pr", "hurs"],
    "coarse_level": 6,
    "fine_level": 7,
    "gcm": {"train": [{"path": "gcm.nc", "period": [2001, 2004]}]},
    "reference": {"source": "reference.nc", "train": [[2001, 2004]]},
    "step1": {"steps": 0},
    "step2": {"steps": 0},
    "output": {"grid": "reference"},
    "evaluate": {"baselines": False, "bootstrap": 20},
    "shards": 1,
}
SEA = np.add.outer(np.arange(len(LAT)), np.arange(len(LON))) < 4


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("box")
    reference = box_weather(LAT, LON, 5, 1).where(xr.DataArray(~SEA, dims=("lat", "lon")))
    reference["tasmin"][100:600, 5, 4] = np.nan
    reference["pr"][::3, 6, 6] = np.nan
    reference.to_netcdf(folder / "reference.nc")
    box_weather(*GCM_AXES, 5, 2, biased=True).to_netcdf(folder / "gcm.nc")
    (folder / "case.yaml").write_text(yaml.safe_dump(CASE))
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return raywx.load(tiny.run_here(folder, folder / "run", "step2"))


@pytest.fixture(scope="module")
def gcm(folder):
    return xr.load_dataset(folder / "gcm.nc").sel(time=slice("2001", "2004"))


@pytest.fixture(scope="module")
def reference(folder):
    return xr.load_dataset(folder / "reference.nc").sel(time=slice("2001", "2004"))


@pytest.fixture(scope="module")
def output(model, gcm):
    return model.downscale(gcm).isel(member=0)


def test_the_output_has_the_references_grid_and_mask_and_no_holes(output):
    np.testing.assert_array_equal(output.lat, LAT)
    np.testing.assert_array_equal(output.lon, LON % 360)
    for name in CASE["variables"]:
        assert (np.isnan(output[name].values) == SEA).all()


def test_each_cell_has_its_own_climate_even_at_the_coast_and_in_a_hole(output, reference):
    whole = box_weather(LAT, LON, 5, 1).sel(time=reference.time)
    ours, theirs = (data.tasmin.mean("time").values[~SEA] for data in (output, whole))
    assert np.ptp(theirs) > 3
    np.testing.assert_allclose(ours, theirs, atol=0.15)
    spreads = [data.tasmin.std("time").values[~SEA] for data in (output, whole)]
    np.testing.assert_allclose(*spreads, rtol=0.06)


def test_rain_has_dry_days_tails_and_the_references_correlations(output, reference):
    complete = reference.pr.notnull().all("time").values
    ours, theirs = (data.pr.values[:, complete] for data in (output, reference))
    assert ours.min() == 0
    np.testing.assert_allclose((ours == 0).mean(0), (theirs == 0).mean(0), atol=0.03)
    assert np.quantile(ours, 0.99) == pytest.approx(np.quantile(theirs, 0.99), rel=0.08)
    assert np.abs(np.corrcoef(ours.T) - np.corrcoef(theirs.T)).mean() < 0.05
    assert (output.pr[:, 6, 6] == 0).mean() == pytest.approx(0.6, abs=0.05)


def test_bounds_and_order_hold_in_a_climate_far_from_training(model, gcm):
    extreme = gcm.isel(time=slice(400)).copy(deep=True)
    extreme["tasmin"] += 4
    extreme["hurs"].values[:] = 50 + extreme.hurs / 2
    for method in (model.debias, model.downscale):
        found = method(extreme)
        assert not (found.tasmin > found.tasmax).any()
        assert found.hurs.max() == 100
        assert found.hurs.min() >= 0


def test_a_change_is_a_sum_for_temperature_and_a_factor_for_rain(model, gcm, output):
    future = gcm.copy(deep=True)
    future["tasmin"] += 3
    future["tasmax"] += 3
    future["pr"] *= 1.3
    found = model.downscale(future)
    assert float(found.tasmax.mean() - output.tasmax.mean()) == pytest.approx(3, abs=0.05)
    assert float(found.pr.mean() / output.pr.mean()) == pytest.approx(1.3, abs=0.02)


def test_files_hold_the_same_fields_however_time_is_cut(model, folder, output, tmp_path):
    """The chunks of a later start lie elsewhere. Only its first months lack their past."""
    source = {"path": str(folder / "gcm.nc"), "period": [2002, 2004]}
    model.apply(source, tmp_path / "out.nc")
    late = slice("2003", "2004")
    found = xr.load_dataset(tmp_path / "out.nc").isel(member=0).sel(time=late)
    tiny.assert_same_fields(output.sel(time=late), found, 5e-3)


def test_a_gcm_that_misses_the_domain_or_has_other_units_is_refused(model, gcm):
    with pytest.raises(
        InputError, match=r"covers lat 35 to 47\.5, lon 170 to 177\.5, but the model"
    ):
        model.debias(gcm.isel(lon=slice(4)))
    with pytest.raises(InputError, match="tasmin has no value within one cell"):
        model.debias(gcm.isel(time=slice(40)).where(gcm.lon < 180))
    with pytest.raises(InputError, match="86400 times larger than in the training GCM"):
        model.debias(gcm.assign(pr=gcm.pr.assign_attrs(units="kg m-2 s-1")))
    empty = gcm.isel(time=slice(40)).copy(deep=True)
    empty["hurs"][7, 1:] = np.nan
    with pytest.raises(InputError, match=r"hurs at 2001-01-08.* has no value in lat"):
        model.debias(empty)


def test_check_and_init_describe_a_regional_run(folder, tmp_path):
    paths = [str(folder / "gcm.nc")], [str(folder / "reference.nc")]
    init(str(tmp_path / "new.yaml"), *paths, ["pr"], None)
    config = load_config(tmp_path / "new.yaml", [f"run_dir={tmp_path}/run"])
    assert (config.coarse_level, config.fine_level) == (6, 8)
    assert (config.region, config.output.grid) == (None, "reference")
    periods = [*config.reference.train, *config.reference.test]
    assert not any("T" in end for period in periods for end in period), "daily data has dates"
    text = check(config, deep=True)
    assert "8 x 9 cells of the reference, 62 with data" in text
    assert "pr is at least 0 mm/day, with dry days" in text


def test_bounds_in_other_units_draw_a_warning(folder, tmp_path):
    config = tiny.config(folder, tmp_path / "run", "variables=[tasmax]", "bounds.tasmax=[-60, 60]")
    with pytest.warns(
        RaywxWarning, match="bounds.tasmax leaves out the mean.* give the bounds in K"
    ):
        check(config, deep=False)


def test_a_region_cuts_the_output_and_must_have_data(folder, tmp_path):
    def planned(*overrides):
        return Plan.from_config(tiny.config(folder, tmp_path / "run", *overrides)).manifest()

    assert planned("region={lat: [38, 41], lon: [179, -177]}").sites.cells.shape == (3, 3)
    regular = planned("output.grid=regular", "output.resolution=1")
    assert 0.7 < regular.valid.mean() < 0.95
    assert planned("output.grid=regular", "bounds.tasmin=[200, 300]").to_cells == [0, 2, 3]
    assert set(planned("bounds.hurs=[null, null]").bounds) == {"pr"}
    assert not planned("auto_bounds=false").bounds
    with pytest.raises(InputError, match="has no tasmin in the region"):
        planned("region={lat: [0, 10], lon: [0, 10]}")
    with pytest.raises(ConfigError, match="holds no cell of the reference"):
        planned("region={lat: [40, 40.5], lon: [180.2, 180.9]}")


def test_the_networks_train_on_two_by_two_cells(tmp_path):
    """Rain has no lower tail, which must not swamp the validation scores."""
    lat, lon = np.array([40.0, 42.5]), np.array([10.0, 12.5])
    box_weather(lat, lon, 3, 2, biased=True).to_netcdf(tmp_path / "gcm.nc")
    box_weather(lat / 2 + 20.625, lon / 2 + 5.625, 3, 1).to_netcdf(tmp_path / "reference.nc")
    small = {"steps": 2, "validate_every": 2}
    case = CASE | {
        "variables": ["pr"],
        "gcm": {"train": ["gcm.nc"]},
        "reference": {"source": "reference.nc", "train": [[2001, 2003]]},
        "step1": small | {"hidden": 8},
        "step2": small | {"channels": 8},
    }
    (tmp_path / "case.yaml").write_text(yaml.safe_dump(case))
    run = tiny.run_here(tmp_path, tmp_path / "run", "step2")

    histories = [json.loads(file.read_text()) for file in run.rglob("training.json")]
    assert len(histories) == 2
    assert max(score for history in histories for _, score in history["scores"]) < 20
    ours = raywx.load(run).downscale(xr.load_dataset(tmp_path / "gcm.nc")).pr
    theirs = xr.load_dataset(tmp_path / "reference.nc").pr
    assert float((ours == 0).mean()) == pytest.approx(float((theirs == 0).mean()), abs=0.03)
    assert float(ours.mean()) == pytest.approx(float(theirs.mean()), rel=0.05)


def test_a_rotated_reference_is_scored_and_catalogued_on_its_own_grid(folder, tmp_path):
    """With its pole at 48 N, 0 E, the rotated grid's origin is 42 N, 180 E."""
    rlat, rlon = np.arange(-2, 3) * 1.25, np.arange(-3, 3) * 1.25
    lat, lon = np.meshgrid(42 + rlat, 180 + rlon / 0.74, indexing="ij")
    pole = {"grid_mapping_name": "rotated_latitude_longitude"}
    pole |= {"grid_north_pole_latitude": 48.0, "grid_north_pole_longitude": 0.0}
    data = box_weather(lat, lon, 5, 3)[["pr"]].drop_vars(["lat", "lon"]).rename(y="rlat", x="rlon")
    data = data.assign_coords(rlat=rlat, rlon=rlon).assign(rotated_pole=((), 0, pole))
    data["pr"].attrs["grid_mapping"] = "rotated_pole"
    data["pr"][:, 0, 0] = np.nan
    data.to_netcdf(tmp_path / "rotated.nc")
    overrides = (
        "variables=[pr]",
        f"reference.source={tmp_path}/rotated.nc",
        "reference.test=[[2005, 2005]]",
        f"gcm.test=[{{path: {folder}/gcm.nc, period: [2005, 2005]}}]",
        "catalogue.variable=pr",
    )
    for stage in ("run", "catalogue"):
        tiny.run_here(folder, tmp_path / "run", stage, *overrides)

    found = tiny.opened(tmp_path / "run/output/full.zarr")
    assert found.pr.dims == ("member", "time", "rlat", "rlon")
    assert found[found.pr.grid_mapping].attrs == pole
    np.testing.assert_array_equal(found.rlon, rlon)
    assert (float(found.lat[2, 3]), abs(float(found.lon[2, 3]))) == pytest.approx((42, 180))
    assert np.isnan(found.pr).sum() == np.isnan(found.pr[..., 0, 0]).sum() == 365
    scores = json.loads((tmp_path / "run/scores.json").read_text())
    assert "curvilinear" in str(scores["notes"])
    maxima = raywx.open_catalogue(tmp_path / "run").annual_maxima.pr
    assert 0.5 < maxima.notnull().mean() < 1
    assert maxima.max() > 20
