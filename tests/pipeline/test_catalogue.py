"""The catalogue stage, in this process. tests/service has it on Ray."""

import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import raywx
from benchmarks.testbed.plain_events import assert_matches_its_fields, assert_same_catalogue
from raywx.catalogue.record import CatalogueRecord
from raywx.cli.check import check
from raywx.pipeline.catalogue import stage
from raywx.store.storage import Location
from raywx.testing.synthetic import GCM, write_weather
from tests import tiny

pytestmark = pytest.mark.slow
BOX = "{lat: [30, 50], lon: [-30, 10]}"


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    """2001 to 2003, and a quarter of 2004."""
    store = tmp_path_factory.mktemp("long") / "long.zarr"
    write_weather(Location.from_path(store), GCM, 3, 3 * 1460 + 365, 11)
    return tiny.weather(store.parent, "long").drop_encoding()


@pytest.fixture(scope="module")
def run_dir(finished, tmp_path_factory):
    return Path(shutil.copytree(finished, tmp_path_factory.mktemp("catalogue") / "run"))


@pytest.fixture(scope="module")
def make(data, run_dir):
    def make(out, sources, *overrides):
        listed = f"catalogue.gcm=[{', '.join(map(str, sources))}]"
        tiny.run_here(data, run_dir, "catalogue", f"catalogue.out={out}", listed, *overrides)
        return raywx.open_catalogue(out)

    return make


@pytest.fixture(scope="module")
def source(long_run, tmp_path_factory):
    return saved(long_run, tmp_path_factory.mktemp("source") / "long.nc")


@pytest.fixture(scope="module")
def whole(make, source, tmp_path_factory):
    out = tmp_path_factory.mktemp("whole") / "out"
    return make(out, [source], "catalogue.realisations=2", "catalogue.keep_fields=true")


def saved(dataset, path):
    dataset.to_netcdf(path)
    return path


def test_events_and_maxima_are_those_of_the_kept_fields(whole):
    assert whole.years.calendar_year.tolist() == [2001, 2001, 2002, 2002, 2003, 2003]
    assert whole.years.realisation.tolist() == [0, 1] * 3
    assert len(whole.events) > 60
    assert_matches_its_fields(whole)
    assert "1 GCM year(s) lack some of their times" in " ".join(whole.attrs["warnings"])


def test_the_fields_have_the_models_weather_and_noise_of_their_own(whole, run_dir, long_run):
    (fields,) = whole.fields()
    times = slice(100, 4000)
    first, second = fields.vorticity.values[:, times]
    applied = raywx.load(run_dir).downscale(long_run).vorticity.values[0, times]
    own, other = np.std(first - second), np.std(first - applied)
    assert 0.1 * first.std() < own < 0.9 * np.std(first - np.roll(second, 500, axis=0))
    assert other == pytest.approx(own, rel=0.1)


def test_winds_are_made_without_changing_the_runs_own_model(whole, run_dir, finished):
    assert (run_dir / "model.json").read_text() == (finished / "model.json").read_text()
    assert not json.loads((run_dir / "model.json").read_text())["winds"]
    assert not (run_dir / "previous").exists()
    assert whole.annual_maxima.wind_speed.attrs["units"] == "m s-1"


def test_neither_the_cut_nor_a_kill_changes_a_bit(make, source, whole, tmp_path, monkeypatch):
    run_stretch, calls = stage.run_stretch, []

    def killed_at_the_third(job, stretch, device):
        calls.append(len((job.work / "done").names()))
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run_stretch(job, stretch, device)

    monkeypatch.setattr(stage, "run_stretch", killed_at_the_third)
    monkeypatch.setattr("raywx.catalogue.tables.PART_VALUES", 100)
    monkeypatch.setattr("raywx.catalogue.maxima._MOST_CHUNK_YEARS", 3)
    arguments = tmp_path / "out", [source], "catalogue.realisations=2", "catalogue.stretch_years=1"
    with pytest.raises(KeyboardInterrupt):
        make(*arguments)
    with pytest.raises(raywx.RaywxError, match="holds no year yet"):
        raywx.open_catalogue(tmp_path / "out")
    cut = make(*arguments)
    assert calls == [0, 1, 2, 2, 2, 2]
    assert len(cut.attrs["parts"]) == 3
    assert_same_catalogue(cut, whole)
    assert not (tmp_path / "out/work").exists()


