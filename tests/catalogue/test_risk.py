"""`raywx risk` from end to end. Drawing is slow, so most tests leave the page out."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import raywx
from raywx.catalogue import tables
from raywx.catalogue.maxima import MaximaStore
from raywx.catalogue.record import CatalogueRecord
from raywx.catalogue.risk import output
from raywx.catalogue.store import CatalogueStore
from raywx.catalogue.subsample import subsample
from raywx.cli.risk import risk
from raywx.errors import RaywxError, RaywxWarning
from raywx.store.storage import Location
from raywx.testing.catalogue import write_catalogue

PLACES = "name,lat,lon,value\nLyon,45.8,4.8,300\nMarseille,43.3,5.4,200\nCork,51.9,-8.5,50\n"
CURVE = "intensity,damage_ratio\n20,0\n25,0.2\n30,1\n"


@pytest.fixture
def no_page(monkeypatch):
    monkeypatch.setattr(output, "render", lambda result: "")


def small_catalogue(folder, years=12, **options):
    write_catalogue(Location.from_path(folder), years, **{"spacing": 12, **options})
    return CatalogueStore.open(folder)


def written(path, text):
    path.write_text(text, "utf-8")
    return str(path)


def summary(folder):
    return json.loads((folder / "risk.json").read_text(), parse_constant=pytest.fail)


def page_text(folder):
    return re.sub(r'src="data:[^"]*"', "", (folder / "risk.html").read_text("utf-8"))


@pytest.mark.slow
def test_losses_equal_those_of_a_plain_loop(synthetic_catalogue, tmp_path, no_page):
    out, places, curve = tmp_path / "out", tmp_path / "places.csv", tmp_path / "curve.csv"
    risk(
        str(synthetic_catalogue),
        exposure=written(places, PLACES),
        damage=written(curve, CURVE),
        gust_factor=1.1,
        where="nao > 0",
        out=str(out),
    )
    catalogue = raywx.open_catalogue(synthetic_catalogue)
    years = catalogue.years.query("nao > 0")
    events = catalogue.events[catalogue.events["year"].isin(years.index)].assign(loss=0.0)
    footprints = catalogue.footprints(events.index)
    for place in pd.read_csv(places).itertuples():
        gust = 1.1 * footprints.sel(lat=place.lat, lon=place.lon, method="nearest").fillna(0)
        events["loss"] += place.value * np.interp(gust, [20, 25, 30], [0, 0.2, 1])
    annual = events.groupby("year")["loss"].agg(["max", "sum"]).reindex(years.index, fill_value=0)

    found = pd.read_parquet(out / "event_losses.parquet").set_index("event")
    np.testing.assert_array_equal(found.index, events.index)
    np.testing.assert_allclose(found["loss"], events["loss"], atol=1e-3)
    by_year = pd.read_parquet(out / "year_losses.parquet")
    np.testing.assert_allclose(by_year[["largest_loss", "total_loss"]], annual, atol=1e-3)
    assert summary(out)["aal"] == pytest.approx(annual["sum"].mean())
    assert summary(out)["gust_factor"] == 1.1
    curves = pd.read_csv(out / "exceedance.csv", index_col="return_period")
    expected = np.quantile(annual, [0.9, 0.99], axis=0, method="median_unbiased")
    np.testing.assert_allclose(curves.loc[[10, 100], ["oep", "aep"]], expected, rtol=1e-5)
    assert curves.loc[500:, "oep"].isna().all()

    worst = pd.read_csv(out / "worst_events.csv", index_col="event")
    np.testing.assert_allclose(worst["loss"], events["loss"].nlargest(100), rtol=1e-5)
    np.testing.assert_allclose(worst["peak"], 1.1 * events["peak"][worst.index], rtol=1e-5)
    months = events.groupby("month")["loss"].agg(["size", "sum"]) / len(years)
    season = pd.read_csv(out / "season.csv")
    np.testing.assert_allclose(season[["events_a_year", "aal"]], months, rtol=1e-5)
    large = events[events["loss"] >= annual["max"].median()]
    counts = [years["events"], large["year"].value_counts().reindex(years.index, fill_value=0)]
    dispersion = pd.read_csv(out / "clustering.csv")["dispersion"]
    np.testing.assert_allclose(dispersion, [count.var() / count.mean() for count in counts])

    maxima = catalogue.annual_maxima["wind_speed"].sel(year=years.index)
    level = 1.1 * maxima.quantile(0.9, "year", method="median_unbiased")
    np.testing.assert_allclose(xr.load_dataset(out / "return_levels.nc").level[1], level, 1e-5)
    paris = pd.read_csv(out / "cities.csv").query("city == 'Paris' and return_period == 10")
    assert paris["level"].item() == pytest.approx(level.sel(lat=50, lon=0).item())


@pytest.mark.slow
def test_the_default_loss_is_the_severity(tmp_path, no_page):
    store = small_catalogue(tmp_path / "c", events_a_year=1, part_years=5)
    assert (store.years["events"] == 0).any()
    store.reference_dataset()[["area"]].to_netcdf(tmp_path / "area.nc")
    risk(str(tmp_path / "c"))
    risk(str(tmp_path / "c"), exposure=str(tmp_path / "area.nc"))
    (other,) = (tmp_path / "c").glob("risk-*")
    for folder in (tmp_path / "c" / "risk", other):
        assert summary(folder)["aal"] == pytest.approx(store.years["total_severity"].mean(), 1e-4)


def test_weighted_years_with_gaps_in_their_ids(tmp_path, no_page):
    store = small_catalogue(tmp_path / "c")
    years = store.years.assign(weight=np.arange(1.0, 13)).set_axis(store.years.index * 7)
    tables.write_years(store.root, years)
    for part, events in zip(store.record.parts, store.parts(), strict=True):
        events.table["year"] *= 7
        tables.write_part(store.root, part.name, events)
    store.record.provenance["subsample"] = {"description": "A subsample.", "represented_years": 78}
    store.record.write(store.root)
    risk(str(tmp_path / "c"))
    found = summary(tmp_path / "c" / "risk")
    assert found["aal"] == pytest.approx(np.average(years["total_severity"], 0, years["weight"]))
    assert found["aal_low"] < found["aal"] < found["aal_high"]
    assert found["longest_period"] == 78
    assert "A subsample" in found["notes"]


@pytest.mark.slow
def test_reweighting_supports_no_longer_return_period(tmp_path, no_page):
    small_catalogue(tmp_path / "c", spacing=40)
    subsample(tmp_path / "c", tmp_path / "tilted", where="year = 1", share=0.95)
    risk(str(tmp_path / "tilted"))
    found = summary(tmp_path / "tilted/risk")
    assert found["longest_period"] == 12
    assert [row["return_period"] for row in found["exceedance"] if row["aep"] is not None] == [
        2,
        5,
        10,
    ]
    with pytest.warns(RaywxWarning, match="12 years are too few"):
        assert raywx.open_catalogue(tmp_path / "tilted").return_levels([100]).level.isnull().all()


def test_dropped_events_are_among_the_notes(tmp_path, no_page):
    store = small_catalogue(tmp_path / "c", 2, spacing=40)
    store.definition.min_severity = 50
    store.record.write(store.root)
    risk(store.root.url)
    assert "severity under 50 km² were not kept" in " ".join(summary(tmp_path / "c/risk")["notes"])


def mirrored(store, folder):
    """The same catalogue with every value negated, as low extremes."""
    shutil.copytree(store.root.url, folder)
    root, reference = Location.from_path(folder), store.reference
    record = CatalogueRecord.read(root)
    record.definition.extreme = "low"
    record.write(root)
    for part, events in zip(record.parts, store.parts(), strict=True):
        tables.write_part(root, part.name, replace(events, value=-events.value))
    MaximaStore.in_catalogue(root, record).write(0, -store.maxima.read((slice(None),)))
    negated = {name: -getattr(reference, name) for name in ("threshold", "annual_maxima")}
    replace(reference, **negated).write(root, record)
    return str(folder)


@pytest.mark.slow
@pytest.mark.parametrize("curves", [(None, None), (CURVE, re.sub(r"\n(?=\d)", "\n-", CURVE))])
def test_low_extremes_mirror_high_ones(tmp_path, no_page, curves):
    store, found = small_catalogue(tmp_path / "high"), []
    places = written(tmp_path / "places.csv", PLACES)
    for path, curve in zip(
        (store.root.url, mirrored(store, tmp_path / "low")), curves, strict=True
    ):
        damage = curve and written(tmp_path / "curve.csv", curve)
        risk(path, exposure=places, damage=damage, out=str(tmp_path / "out"), periods="2,10")
        found.append([pd.read_csv(tmp_path / "out" / name) for name in ("aal.csv", "cities.csv")])
    (high, high_levels), (low, low_levels) = found
    assert high["aal"].item() > 0
    pd.testing.assert_frame_equal(high, low)
    ends = ["level", "low", "high"]
    np.testing.assert_allclose(high_levels[ends], -low_levels[["level", "high", "low"]])


@pytest.mark.slow
def test_the_page_holds_everything_and_users_text_stays_text(tmp_path):
    store, out = small_catalogue(tmp_path / "c", 30), tmp_path / "out"
    tables.write_years(store.root, store.years.assign(beyond_training=[1, 1] + [0] * 28))
    store.record.sources[0].failures = ["<i>bad</i>.nc is corrupt"]
    store.record.write(store.root)
    places = "name,lat,lon,value (<u>)\n=<script>,59,-15,1\n@far,0,0,1"
    with pytest.warns(RaywxWarning):
        risk(store.root.url, written(tmp_path / "a<b>.csv", places), "year < 99", str(out))
    page = page_text(out)
    for phrase in [
        "incomplete: &lt;i&gt;bad",
        "synthetic",
        "beyond the training range in 2 of the 30 years",
        "in which year &lt; 99",
        "for return periods of 50 years or more",
        "leave out the bias of the model",
        "not calibrated money",
        "1 of 2 places",
        'alt="=&lt;script&gt;"',
        *(f'alt="{title}' for title in ("OEP", "AEP", "Once in 10", "Paris", "Event ", "Large")),
    ]:
        assert phrase in page
    assert not re.search(r"<script|<i>|<u>|a<b>|https?:|\bnan\b", page)
    assert "'=<script>" in pd.read_csv(out / "cities.csv")["city"].tolist()
    assert pd.read_csv(out / "places_outside.csv")["name"].tolist() == ["'@far"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"years": 1}, "no intervals"),
        ({"years": 2, "events_a_year": 0}, "No event does any damage"),
        ({"years": 2, "spacing": 40}, "return periods of 5 years"),
    ],
)
def test_the_smallest_catalogues(tmp_path, options, note):
    store = small_catalogue(tmp_path / "c", **options)
    risk(store.root.url)
    assert summary(tmp_path / "c/risk")["aal"] == pytest.approx(
        store.years["total_severity"].mean()
    )
    assert note in page_text(tmp_path / "c/risk")
    assert not re.search(r"\b(nan|None)\b", page_text(tmp_path / "c/risk"))


@pytest.mark.slow
def test_a_global_catalogue_on_s3(tmp_path, s3, no_page):
    record = small_catalogue(tmp_path / "c", 4).record
    record.lat, record.lon = [-90, 0, 90], [0, 120, 240]
    root = Location.from_path(s3) / "c"
    record.write(Location.from_path(tmp_path / "c"))
    for name in Location.from_path(tmp_path / "c").files():
        (root / name).write((tmp_path / "c" / name).read_bytes())
    (root.parent / "places.csv").write(b"lat,lon,value\n-89,-1,1\n1,-110,2")
    risk(root.url, exposure=f"{s3}/places.csv", out=f"{s3}/out")
    risk(str(tmp_path / "c"), exposure=f"{s3}/places.csv", out=str(tmp_path / "out"))
    out = root.parent / "out"
    assert out.names() == sorted(file.name for file in (tmp_path / "out").iterdir())
    assert (out / "risk.json").read_record("risk")["aal"] == summary(tmp_path / "out")["aal"]
    assert (out / "risk.json").read_record("risk")["exposure"]["value"] == 3


@pytest.mark.slow
def test_only_an_earlier_output_is_overwritten(tmp_path, no_page):
    store, out = small_catalogue(tmp_path / "c", 2), tmp_path / "out"
    (tmp_path / "mine").mkdir()
    written(tmp_path / "mine" / "risk.json", "{}")
    for taken in (tmp_path / "c", tmp_path / "mine", tmp_path / "mine" / "risk.json"):
        with pytest.raises(RaywxError, match="not an output of `raywx risk`"):
            risk(store.root.url, out=str(taken))
    assert (tmp_path / "mine" / "risk.json").read_text() == "{}"

    with pytest.warns(RaywxWarning):
        risk(store.root.url, written(tmp_path / "p.csv", PLACES + "Far,0,0,1"), out=str(out))
    written(out / "notes.txt", "mine")
    risk(store.root.url, out=str(out))
    assert not (out / "places_outside.csv").exists()
    assert (out / "notes.txt").read_text() == "mine"

    before = {file: file.read_bytes() for file in out.iterdir()}
    shutil.rmtree(tmp_path / "c" / "footprints")
    for folder in (out, tmp_path / "new"):
        with pytest.raises(RaywxError, match="damaged"):
            risk(store.root.url, out=str(folder))
    assert {file: file.read_bytes() for file in out.iterdir()} == before
    assert not list((tmp_path / "new").iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "nao > 99"}, "nao"),
        ({"periods": "1,10"}, "above 1"),
        ({"periods": "ten"}, "--periods"),
        ({"gust_factor": float("nan")}, "--gust-factor"),
        ({"exposure": ""}, "--exposure is empty"),
        ({"exposure": "absent.csv"}, "does not exist"),
        ({"damage": "curve.csv", "damage_coefficient": 2}, "drop it"),
    ],
)
def test_a_bad_option_writes_nothing(synthetic_catalogue, tmp_path, options, message):
    with pytest.raises(RaywxError, match=message):
        risk(str(synthetic_catalogue), out=str(tmp_path / "out"), **options)
    assert not (tmp_path / "out").exists()
