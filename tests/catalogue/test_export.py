"""The losses in each export are recomputed from its files, and compared with the catalogue's."""

import datetime
import json
import os
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import typer
from scipy.sparse import csr_matrix
from typer.testing import CliRunner

from raywx.catalogue import tables
from raywx.catalogue.export import oasis
from raywx.catalogue.export.writer import export
from raywx.catalogue.reader import open_catalogue
from raywx.catalogue.store import CatalogueStore
from raywx.cli.export import export as command
from raywx.errors import ConfigError, RaywxWarning
from raywx.store.storage import Location
from raywx.testing.catalogue import write_catalogue

pytestmark = pytest.mark.filterwarnings("ignore:.*index passes 1")
PLACES = pd.DataFrame({"lat": [50.0, 40, 55], "lon": [0.0, -5, 10], "value": [5e6, 3e6, 1e6]})
POINTS = [3 * 8 + 3, 1 * 8 + 2, 4 * 8 + 5]
OPTIONS = [{}, {"gust_factor": 1.5, "where": "nao > 0"}, {"intensity": "excess"}]


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    """Unequal weights, quiet years, years around 9999, and one event on 30 February."""
    root = Location.from_path(tmp_path_factory.mktemp("export") / "catalogue")
    write_catalogue(root, 120, events_a_year=2, part_years=50)
    store = CatalogueStore.open(root.url)
    years = store.years.assign(
        weight=np.arange(120) % 7 + 0.5, calendar_year=np.arange(9950, 10070)
    )
    assert (years["events"] == 0).any()
    tables.write_years(root, years)
    events = next(store.parts())
    events.table.loc[0, ["month", "day"]] = 2, 30
    tables.write_part(root, store.record.parts[0].name, events)
    return root.url


def true_losses(path, where=None, **_):
    """Each event's loss and yearly frequency, by its id."""
    opened = open_catalogue(path)
    years = opened.years.query(where or "weight > 0")
    events = opened.events[opened.events["year"].isin(years.index)]
    values = opened.footprints(events.index).values.reshape(len(events), -1)[:, POINTS]
    reference = CatalogueStore.open(path).reference
    excess = np.abs(values - reference.threshold[POINTS]) / reference.scale[POINTS]
    frequency = years["weight"][events["year"]].to_numpy() / years["weight"].sum()
    loss = np.nan_to_num(excess**3) @ PLACES["value"].to_numpy()
    return pd.DataFrame({"loss": loss, "frequency": frequency}, events.index)


def assert_same_losses(ids, loss, frequency, truth, rel):
    np.testing.assert_array_equal(ids, truth.index)
    np.testing.assert_allclose(frequency, truth["frequency"])
    np.testing.assert_allclose(loss, truth["loss"], atol=0.02 * truth["loss"].max())
    assert loss @ frequency == pytest.approx(truth["loss"] @ truth["frequency"], rel=rel)


def climada_losses(folder):
    with h5py.File(folder / "hazard.hdf5") as file:
        group = file["intensity"]
        arrays = tuple(group[name][:] for name in ("data", "indices", "indptr"))
        intensity = csr_matrix(arrays, group.attrs["shape"]).toarray()
        ids, frequency = file["event_id"][:], file["frequency"][:]
    functions = pd.read_csv(folder / "impact_functions.csv", index_col="impact_fun_id")
    numbers, loss = pd.read_csv(folder / "centroids.csv")["impact_fun_id"], 0
    for point, value in zip(POINTS, PLACES["value"], strict=True):
        curve = functions.loc[numbers[point]]
        loss += value * np.interp(intensity[:, point], curve["intensity"], curve["mdd"])
    return ids, loss, frequency


def oasis_losses(folder):
    def read(name):
        return pd.read_csv(folder / f"{name}.csv")

    curves = read("vulnerability")
    ratios = read("damage_bin_dict").set_index("bin_index")["interpolation"]
    curves["ratio"] = curves.pop("probability") * curves["damage_bin_id"].map(ratios)
    items = read("areaperil_dict").merge(PLACES)
    rows = read("footprint").merge(items).merge(curves)
    loss = (rows["value"] * rows["ratio"]).groupby(rows["event_id"]).sum()
    events = read("event_map").merge(read("occurrence")).merge(read("periods"), how="left")
    multiplier = json.loads((folder / "export.json").read_text())["loss_multiplier"]
    loss = multiplier * loss.reindex(events["event_id"], fill_value=0).to_numpy()
    return events["event"], loss, events["weighting"]


