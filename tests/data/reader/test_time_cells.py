"""Means, sums and extremes in time: how they are recognised, and how the reference is reduced."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import raywx
from raywx.cli.check import check
from raywx.cli.init import init
from raywx.data.reader import match_reference, streams, time_coordinates
from raywx.data.reader import record as record_module
from raywx.data.reader.cells import TimeCell
from raywx.errors import InputError, RaywxWarning
from raywx.inference.inputs import model_times, open_gcm
from raywx.inference.manifest import Manifest
from tests import tiny
from tests.data.reader.series import assert_holds, bounded, config, inputs, save, series
from tests.data.reader.weather import assert_same, read, records, truth, values, weather, write
from tests.tiny import peak_memory

pytestmark = pytest.mark.filterwarnings("error::raywx.errors.RaywxWarning")
NOON = "2001-01-01T12"


def daily(name="tas", units="K", method="time: mean", start=NOON, count=4, **keys):
    return series(name, units, count, "D", start, cell_methods=method, **keys)


def matched(reference, gcm, variables=("tas",), aggregate=True, **keys):
    return match_reference(
        records(reference, variables, **keys)[0], records(gcm, variables)[0], aggregate
    )


@pytest.mark.parametrize(
    ("name", "cell_methods", "held"),
    [
        ("tas", "area: time: mean", "means over 1 day"),
        ("tas", "time: area: mean (comment: time: maximum of sorts)", "means over 1 day"),
        ("tas", "area: mean where land time: maximum", "maxima over 1 day"),
        ("tas", "time: point time:minimum (interval: 1 hour)", "minima over 1 day"),
        ("tas", "area: mean time: point", "snapshots"),
        ("tas", "area: mean", "snapshots"),
        ("tasmax", "", "maxima over 1 day"),
    ],
)
def test_spellings_of_cell_methods(name, cell_methods, held):
    (record,) = records(daily(name, method=cell_methods), [name])
    assert str(record.conventions.cells[name]) == held


@pytest.mark.parametrize(("hour", "method"), [(0, "time: mean"), (12, ""), (24, "time: mean")])
def test_daily_means_whether_stamped_at_the_start_middle_or_end(tmp_path, hour, method):
    first = pd.Timestamp("2001-01-01") + pd.Timedelta(hours=hour)
    gcm = save(bounded(daily(method=method, start=first), hour, 24 - hour), tmp_path / "gcm.nc")
    reference = series("tas", "K", 16)
    result = matched(reference, gcm)
    assert_holds(result, reference.tas.resample(time="D").mean())
    assert result.times.to_xarray()[0] == first


def test_each_variable_gets_its_own_statistic_and_incomplete_days_are_left_out(tmp_path):
    methods = {"tas": "mean", "tasmax": "maximum", "tasmin": "minimum", "psl": "point"}
    gcm = xr.merge(
        [daily(name, method=f"time: {method}") for name, method in methods.items()]
        + [daily("pr", "mm", "time: sum")]
    )
    hourly = series("t2m", "K", 24 * 5, "h", "2000-12-31T20")
    hourly["tp"] = series("tp", "m", 24 * 5, "h", "2000-12-31T20", seed=1).tp
    path = save(hourly.drop_sel(time="2001-01-02T07"), tmp_path / "reference.nc")
    names = dict.fromkeys(methods, "t2m") | {"pr": "tp"}
    result = pickle.loads(pickle.dumps(matched(path, gcm, [*methods, "pr"], names=names)))

    days = ["2001-01-01", "2001-01-03", "2001-01-04"]
    by_day = hourly.t2m.resample(time="D")
    noon = hourly.t2m.shift(time=-12).resample(time="D").first()
    # ERA5 stamps an hour's sum at its end.
    rain = hourly.tp.resample(time="D", closed="right", label="left").sum()
    expected = [f.sel(time=days) for f in (by_day.mean(), by_day.max(), by_day.min(), noon, rain)]
    assert_holds(result, *expected)
    assert_holds(result.select(slice(1, None)), *(field[1:] for field in expected))
    assert result.spans(2) == [(0, 2), (2, 3)]


def test_means_of_vorticity_come_from_the_mean_winds():
    gcm = weather(truth(3), hours=24)
    gcm.vo.attrs["cell_methods"] = gcm.d.attrs["cell_methods"] = "time: mean"
    result = matched(weather(winds=True), gcm, ["vorticity", "divergence"])
    assert_same(values(result), truth().reshape(3, 4, 2, -1).mean(1))


def test_a_reference_of_means_that_are_stamped_at_their_end():
    reference = series("tas", "K", 16, "3h", "2001-01-01T03", cell_methods="time: mean")
    gcm = series("tas", "K", 4, "6h", "2001-01-01T03", cell_methods="time: mean")
    assert_holds(matched(bounded(reference, 3, 0), gcm), reference.tas.coarsen(time=2).mean())


def test_a_maximum_spans_files_on_different_longitude_origins(tmp_path):
    reference = series("tas", "K", 8)
    save(reference.isel(time=slice(2)), tmp_path / "a.nc")
    later = reference.isel(time=slice(2, None), lat=slice(None, None, -1))
    save(later.roll(lon=5, roll_coords=True), tmp_path / "b.nc")
    result = matched(tmp_path / "*.nc", daily(method="time: maximum"))
    assert_holds(result, reference.tas.resample(time="D").max())


def test_without_aggregation_the_reference_is_thinned_as_before_with_a_warning():
    reference = series("tas", "K", 16)
    with pytest.warns(RaywxWarning, match="snapshots, but .* means over 1 day.*aggregate: true"):
        thinned = matched(reference, daily(), aggregate=False)
    assert_holds(thinned, reference.tas[2::4])
    assert thinned.fingerprint == matched(reference, daily(method="time: point")).fingerprint
    others = [matched(reference, daily(method=f"time: {m}")) for m in ("mean", "maximum")]
    assert len({record.fingerprint for record in (thinned, *others)}) == 3


@pytest.mark.parametrize(
    ("reference", "gcm", "told"),
    [
        (daily(), daily(method="time: maximum"), "means over 1 day, but .* maxima over 1 day"),
        (daily(method="time: point"), daily(), "snapshots, but .* means"),
        (series("tas", "K", cell_methods="time: maximum"), daily(), "maxima over 6 hours"),
        (series("tas", "K", cell_methods="time: mean"), series("tas", "K"), "holds snapshots"),
        (
            daily(method="time: point", start="2001-01-01"),
            daily(method="time: point"),
            "snapshots at 00:00, but .* at 12:00",
        ),
    ],
)
def test_what_cannot_be_matched_is_told(reference, gcm, told):
    with pytest.warns(RaywxWarning, match=told):
        matched(reference, gcm)


def test_a_reference_without_one_whole_day_is_refused():
    with pytest.raises(InputError, match="no complete interval of 1 day"):
        matched(series("tas", "K", 8).isel(time=[0, 1, 2, 4, 5, 6]), daily())


def test_files_of_different_statistics_are_told_apart(tmp_path):
    save(daily(), tmp_path / "a.nc")
    save(daily(method="time: maximum", start="2001-01-05T12"), tmp_path / "b.nc")
    with pytest.warns(RaywxWarning, match=r"b\.nc: tas holds maxima .*a\.nc holds means"):
        records(tmp_path / "*.nc", ["tas"])


@pytest.mark.parametrize("method", ["time: mean", ""])
def test_days_stamped_at_midnight_and_noon_in_one_source(tmp_path, method):
    tas, psl = daily(method=method, count=8), daily("psl", "Pa", method, "2001-01-01", 8, seed=1)
    save(tas.isel(time=slice(4)), tmp_path / "a.nc")
    later = tas.isel(time=slice(3, None))
    save(later.assign_coords(time=later.time.dt.floor("D")), tmp_path / "b.nc")
    save(psl, tmp_path / "c.nc")
    (record,) = records(tmp_path / "*.nc", ["tas", "psl"])
    assert_holds(record, tas.tas, psl.psl)
    assert (record.times.to_xarray() == tas.time).all()


def test_a_file_for_each_hour_of_the_day_is_not_daily_data(tmp_path):
    data = series("tas", "K", 8, "12h")
    for first in (0, 1):
        save(data.isel(time=slice(first, None, 2)), tmp_path / f"{first}.nc")
    assert_holds(records(tmp_path / "*.nc", ["tas"])[0], data.tas)


def test_members_and_the_reference_share_the_first_members_hour(tmp_path):
    noon = save(daily(count=200), tmp_path / "noon.nc")
    midnight = save(daily(count=200, start="2001-01-01"), tmp_path / "midnight.nc")
    highest = save(daily(count=200, method="time: maximum"), tmp_path / "highest.nc")
    opened = inputs([noon, midnight], midnight, ["tas"])
    assert {record.times.label(0) for record in opened.records} == {"2001-01-01T12:00"}
    with pytest.warns(RaywxWarning, match="stamped at another hour"):
        opened = inputs([noon, midnight], midnight, ["tas"], aggregate=False)
    assert opened.reference.times.label(0) == "2001-01-01T00:00"
    with pytest.warns(RaywxWarning, match=r"highest\.nc: tas holds maxima .*noon\.nc holds means"):
        inputs([noon, highest], noon, ["tas"])


@pytest.mark.slow
def test_check_says_when_it_takes_a_daily_gcm_for_snapshots(tmp_path):
    gcm = save(daily(method="", count=200), tmp_path / "gcm.nc")
    fine = save(series("tas", "K", 800), tmp_path / "fine.nc")
    assert "tas has no cell_methods" in check(config(gcm, fine, ["tas"]), False)
    assert "tas has no cell_methods" not in check(config(gcm, gcm, ["tas"]), False)


def test_the_bounds_of_a_long_record(tmp_path, monkeypatch):
    monkeypatch.setattr(time_coordinates, "_LONG_AXIS", 10)
    (record,) = records(save(bounded(series("tas", "K", 60), 2, 1), tmp_path / "a.nc"), ["tas"])
    assert record.conventions.cells["tas"] == TimeCell("mean", length=3 * 3600, lead=2 * 3600)


def test_an_input_of_means_for_a_model_of_snapshots_is_told():
    with pytest.warns(RaywxWarning, match="means over 6 hours, but the training GCM holds snap"):
        open_gcm(series("tas", "K", cell_methods="time: mean"), trained_on(series("tas", "K")))


def trained_on(gcm):
    (record,) = records(gcm, ["tas"])
    return Manifest.model_construct(
        variables={"tas": {"units": "K"}},
        coarse_level=2,
        step_seconds=record.times.step,
        gcm=record.conventions,
    )


@pytest.mark.parametrize("count", [1, 4])
def test_an_input_keeps_its_times_while_the_model_sees_the_training_hour(count):
    manifest = trained_on(daily())
    (record,) = open_gcm(daily(start="2050-01-01", count=count), manifest)
    assert record.times.label(0) == "2050-01-01T00:00"
    assert model_times(record, manifest).label(0) == "2050-01-01T12:00"
    with pytest.warns(RaywxWarning, match="minima.*, but the training GCM holds means"):
        open_gcm(daily(method="time: minimum", count=count), manifest)


@pytest.mark.parametrize("mid_month", [True, False])
def test_monthly_means_are_refused_as_such(tmp_path, mid_month):
    edges = pd.date_range("2005-01-01", periods=13, freq="MS")
    stamps = edges[:-1] + np.diff(edges) / 2 * mid_month
    data = series("tas", "K", 12).assign_coords(time=stamps)
    monthly, fine = save(data, tmp_path / "monthly.nc"), save(daily(), tmp_path / "fine.nc")
    for attempt in (
        lambda: init(str(tmp_path / "c.yaml"), [monthly], [fine], ["tas"], None),
        lambda: check(config(monthly, fine, ["tas"]), False),
        lambda: check(config(fine, monthly, ["tas"]), False),
        lambda: open_gcm(data, trained_on(daily())),
        lambda: open_gcm(bounded(daily(count=1), 0, 31 * 24), trained_on(daily())),
    ):
        with pytest.raises(InputError, match="holds monthly means"):
            attempt()


@pytest.mark.parametrize("form", ["dataset", "a.nc", "a.zarr", "no valid time", "step first"])
def test_forecasts_follow_their_valid_time(tmp_path, form):
    data = xr.decode_cf(weather())
    dims = "time", "step", "lat", "lon"
    folded = xr.Dataset(
        {name: (dims, f.values.reshape(4, 3, 13, 24), f.attrs) for name, f in data.items()},
        {"time": data.time.values[::3], "step": pd.to_timedelta([6, 12, 18], unit="h")},
    ).assign_coords(lat=data.lat, lon=data.lon)
    if form != "no valid time":
        folded.coords["valid_time"] = folded.time + folded.step
    if form == "step first":
        folded = folded.transpose("step", "lat", "time", "lon")
    if form.startswith("a."):
        folded = write(folded, tmp_path / form, (3, 2, 13, 24) if "nc" in form else (1, 1, 13, 12))
    (record,) = records(folded)
    assert_same(values(record), truth())
    assert_same(values(record.select(np.array([1, 2, 4, 9]))), truth()[[1, 2, 4, 9]])
    assert record.times.label(0) == "2001-01-01T06:00"


def test_a_forecast_of_one_step_is_at_its_valid_time():
    data = weather().assign_coords(step=((), 24, {"units": "hours"}))
    assert records(data)[0].times.label(0) == "2001-01-02T00:00"
    assert_same(read(data), truth())


@pytest.mark.slow
def test_reducing_does_not_hold_a_whole_interval_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(record_module, "_BATCH_BYTES", 2**15)
    monkeypatch.setattr(streams, "_READ_BYTES", 2**15)
    reference = series("tas", "K", 2 * 1440, "min")
    result = matched(save(reference, tmp_path / "a.nc"), daily())
    assert_holds(result, reference.tas.resample(time="D").mean())
    assert peak_memory(lambda: values(result)) < reference.tas.nbytes / 4


@pytest.mark.slow
def test_a_daily_mean_gcm_is_corrected_to_the_references_daily_means(tmp_path):
    gcm = daily(count=365, mean=280)
    reference = series("tas", "K", 4 * 365, mean=283, seed=1)
    reference["tas"] += 4 * (reference.time.dt.hour == 12) - 4 * (reference.time.dt.hour == 0)
    reference.tas.attrs["units"] = "K"
    save(gcm, tmp_path / "gcm.nc"), save(reference, tmp_path / "reference.nc")
    (tmp_path / "case.yaml").write_text(
        "variables: [tas]\ncoarse_level: 2\nfine_level: 3\ngcm: {train: gcm.nc}\nshards: 1\n"
        "reference: {source: reference.nc, train: [[2001, 2001]]}\noutput: {resolution: 30}\n"
        "step1: {steps: 0}\nstep2: {steps: 0}\n"
    )
    summary = check(tiny.config(tmp_path, tmp_path / "run"), False)
    assert "tas is reduced to the GCM's means over 1 day, from 4 field(s) each" in summary
    model = raywx.load(tiny.run_here(tmp_path, tmp_path / "run", "run"))
    output = model.downscale(gcm, seed=0)
    assert float(output.tas.mean()) == pytest.approx(283, abs=0.1)
    assert (output.time == gcm.time).all()
    assert output.tas.cell_methods == "time: mean"
    midnight = gcm.assign_coords(time=gcm.time.dt.floor("D"))
    same_days = model.downscale(midnight, seed=0)
    assert (same_days.time == midnight.time).all()
    np.testing.assert_array_equal(same_days.tas, output.tas)