def test_more_sources_extend_it_with_noise_of_their_own(make, long_run, tmp_path):
    year = long_run.isel(time=slice(1460))
    a, b = (saved(year, tmp_path / name) for name in ("a.nc", "b.nc"))
    first = make(tmp_path / "out", [a])
    events, maxima = first.events, first.annual_maxima.wind_speed.values
    both = make(tmp_path / "out", [b, a])
    assert both.years.path.tolist() == [str(a), str(b)]
    pd.testing.assert_frame_equal(both.events[both.events.year == 1], events)
    old, new = both.annual_maxima.wind_speed.values
    np.testing.assert_array_equal(old, maxima[0])
    assert (old != new).all()
    assert both.years.gcm_year.nunique() == 1
    assert "repeat the GCM weather" in " ".join(both.attrs["warnings"])
    assert_same_catalogue(both, make(tmp_path / "at-once", [a, b]))

    a.unlink()
    assert len(make(tmp_path / "out", [b]).years) == 2
    saved(year * 1.01, b)
    assert "has changed since" in " ".join(make(tmp_path / "out", [b]).attrs["warnings"])


def test_an_edited_source_adds_only_its_new_years(make, long_run, tmp_path):
    a, b, _ = (saved(long_run.sel(time=str(y)), tmp_path / f"{y}.nc") for y in (2001, 2002, 2003))
    make(tmp_path / "out", [a])
    make(tmp_path / "out", [f"{{path: [{a}, {b}]}}"])
    years = make(tmp_path / "out", [tmp_path / "200*.nc"]).years
    assert years.calendar_year.tolist() == [2001, 2002, 2003]
    assert set(years.source) == {0}


def test_stopped_attempts_lose_no_work_and_leave_nothing_stale(
    make, long_run, tmp_path, monkeypatch
):
    source, out = saved(long_run.sel(time="2001"), tmp_path / "a.nc"), tmp_path / "out"

    def stopped_at(function, *overrides):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(stage, function, mock.Mock(side_effect=KeyboardInterrupt))
            make(out, [source], *overrides)

    stopped_at("run_stretch")
    stopped_at("run_stretch", "catalogue.quantile=0.9")
    stopped_at("append_stretches")
    source.rename(tmp_path / "away.nc")
    with pytest.raises(raywx.RaywxError, match="is incomplete"):
        make(out, [source])
    (tmp_path / "away.nc").rename(source)
    with mock.patch("raywx.pipeline.catalogue.stretch._simulate", side_effect=AssertionError):
        resumed = make(out, [source])
    assert_same_catalogue(resumed, make(tmp_path / "at-once", [source]))


def test_a_kill_while_an_extension_is_joined_loses_nothing(make, long_run, tmp_path, monkeypatch):
    a, b = (saved(long_run.sel(time=year), tmp_path / f"{year}.nc") for year in ("2001", "2002"))
    before, write = make(tmp_path / "out", [a]), CatalogueRecord.write
    events, maxima = before.events, before.annual_maxima.load()

    def killed_at_the_end(record, root):
        if record.years == 2:
            raise KeyboardInterrupt
        write(record, root)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(CatalogueRecord, "write", killed_at_the_end)
        make(tmp_path / "out", [a, b])
    with pytest.warns(raywx.RaywxWarning, match="is incomplete"):
        meanwhile = raywx.open_catalogue(tmp_path / "out")
    pd.testing.assert_frame_equal(meanwhile.events, events)
    xr.testing.assert_identical(meanwhile.annual_maxima, maxima)

    (scratch,) = (tmp_path / "out/work/maxima").iterdir()
    scratch.write_bytes(scratch.read_bytes()[:-8])
    with pytest.raises(raywx.RaywxError, match="run the same command again to redo those years"):
        make(tmp_path / "out", [a, b])
    assert_same_catalogue(make(tmp_path / "out", [a, b]), make(tmp_path / "at-once", [a, b]))


