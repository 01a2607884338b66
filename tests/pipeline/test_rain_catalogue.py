"""A catalogue of rain on a land-only grid, and its risk figures, subsample and exports."""

import re
import shutil
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr

import raywx
from benchmarks.testbed.plain_events import assert_same_catalogue
from raywx.catalogue.export.writer import export
from raywx.catalogue.subsample import subsample
from raywx.cli.risk import risk
from raywx.pipeline.catalogue.job import CatalogueJob
from tests import tiny

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("rain catalogue")]
# On the tiny case's grid of 4 by 6 points, the three western columns are sea.
SEA = np.broadcast_to(np.arange(6) < 3, (4, 6))
SETTINGS = (
    *("variables=[pr]", "fine_level=3", "step1.steps=0", "gcm.test=[]", "reference.test=[]"),
    *("catalogue.variable=pr", "catalogue.keep_fields=true", "evaluate.points={}"),
)


@pytest.fixture(scope="module")
def make(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("rain")
    for name in ("gcm-1", "gcm-2"):
        vorticity = tiny.weather(data, name).drop_encoding().vorticity
        rain = 3e-5 * np.exp(0.4 * vorticity / vorticity.std())
        # The 1,460 steps become four years of days.
        rain = rain.assign_coords(time=xr.date_range("2001", periods=1460, calendar="noleap"))
        rain.assign_attrs(units="kg m-2 s-1").rename("pr").to_netcdf(folder / f"{name}.nc")
    sources = f"gcm.train={folder}/gcm-1.nc", f"reference.source={folder}/gcm-2.nc"
    periods = "reference.train=[[2001, 2004]]", f"catalogue.gcm={folder}/gcm-1.nc"
    whole_field = CatalogueJob._event_field

    def land_only(job, *chunk):
        return np.where(SEA.reshape(-1, 1), np.nan, whole_field(job, *chunk))

    def make(out, *overrides):
        with mock.patch.object(CatalogueJob, "_event_field", land_only):
            arguments = *SETTINGS, *sources, *periods, f"catalogue.out={out}", *overrides
            tiny.run_here(data, folder / "run", "catalogue", *arguments)
        return raywx.open_catalogue(out)

    return make


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("rain-catalogue") / "out"


@pytest.fixture(scope="module")
def catalogue(make, path):
    return make(path)


def test_an_event_is_a_sum_over_its_window(catalogue):
    (fields,) = catalogue.fields()
    sums = (86400 * fields.pr[0].astype(float)).rolling(time=3).sum().where(~SEA)
    maxima, reference = catalogue.annual_maxima.pr, catalogue.reference
    assert maxima.attrs["units"] == "mm"
    np.testing.assert_allclose(maxima, sums.groupby("time.year").max(), rtol=1e-5)
    passed = sums.where(sums.values > reference.threshold.values)
    terms = (
        reference.area.values
        * ((passed - reference.threshold.values) / reference.scale.values) ** 3
    )
    index = terms.sum(["lat", "lon"]).values
    peaks = scipy.signal.find_peaks(np.pad(index, 1), distance=3)[0] - 1
    events = catalogue.events
    assert list(events.time.str[:10]) == [str(time)[:10] for time in fields.time.values[peaks]]
    np.testing.assert_allclose(events.severity, index[peaks], rtol=1e-2, atol=1e-3)
    np.testing.assert_allclose(catalogue.footprints(events.index), passed[peaks], rtol=1e-5)
    assert set(events.duration) == {72}
    np.testing.assert_array_equal(catalogue.return_levels([2]).level[0].isnull(), SEA)


def test_the_thresholds_are_those_of_the_references_sums(catalogue):
    source = Path(catalogue.attrs["sources"][0]["name"]).with_name("gcm-2.nc")
    truth, found = xr.load_dataarray(source), catalogue.reference
    apart = np.abs((truth.lon.values - found.lon.values[:, None] + 180) % 360 - 180)
    fields = truth.sel(lat=found.lat, method="nearest").values[..., apart.argmin(axis=1)]
    sums = 86400 * (fields[:-2] + fields[1:-1] + fields[2:])
    expected = np.where(SEA, np.nan, np.quantile(sums, 0.98, axis=0))
    np.testing.assert_allclose(found.threshold, expected, rtol=0.02)


def test_sums_do_not_depend_on_the_cut(make, catalogue, tmp_path):
    assert_same_catalogue(make(tmp_path / "out", "catalogue.stretch_years=1"), catalogue)


def test_a_stored_catalogue_of_single_steps_keeps_its_meaning(make, catalogue, tmp_path):
    source = catalogue.attrs["sources"][0]["name"]
    with mock.patch("raywx.pipeline.catalogue.job.kind_of", return_value="other"):
        make(tmp_path / "out", f"catalogue.gcm={{path: {source}, period: [2001, 2002]}}")
    record = tmp_path / "out/catalogue.json"
    record.write_text(re.sub(r',\s*"summed": false', "", record.read_text()))
    extended = make(tmp_path / "out")
    assert extended.annual_maxima.pr.attrs["units"] == "kg m-2 s-1"
    assert len(extended.years) == 4
    assert float(extended.annual_maxima.pr.max()) < 1e-3


def test_a_lost_chunk_is_not_taken_for_the_sea(catalogue, path, tmp_path):
    with xr.open_zarr(path / "annual_maxima.zarr", consolidated=False, chunks=None) as plain:
        np.testing.assert_array_equal(plain.pr[0].isnull(), SEA)
    shutil.copytree(path, tmp_path / "out")
    shutil.rmtree(tmp_path / "out/annual_maxima.zarr/pr/c")
    with pytest.raises(raywx.RaywxError, match="a chunk is missing"):
        raywx.open_catalogue(tmp_path / "out").return_levels([2])


def test_risk_moves_a_coastal_place_ashore_and_warns_of_one_at_sea(catalogue, path, tmp_path):
    (tmp_path / "places.csv").write_text("name,lat,lon,value\nCoast,50,0,3\nSea,50,-20,1\n")
    (tmp_path / "curve.csv").write_text("rain (mm),damage_ratio\n0,0\n1000,1\n")
    options = {"exposure": str(tmp_path / "places.csv"), "damage": str(tmp_path / "curve.csv")}
    with pytest.warns(raywx.RaywxWarning) as caught:
        risk(str(path), out=str(tmp_path / "risk"), **options)
    assert any(re.search("cells with data.*25% of the value", str(w.message)) for w in caught)
    ashore = catalogue.footprints(catalogue.events.index).sel(lat=50, lon=10)
    losses = pd.read_parquet(tmp_path / "risk/event_losses.parquet").loss
    assert losses.sum() == pytest.approx(3 * float(ashore.sum()) / 1000, rel=1e-4)
    page = (tmp_path / "risk/risk.html").read_text()
    assert "Risk from high 72-hour pr" in page
    assert "sum over the 72 hours that end at" in page


@pytest.mark.filterwarnings("ignore:.*index passes 1")
def test_a_subsample_and_the_exports_keep_the_sums_and_the_sea(catalogue, path, tmp_path):
    subsample(str(path), str(tmp_path / "small"), years=2)
    small = raywx.open_catalogue(tmp_path / "small")
    assert small.attrs["definition"]["summed"]
    xr.testing.assert_identical(small.reference, catalogue.reference)
    xr.testing.assert_identical(
        small.annual_maxima, catalogue.annual_maxima.sel(year=small.years.index.values)
    )
    land = np.flatnonzero(~SEA).tolist()
    for client in ("csv", "oasis", "climada"):
        assert export(str(path), str(tmp_path / client), format=client)["units"] == "mm"
    for name in ("csv/points.csv", "csv/annual_maxima.csv", "oasis/areaperil_dict.csv"):
        table = pd.read_csv(tmp_path / name)
        assert sorted(set(table.point)) == land
        assert table.notna().all(axis=None)
    assert pd.read_csv(tmp_path / "climada/impact_functions.csv").notna().all(axis=None)
    with h5py.File(tmp_path / "climada/hazard.hdf5") as file:
        assert file["haz_type"][0] == b"pr"
        assert file["intensity/data"][:].max() == catalogue.events.peak.max()
