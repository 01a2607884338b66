import shutil
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest
import typer
import xarray as xr
from typer.testing import CliRunner
from zarr.storage import LocalStore

from raywx.catalogue import maxima, tables
from raywx.catalogue import subsample as subsample_module
from raywx.catalogue.reader import open_catalogue
from raywx.catalogue.record import CatalogueRecord, MemberRecord
from raywx.catalogue.subsample import subsample
from raywx.cli.subsample import subsample as command
from raywx.errors import ConfigError, DamageError, RaywxWarning, StorageError
from raywx.store.storage import Location
from raywx.testing.catalogue import write_catalogue


@pytest.fixture(scope="module")
def original(synthetic_catalogue):
    return open_catalogue(synthetic_catalogue)


def assert_whole_years_of(original, sample):
    ids = sample.years.index
    others = [name for name in original.years if name != "weight"]
    pd.testing.assert_frame_equal(sample.years[others], original.years.loc[ids, others])
    events = original.events[original.events["year"].isin(ids)]
    pd.testing.assert_frame_equal(sample.events, events)
    xr.testing.assert_equal(sample.footprints(events.index), original.footprints(events.index))
    xr.testing.assert_equal(sample.annual_maxima, original.annual_maxima.sel(year=ids))


def test_drawn_years_are_whole_and_stand_for_all(synthetic_catalogue, original, tmp_path):
    subsample(synthetic_catalogue, tmp_path / "out", years=100)
    sample = open_catalogue(tmp_path / "out")
    assert_whole_years_of(original, sample)
    years = sample.years
    assert len(years) == 100
    assert years["weight"].sum() == pytest.approx(400)
    assert years["weight"][original.years["worst_severity"].idxmax()] == pytest.approx(1, abs=0.05)
    expected = original.years["total_severity"].sum()
    assert years["weight"] @ years["total_severity"] == pytest.approx(expected, rel=0.03)


@pytest.mark.slow
def test_many_chunks_parts_and_tiles(tmp_path, monkeypatch):
    monkeypatch.setattr(maxima, "_MOST_CHUNK_YEARS", 8)
    monkeypatch.setattr(tables, "PART_VALUES", 100)
    monkeypatch.setattr(subsample_module, "_PLACES", 6)
    write_catalogue(Location.from_path(tmp_path / "all"), 40, events_a_year=2, part_years=3)
    record = subsample(tmp_path / "all", tmp_path / "out", years=21)
    assert len(record.parts) > 1
    assert_whole_years_of(open_catalogue(tmp_path / "all"), open_catalogue(tmp_path / "out"))


@pytest.mark.slow
def test_the_seed_decides_the_draw(synthetic_catalogue, tmp_path):
    drawn = []
    for i, seed in enumerate([1, 1, 2]):
        subsample(synthetic_catalogue, tmp_path / str(i), years=30, seed=seed)
        drawn.append(open_catalogue(tmp_path / str(i)).years.index.tolist())
    assert drawn[0] == drawn[1]
    assert drawn[0] != drawn[2]


def test_the_command_selects_by_a_new_index(synthetic_catalogue, tmp_path):
    (tmp_path / "enso.csv").write_text("year;enso\n1;0,9\n2;-1\n3;1,2\n")
    app = typer.Typer()
    app.command()(command)
    options = ["--indices", tmp_path / "enso.csv", "--where", "enso > 0.5"]
    with pytest.warns(RaywxWarning, match="no row for 394"):
        result = CliRunner().invoke(app, map(str, [synthetic_catalogue, tmp_path / "a", *options]))
    assert "Wrote 4 years" in result.output
    sample = open_catalogue(tmp_path / "a")
    assert sample.years["enso"].to_dict() == {1: 0.9, 2: 0.9, 5: 1.2, 6: 1.2}
    assert sample.years["weight"].tolist() == [1] * 4
    assert CatalogueRecord.read(Location.from_path(tmp_path / "a")).indices == ["nao", "enso"]


