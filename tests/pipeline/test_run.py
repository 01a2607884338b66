import json
import os
import shutil

import numpy as np
import pytest
import xarray as xr

import raywx
from raywx.cli.status import status
from raywx.config.loading import dump_config, load_config, with_values
from raywx.errors import StorageError
from raywx.pipeline import generate, prepare
from raywx.pipeline.plan import Plan
from raywx.sphere import harmonics
from raywx.sphere.grids import Grid
from raywx.store.history import Checkpoints
from raywx.store.storage import Location
from raywx.training.coordinator import Coordinator
from tests import tiny
from tests.sphere.winds import analyze_winds
from tests.tiny import assert_same_fields, opened, run_here, weather

pytestmark = pytest.mark.slow

QUICK = ("fine_level=4", "step1.steps=0", "step2.steps=0")


class Interrupted(Exception):
    pass


def counted(monkeypatch, owner, name, stop_at=None):
    """Count a function's calls, and interrupt the run at one of them."""
    calls, function = [], getattr(owner, name)

    def wrapper(*arguments, **options):
        calls.append(arguments)
        if len(calls) == stop_at:
            raise Interrupted
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, wrapper)
    return calls


def test_the_same_command_again_does_nothing(data, copied, monkeypatch):
    monkeypatch.setattr(
        tiny.PoolHere, "map", lambda self, title, function, items: pytest.fail(title)
    )
    before = {
        p: p.stat().st_mtime_ns
        for p in copied.rglob("*")
        if "output" in p.parts or p.name == "report.html"
    }
    run_here(data, copied, "run", "shards=2", "resources.block_mb=1")
    assert {path: path.stat().st_mtime_ns for path in before} == before
    assert load_config(str(copied / "config.yaml")).shards == 2


def test_a_changed_config_keeps_the_earlier_results_and_what_it_does_not_touch(
    data, copied, finished
):
    (copied / "config.yaml").write_text("edited by the user")
    run_here(data, copied, "generate", "step2.steps=0")
    earlier = copied / "previous/1"
    assert load_config(str(earlier / "config.yaml")).step2.steps == 4
    assert sorted(os.listdir(earlier)) == [
        "config.yaml",
        "model.json",
        "output",
        "report.html",
        "scores.json",
    ]
    assert os.listdir(earlier / "output") == ["full.zarr"]
    assert not (copied / "scores.json").exists()
    assert (len(os.listdir(copied / "step1")), len(os.listdir(copied / "step2"))) == (1, 2)
    old = opened(finished / "output/full.zarr")
    assert old.identical(opened(earlier / "output/full.zarr"))
    assert not old.equals(opened(copied / "output/full.zarr"))
    assert_same_fields(old, raywx.load(earlier).downscale(weather(data)))


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_runs_own_config_and_spelled_out_defaults_change_no_key(data, tmp_path, preset):
    config = tiny.config(data, "run", f"preset={preset}")
    (tmp_path / "config.yaml").write_text(dump_config(config))
    spelled = with_values(config, {"step1.trend_days": 180.0, "evaluate.memory_gb": 4})
    for same in (load_config(str(tmp_path / "config.yaml")), spelled):
        assert Plan.from_config(same).keys == Plan.from_config(config).keys


def test_a_changed_input_is_noticed(data, tmp_path):
    source = tmp_path / "test.nc"
    outputs = []
    for scale in (1, 1.5):
        (weather(data).isel(time=slice(100)) * scale).drop_encoding().to_netcdf(source)
        run_here(
            data,
            tmp_path / "run",
            "generate",
            *QUICK,
            f"gcm.test=[{source}]",
            "gcm.test.units={vorticity: 1/s, divergence: 1/s}",
        )
        outputs.append(float(opened(tmp_path / "run/output/debiased.zarr").divergence.std()))
    assert outputs[1] == pytest.approx(1.5 * outputs[0], rel=0.1)