def csv_losses(folder):
    items = pd.read_csv(folder / "points.csv").merge(PLACES)
    rows = pd.read_csv(folder / "footprints.csv").merge(items)
    loss = rows["value"] * ((rows["intensity"] - rows["threshold"]).abs() / rows["scale"]) ** 3
    events = pd.read_csv(folder / "events.csv")
    loss = loss.groupby(rows["event"]).sum().reindex(events["event"], fill_value=0)
    return events["event"], loss.to_numpy(), events["frequency"]


LOSSES = {
    "climada": (climada_losses, 0.002),
    "oasis": (oasis_losses, 0.01),
    "csv": (csv_losses, 1e-5),
}


@pytest.mark.parametrize("options", OPTIONS, ids=["plain", "gusts", "excess"])
@pytest.mark.parametrize("format", LOSSES)
def test_losses_from_the_files(catalogue, tmp_path, format, options):
    record = export(catalogue, tmp_path, format, **options)
    recompute, tolerance = LOSSES[format]
    assert_same_losses(*recompute(tmp_path), true_losses(catalogue, **options), tolerance)
    assert record["gust_factor"] == options.get("gust_factor")
    assert "synthetic" in record["warnings"][0]


@pytest.mark.slow
def test_low_extremes(catalogue, tmp_path):
    store = CatalogueStore.open(shutil.copytree(catalogue, tmp_path / "cold"))
    for part, events in zip(store.record.parts, store.parts(), strict=True):
        tables.write_part(store.root, part.name, replace(events, value=280 - events.value))
    store.definition.extreme, store.definition.units = "low", "K"
    store.record.write(store.root)
    cold = replace(store.reference, threshold=280 - store.reference.threshold)
    cold.write(store.root, store.record)

    export(store.root.url, tmp_path / "oasis", "oasis")
    assert_same_losses(*oasis_losses(tmp_path / "oasis"), true_losses(catalogue), 0.01)
    assert pd.read_csv(tmp_path / "oasis/intensity_bin_dict.csv").eval("bin_from < bin_to").all()
    with pytest.warns(RaywxWarning, match="the intensity is the excess"):
        export(store.root.url, tmp_path / "climada", "climada")
    assert_same_losses(*climada_losses(tmp_path / "climada"), true_losses(catalogue), 0.002)
    with pytest.raises(ConfigError, match="use --intensity excess"):
        export(store.root.url, tmp_path / "refused", "climada", intensity="value")


@pytest.mark.parametrize("shift", [360, -360])
def test_longitudes_run_from_minus_180_to_180(catalogue, tmp_path, shift):
    store = CatalogueStore.open(shutil.copytree(catalogue, tmp_path / "turned"))
    lon, peaks = store.record.lon, store.event_table()["lon"]
    for part, events in zip(store.record.parts, store.parts(), strict=True):
        events.table["lon"] += shift
        tables.write_part(store.root, part.name, events)
    store.record.lon = [value + shift for value in lon]
    store.record.write(store.root)
    export(store.root.url, tmp_path / "out", "csv")
    assert pd.read_csv(tmp_path / "out/points.csv")["lon"].unique().tolist() == lon
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "out/events.csv")["lon"], peaks)


def test_climada_dates_are_valid(catalogue, tmp_path):
    export(catalogue, tmp_path, "climada")
    with h5py.File(tmp_path / "hazard.hdf5") as file:
        dates = [datetime.date.fromordinal(day) for day in file["date"][:]]
        places = np.column_stack([file["centroids/lat"], file["centroids/lon"]])
    np.testing.assert_array_equal(places[POINTS], PLACES[["lat", "lon"]])
    events = open_catalogue(catalogue).events
    years = [year if year <= 9999 else year - 9600 for year in events["year"] + 9949]
    days = [28, *events["day"][1:]]
    assert dates == list(map(datetime.date, years, events["month"], days))