@pytest.mark.parametrize("count", [None, 50])
def test_a_share_of_the_weight(synthetic_catalogue, tmp_path, count):
    subsample(synthetic_catalogue, tmp_path / "out", where="nao > 1", share=0.4, years=count)
    years = open_catalogue(tmp_path / "out").years
    assert len(years) == (count or 400)
    np.testing.assert_allclose(years.groupby(years["nao"] > 1)["weight"].sum(), [240, 160])


@pytest.mark.slow
def test_a_subsample_of_a_subsample_on_s3(synthetic_catalogue, original, tmp_path, s3):
    subsample(synthetic_catalogue, tmp_path / "first", years=120)
    record = subsample(tmp_path / "first", f"{s3}/second", years=40)
    sample = open_catalogue(f"{s3}/second")
    assert_whole_years_of(original, sample)
    assert sample.years["weight"].sum() == pytest.approx(400)
    assert record.provenance["subsample"]["previous"]["years"] == 120
    with pytest.raises(StorageError, match="already exists"):
        subsample(synthetic_catalogue, f"{s3}/second", years=5)


def test_limitations_carry_over_and_fields_do_not(synthetic_catalogue, tmp_path):
    root = Location.from_path(shutil.copytree(synthetic_catalogue, tmp_path / "all"))
    before = CatalogueRecord.read(root)
    before.sources[0].failures = ["b.nc is corrupt"]
    before.sources[0].members[0] = MemberRecord(fields=["fields/0.zarr"])
    before.write(root)
    with pytest.warns(RaywxWarning, match="incomplete"):
        record = subsample(root.url, tmp_path / "out", where="year < 3")
    assert record.key != before.key
    assert record.warnings == before.warnings
    with pytest.warns(RaywxWarning, match="incomplete: b.nc is corrupt"):
        sample = open_catalogue(tmp_path / "out")
    with pytest.raises(ConfigError, match="holds no fields"):
        sample.fields()


def test_a_failure_leaves_nothing_in_the_way(synthetic_catalogue, tmp_path):
    root = shutil.copytree(synthetic_catalogue, tmp_path / "all")
    max((root / "footprints").iterdir()).unlink()
    with pytest.raises(DamageError, match="footprints"):
        subsample(root, tmp_path / "out", where="nao > 0")
    assert list((tmp_path / "out").iterdir()) == []


def test_ctrl_c_during_a_zarr_write_leaves_nothing(tmp_path, monkeypatch):
    put, is_written = LocalStore.set, threading.Event()

    async def interrupted(store, key, value):
        if is_chunk := key.startswith("c/"):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.1)
        await put(store, key, value)
        if is_chunk:
            is_written.set()

    write_catalogue(Location.from_path(tmp_path / "all"), 2, spacing=40)
    monkeypatch.setattr(LocalStore, "set", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        subsample(tmp_path / "all", tmp_path / "out", years=1)
    signal.signal(signal.SIGINT, handler)
    assert is_written.wait(10)
    assert list((tmp_path / "out").iterdir()) == []


@pytest.mark.parametrize("name", [".", "notes.txt"])
def test_nothing_is_overwritten(synthetic_catalogue, tmp_path, name):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(StorageError, match="already exists"):
        subsample(synthetic_catalogue, tmp_path / name, years=5)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--years or --where"),
        ({"years": 0}, "at least 1"),
        ({"years": 401}, "only 400 years"),
        ({"years": 5, "seed": -1}, "--seed"),
        ({"share": 0.4}, "needs --where"),
        ({"share": 40, "where": "nao > 0"}, "below 1"),
        ({"share": 0.4, "where": "nao < 99"}, "no year fails"),
    ],
)
def test_wrong_options(synthetic_catalogue, tmp_path, options, message):
    with pytest.raises(ConfigError, match=message):
        subsample(synthetic_catalogue, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