def test_an_interrupted_move_is_finished(data, copied, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        counted(patch, Location, "move", stop_at=2)
        run_here(data, copied, "prepare", "seed=1")
    run_here(data, copied, "generate")
    assert len(os.listdir(copied / "previous/1")) == 5
    assert (copied / "output/debiased.zarr/zarr.json").exists()


def test_prepare_writes_two_objects_for_a_short_input(data, tmp_path, monkeypatch):
    writes = counted(monkeypatch, Location, "write")
    run_here(data, tmp_path / "run", "prepare")
    objects = [file for file in tmp_path.glob("run/prepared/**/*") if file.is_file()]
    assert len(objects) == 2 * 4
    assert sum("/prepared/" in call[0].url for call in writes) == len(objects)


@pytest.mark.parametrize(("module", "folder"), [(prepare, "prepared"), (generate, "output")])
def test_prepare_and_generate_resume_where_they_stopped(
    data, copied, finished, monkeypatch, module, folder
):
    for name in {folder, "output"}:
        shutil.rmtree(copied / name)
    calls = counted(
        monkeypatch, module, "prepare_part" if module is prepare else "_write", stop_at=2
    )
    with pytest.raises(Interrupted):
        run_here(data, copied, "generate")
    assert len(list((copied / folder).glob("*/zarr.json"))) == (1 if module is prepare else 0)
    run_here(data, copied, "generate")
    assert len(calls) == 1 + (4 if module is prepare else 2)
    assert opened(copied / "output/full.zarr").identical(opened(finished / "output/full.zarr"))


@pytest.mark.parametrize("shared", ["true", "false"])
def test_training_resumes_on_other_shards_and_past_a_damaged_checkpoint(
    data, tmp_path, monkeypatch, shared
):
    options = (
        "fine_level=3",
        f"step1.share_weights={shared}",
        "step1.batch_steps=512",
        "resources.checkpoint_seconds=0",
    )
    run_here(data, tmp_path / "calm", "step1", *options)
    calls = counted(monkeypatch, Coordinator, "update", stop_at=6)
    with pytest.raises(Interrupted):
        run_here(data, tmp_path / "run", "step1", *options, "shards=2")
    assert "at step 4 (checkpoint at 5)" in status(str(tmp_path / "run"))
    newest = Checkpoints(Location.from_path(next((tmp_path / "run/step1").iterdir()))).complete()[0]
    (newest / "shard-0000.safetensors").write(b"half")
    run_here(data, tmp_path / "run", "step1", *options, "shards=3")
    assert [step for _, step in calls[6:]] == [4, 5, 6, 7]
    tiny.assert_same_training(tmp_path / "calm", tmp_path / "run")
    with pytest.raises(StorageError, match="Step 2 is not trained"):
        raywx.load(tmp_path / "run").downscale(weather(data))


def test_records_too_long_to_hold_are_scored_in_part_and_the_report_says_so(data, copied, finished):
    run_here(data, copied, "evaluate", "evaluate.memory_gb=0.003")
    assert "Only the first 1198 times" in (copied / "report.html").read_text()
    part, whole = (
        json.loads((run / "scores.json").read_text())["step2_alone"]["rows"]
        for run in (copied, finished)
    )
    assert part["mean"]["rmse"]["value"] == pytest.approx(whole["mean"]["rmse"]["value"], rel=0.15)
    part, whole = (
        json.loads((run / "scores.json").read_text())["storms"]["variables"]["vorticity"]["rows"]
        for run in (copied, finished)
    )
    # The storm scores read all the times. Only their thresholds come from fewer.
    assert part["raywx"]["years"] == whole["raywx"]["years"] == 1
    np.testing.assert_allclose(
        *(np.array(rows["raywx"]["composite"], float) for rows in (part, whole)), atol=2e-3
    )


def test_a_lost_chunk_of_an_output_is_not_scored(data, copied):
    (copied / "scores.json").unlink()
    (copied / "output/full.zarr/vorticity/c/0/1/0/0").unlink()
    with pytest.raises(StorageError, match=r"full\.zarr/vorticity: a chunk is missing"):
        run_here(data, copied, "evaluate")


def test_realisations_members_of_other_years_and_chunks(data, copied, finished, tmp_path):
    later = weather(data).isel(time=slice(100)).drop_encoding()
    later.assign_coords(time=later.time + np.timedelta64(400, "D")).to_netcdf(tmp_path / "later.nc")
    tests = f"gcm.test=[{data}/gcm-2.zarr, {tmp_path}/later.nc]"
    run_here(data, copied, "generate", tests, "output.realisations=2", "output.chunk_steps=500")
    full = opened(copied / "output/full.zarr")
    assert (full.gcm_member.values.tolist(), full.seed.values.tolist()) == (
        [0, 0, 1, 1],
        [0, 1, 0, 1],
    )
    assert full.vorticity.notnull().all(("lat", "lon")).sum("time").values.tolist() == [
        1460,
        1460,
        100,
        100,
    ]
    assert_same_fields(
        opened(finished / "output/full.zarr"), full.isel(member=[0], time=slice(1460))
    )
    assert_same_fields(
        raywx.load(copied).downscale(weather(data), seed=1), full.isel(member=[1], time=slice(1460))
    )


def test_winds_over_the_globe_have_the_vorticity_that_is_written(data, tmp_path):
    options = (
        "region=null",
        "output.winds=true",
        "output.calibrate=false",
        "gcm.test.period=[2001-01-01, 2001-01-09]",
    )
    full = opened(
        run_here(data, tmp_path / "run", "generate", *QUICK, *options) / "output/full.zarr"
    ).isel(member=0)
    grid = Grid.recognise(full.lat.values, full.lon.values)
    found, _ = analyze_winds(full.u.values, full.v.values, grid, 16)
    expected = harmonics.analyze(full.vorticity.values, grid, 16)
    assert np.linalg.norm((found - expected)[:, 1:]) < 1e-4 * np.linalg.norm(expected)
    np.testing.assert_allclose(full.wind_speed, np.hypot(full.u, full.v), rtol=1e-6)


def test_any_scalar_with_a_gappy_one_season_reference_in_another_calendar(data, tmp_path):
    def temperature(name, units, offset):
        field = weather(data, name).vorticity.drop_encoding() * 1e5 + offset
        return field.assign_attrs(units=units).to_dataset(name="tas")

    temperature("gcm-1", "degC", 10).convert_calendar("noleap").to_netcdf(tmp_path / "gcm.nc")
    temperature("reference", "K", 288).isel(time=np.delete(np.arange(360), [90, 200])).to_netcdf(
        tmp_path / "truth.nc"
    )
    sources = (
        f"gcm.train=[{tmp_path}/gcm.nc]",
        "gcm.test=[]",
        f"reference.source={tmp_path}/truth.nc",
        "reference.test=[]",
    )
    run_here(data, tmp_path / "run", "run", "variables=[tas]", "fine_level=4", *sources)
    with pytest.warns(raywx.RaywxWarning, match="outside the seasons"):
        output = raywx.load(tmp_path / "run").downscale(temperature("gcm-2", "degC", 10))
    with xr.open_dataset(tmp_path / "truth.nc") as truth:
        expected = float(truth.tas.sel(lat=slice(60, 30), lon=slice(0, 30)).mean())
    assert output.tas.attrs["units"] == "K"
    assert float(output.tas.sel(lon=slice(0, 30)).mean()) == pytest.approx(expected, abs=0.5)


def test_a_gcm_of_one_season_meets_the_reference_in_that_season(data):
    inputs = Plan.from_config(
        tiny.config(data, "run", "gcm.train.period=[2001-06-02, 2001-08-30]")
    ).inputs
    assert set(inputs.reference.times.month()) == {6, 7, 8}


def test_the_paper_preset_has_no_linear_correction_no_noise_and_no_calibration(data, tmp_path):
    options = ("preset=paper", "fine_level=4", "step1.steps=0", "step2.steps=2", "step2.halo=1")
    model, gcm = (
        raywx.load(run_here(data, tmp_path / "run", "step2", *options)),
        weather(data).isel(time=slice(64)),
    )
    assert model.downscale(gcm, seed=1).vorticity.variable.equals(
        model.downscale(gcm, seed=2).vorticity.variable
    )
    debiased, frame = model.debias(gcm), raywx.WaveletFrame(3)
    raw = frame.synthesize(
        frame.analyze(gcm.vorticity, gcm.lat, gcm.lon), debiased.lat, debiased.lon
    )
    np.testing.assert_allclose(debiased.vorticity[0], raw, atol=1e-4 * raw.std())
    assert not list((tmp_path / "run").rglob("ridge.*"))


def test_parallel_mode_gives_fine_scales_of_the_same_size(data, copied, finished):
    run_here(data, copied, "generate", "step2.mode=parallel", "step2.loss=output_weighted")
    ours, theirs = (
        opened(run / "output/full.zarr") - opened(run / "output/debiased.zarr")
        for run in (copied, finished)
    )
    assert not ours.equals(theirs)
    assert float(ours.vorticity.std()) == pytest.approx(float(theirs.vorticity.std()), rel=0.1)


def test_test_data_reaches_no_model(data, finished, tmp_path):
    run_here(data, tmp_path / "run", "step2", "gcm.test=[]", "reference.test=[]")
    files = sorted(finished.rglob("*.safetensors"))
    assert len(files) > 8
    for file in files:
        ours, theirs = (
            Location.from_path(f).read_arrays()
            for f in (tmp_path / "run" / file.relative_to(finished), file)
        )
        assert all(np.array_equal(ours[name], theirs[name]) for name in theirs)


@pytest.mark.parametrize("name", ["run.json", "model.json"])
def test_a_newer_format_is_refused(data, copied, name):
    (copied / name).write_text(json.dumps(json.loads((copied / name).read_text()) | {"format": 99}))
    with pytest.raises(StorageError, match=rf"{name}: has \w+ format 99, newer .* upgrade raywx"):
        raywx.load(copied) if name == "model.json" else run_here(data, copied, "run")