def test_oasis_ids_have_no_holes_and_binaries_match(catalogue, tmp_path):
    record = export(catalogue, tmp_path, "oasis", where="nao > 0")
    headers = {
        "footprint": [record["intensity_bins"], 0],
        "occurrence": [1, record["years"]],
        "vulnerability": [record["damage_bins"]],
    }
    text = {}
    for name in set(oasis.RECORDS) - {"index"}:
        content, header = (tmp_path / f"{name}.bin").read_bytes(), headers.get(name, [])
        assert np.frombuffer(content, "<i4", len(header)).tolist() == header
        binary = np.frombuffer(content, oasis.RECORDS[name], offset=4 * len(header))
        text[name] = pd.read_csv(tmp_path / f"{name}.csv")
        for column in set(binary.dtype.names) - {"occ_date_id"}:
            np.testing.assert_allclose(binary[column], text[name][column], rtol=1e-6)
    assert text["events"]["event_id"].tolist() == list(range(1, record["events"] + 1))
    assert text["periods"]["period_no"].tolist() == list(range(1, record["years"] + 1))
    assert text["periods"]["weighting"].sum() == pytest.approx(1)
    assert text["footprint"]["intensity_bin_id"].between(1, record["intensity_bins"]).all()
    index = np.fromfile(tmp_path / "footprint.idx", oasis.RECORDS["index"])
    sizes = 12 * text["footprint"].groupby("event_id").size()
    assert index.tolist() == list(zip(sizes.index, 8 + sizes.cumsum() - sizes, sizes, strict=True))


@pytest.mark.parametrize("limit", ["_MOST_EVENTS", "_MOST_PERIODS"])
def test_what_overflows_oasis_is_refused(catalogue, tmp_path, monkeypatch, limit):
    monkeypatch.setattr(oasis, limit, 100)
    with pytest.raises(ConfigError, match=r"32-bit.*raywx subsample"):
        export(catalogue, tmp_path, "oasis")
    assert list(tmp_path.iterdir()) == []


def test_too_many_oasis_curves_are_left_out(catalogue, tmp_path, monkeypatch):
    monkeypatch.setattr(oasis, "_MOST_CURVE_BINS", 100)
    with pytest.warns(RaywxWarning, match="no default vulnerability"):
        export(catalogue, tmp_path, "oasis")
    assert not (tmp_path / "vulnerability.bin").exists()


def test_the_command_converts_all_winds(catalogue, tmp_path):
    app = typer.Typer()
    app.command()(command)
    options = ["--format", "CSV", "--gust-factor", "1.5", "--where", "year in (3, 90)"]
    assert "Wrote 2 years" in CliRunner().invoke(app, [catalogue, str(tmp_path), *options]).output
    maxima = open_catalogue(catalogue).annual_maxima["wind_speed"].sel(year=[3, 90])
    written = pd.read_csv(tmp_path / "annual_maxima.csv")
    assert written["year"].tolist() == [3] * 48 + [90] * 48
    np.testing.assert_allclose(written["intensity"], 1.5 * maxima.values.ravel(), rtol=1e-6)
    peaks = open_catalogue(catalogue).events.query("year in (3, 90)")["peak"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "events.csv")["peak"], 1.5 * peaks, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gust_factor": 0}, "above 0"),
        ({"gust_factor": 1.5, "intensity": "excess"}, "does not change the excess"),
        ({"where": "events = 0"}, "have no event"),
    ],
)
def test_wrong_options(catalogue, tmp_path, options, message):
    with pytest.raises(ConfigError, match=message):
        export(catalogue, tmp_path, "climada", **options)


@pytest.mark.slow
@pytest.mark.parametrize("format", ["climada", "oasis"])
def test_s3_gets_the_same_files(catalogue, tmp_path, s3, format):
    export(catalogue, tmp_path, format)
    export(catalogue, f"{s3}/out", format)
    remote = Location.from_path(f"{s3}/out")
    assert remote.names() == sorted(os.listdir(tmp_path))
    for name in remote.names():
        assert (remote / name).read() == (tmp_path / name).read_bytes(), name


@pytest.mark.slow
@pytest.mark.parametrize("client", ["climada", "oasis"])
def test_the_real_client_finds_the_same_average_annual_loss(catalogue, tmp_path, client):
    variable = f"RAYWX_{client.upper()}_PYTHON"
    if not os.environ.get(variable):
        pytest.skip(f"{variable} is not set; see benchmarks/clients/README.md")
    export(catalogue, tmp_path / "export", client, gust_factor=1.5)
    PLACES.to_csv(tmp_path / "exposure.csv", index=False)
    script = Path(__file__).parents[2] / "benchmarks" / "clients" / f"{client}_loss.py"
    finished = subprocess.run(
        [os.environ[variable], script, tmp_path / "export", tmp_path / "exposure.csv"],
        # CLIMADA copies its sample data into the home folder.
        env={"PATH": os.environ["PATH"], "HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    truth, result = true_losses(catalogue), json.loads(finished.stdout.splitlines()[-1])
    assert result["aal"] == pytest.approx(truth["loss"] @ truth["frequency"], rel=0.01)