def test_a_corrupt_input_is_named_and_the_rest_finishes(make, long_run, tmp_path):
    holed = long_run.copy(deep=True)
    holed.vorticity[4200, 3, 3] = np.nan
    sources = [tmp_path / "garbage.nc", saved(holed, tmp_path / "holed.nc")]
    sources[0].write_bytes(b"CDF\x01 is how a NetCDF file starts")
    arguments = tmp_path / "out", sources, "catalogue.stretch_years=1"
    with pytest.raises(raywx.RaywxError, match=r"is incomplete, with 2 years.*garbage\.nc"):
        make(*arguments)
    with pytest.warns(raywx.RaywxWarning, match="is incomplete"):
        partial = raywx.open_catalogue(tmp_path / "out")
    assert not partial.complete
    assert "holed.nc: vorticity at 2003-11-17" in partial.attrs["sources"][1]["failures"][0]

    saved(long_run.isel(time=slice(1460)), sources[0])
    saved(long_run, sources[1])
    repaired = make(*arguments)
    assert repaired.complete
    assert repaired.years.source.tolist() == [1, 1, 0, 1]
    assert "has changed" not in " ".join(repaired.attrs["warnings"])


def test_implausible_values_are_refused_as_in_apply(make, long_run, tmp_path):
    scaled = saved(long_run.sel(time="2001") * 1e5, tmp_path / "scaled.nc")
    with pytest.raises(raywx.RaywxError, match=r"with 0 years.*scaled\.nc: vorticity"):
        make(tmp_path / "out", [scaled])


def test_low_extremes_of_winters_in_a_far_calendar_with_a_gap(make, long_run, tmp_path):
    time = xr.date_range("2000-01-01", periods=len(long_run.time), freq="6h", calendar="360_day")
    far = long_run.assign_coords(time=[t.replace(year=t.year + 18000) for t in time])
    source = saved(far.drop_isel(time=range(2900, 2910)), tmp_path / "far.nc")
    settings = "variable=vorticity extreme=low first_month=10 last_month=3 window_hours=48"
    overrides = [f"catalogue.{setting}" for setting in [*settings.split(), "keep_fields=true"]]
    catalogue = make(tmp_path / "out", [source], *overrides)
    assert catalogue.years.start.tolist() == ["20000-10-01T00:00", "20002-10-01T00:00"]
    assert set(catalogue.events.month) == {10, 11, 12, 1, 2, 3}
    assert_matches_its_fields(catalogue)
    levels = catalogue.return_levels([2])
    assert (levels.low <= levels.level).all()
    assert (levels.level <= levels.high).all()
    assert (levels.level < catalogue.reference.threshold).mean() > 0.9


def test_the_thresholds_are_the_references(data, make, tmp_path):
    catalogue = make(tmp_path / "out", [data / "gcm-2.zarr"], "catalogue.variable=vorticity")
    frame, truth = raywx.WaveletFrame(5), tiny.weather(data, "reference").sel(time="2001")
    levels, found = frame.analyze(truth.vorticity.values, truth.lat, truth.lon), catalogue.reference
    fields = frame.synthesize(levels, found.lat, found.lon)
    threshold, median = np.quantile(fields, [0.98, 0.5], axis=0)
    np.testing.assert_allclose(found.threshold, threshold, atol=0.03 * fields.std())
    np.testing.assert_allclose(found.scale, threshold - median, atol=0.03 * fields.std())
    np.testing.assert_allclose(found.annual_maxima, [fields.max(0)], atol=0.03 * fields.std())


def test_indices_from_the_fields_and_from_a_table(make, long_run, tmp_path):
    years, sine = long_run.time.dt.year, np.sin(np.radians(long_run.lat))
    tas = 280 + (years - 2001) ** 2 + 10 * sine * (long_run.time.dt.month == 1) + 0 * long_run.lon
    source = saved(long_run.assign(tas=tas.assign_attrs(units="K")), tmp_path / "gcm.nc")
    (tmp_path / "enso.csv").write_text("year;enso\n2001;0,5\n2003;-1,25\n")
    south = "{lat: [-90, 0], lon: [0, 360]}"
    indices = (
        f"contrast: {{variable: tas, box: {BOX}, minus: {south}, months: [1]}}",
        "warming: {variable: tas, baseline: [2001, 2001], running_years: 3}",
    )
    overrides = [f"catalogue.indices={{{', '.join(indices)}}}"]
    catalogue = make(tmp_path / "out", [source], *overrides)
    mean_sine = (np.sin(np.radians(30)) + np.sin(np.radians(50))) / 2
    np.testing.assert_allclose(catalogue.years.contrast, 10 * (mean_sine + 0.5), rtol=1e-4)
    np.testing.assert_allclose(catalogue.years.warming, [1 / 2, 5 / 3, 5 / 2], rtol=1e-4)

    table = f"catalogue.index_table={tmp_path}/enso.csv"
    joined = make(tmp_path / "out", [source], *overrides, table)
    np.testing.assert_array_equal(joined.years.enso, [0.5, np.nan, -1.25])
    assert joined.attrs["indices"] == ["contrast", "warming", "enso"]

    half = saved(
        tas.sel(time=slice("2001-06")).assign_attrs(units="K").rename("tas"), tmp_path / "tas.nc"
    )
    winds = saved(long_run.sel(time="2001"), tmp_path / "winds.nc")
    with pytest.raises(raywx.RaywxError, match="tas lacks some days of the year 2001"):
        make(tmp_path / "half", [f"{{path: [{winds}, {half}]}}"], *overrides)


def test_an_index_table_names_an_ensembles_file(make, long_run, tmp_path):
    days = long_run.sel(time="2001-01")
    source = saved(xr.concat([days, 0.9 * days], "member"), tmp_path / "ensemble.nc")
    (tmp_path / "enso.csv").write_text("year,source,member,enso\n2001,ensemble.nc,1,0.5\n")
    overrides = "catalogue.last_month=1", f"catalogue.index_table={tmp_path}/enso.csv"
    years = make(tmp_path / "out", [source], *overrides).years
    assert years.path.tolist() == [str(source)] * 2
    np.testing.assert_array_equal(years.enso, [np.nan, 0.5])


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("catalogue.variable=tas", "cannot make tas; choose one of vorticity, divergence, u, v"),
        ("catalogue.window_hours=10", "no multiple of the time step"),
        ("catalogue.quantile=0.9999", "the quantile 0.9999 needs 20000"),
        ("catalogue.out={data}", "exists, and is no catalogue|overlaps the input"),
        ("catalogue.out={run}/output", "is the run's own"),
        ("catalogue={{last_month: 3, indices: {{a: {{variable: x, months: [7]}}}}}}", "month 7"),
        ("gcm.test=[]", "nothing to make a catalogue of"),
    ],
)
def test_what_cannot_work_is_refused_before_any_training(data, tmp_path, override, cause):
    with pytest.raises(raywx.RaywxError, match=cause):
        tiny.run_here(
            data, tmp_path / "run", "catalogue", override.format(data=data, run=tmp_path / "run")
        )
    assert not (tmp_path / "run").exists()


def test_other_settings_never_mix_with_a_catalogue_or_remove_it(data, run_dir, source, whole, make):
    with pytest.raises(raywx.RaywxError, match="other catalogue settings"):
        make(whole._root, [source])
    tiny.run_here(data, run_dir, "catalogue")
    tiny.run_here(data, run_dir, "catalogue", "catalogue.variable=divergence")
    assert list(raywx.open_catalogue(run_dir).annual_maxima) == ["divergence"]
    assert list(raywx.open_catalogue(run_dir / "previous/1").annual_maxima) == ["wind_speed"]
    shutil.rmtree(run_dir / "previous")


@pytest.mark.parametrize("in_the_run", [False, True])
def test_a_catalogue_that_appears_during_training_is_not_overwritten(
    data, copied, whole, tmp_path, monkeypatch, in_the_run
):
    out = copied / "catalogue" if in_the_run else tmp_path / "out"
    # Another job finishes there at the last moment before this one takes the lock.
    monkeypatch.setattr(
        stage.folder, "move_outdated_aside", lambda _: shutil.copytree(str(whole._root), out)
    )
    overrides = ["catalogue.variable=vorticity"] + [f"catalogue.out={out}"] * (not in_the_run)
    with pytest.raises(raywx.RaywxError, match="other catalogue settings"):
        tiny.run_here(data, copied, "catalogue", *overrides)
    assert_same_catalogue(raywx.open_catalogue(out), whole)


def test_check_estimates_a_catalogue(data, source, tmp_path):
    overrides = f"catalogue.gcm={source}", "catalogue.realisations=10"
    text = check(tiny.config(data, tmp_path / "run", *overrides), False)
    assert "30 year(s): 3 GCM year(s) x 10 realisation(s); 1 part year(s) are left out" in text
    assert not (tmp_path / "run").exists()
