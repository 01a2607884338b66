"""That the benchmarks run and compare equal work. Nothing here asserts a time."""

import json
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch

import benchmarks
import raywx
from benchmarks import device_work, generation, plain_loop, scale, skill, suite, transform
from benchmarks.timing import agreement, peak_memory
from raywx.config.schema import Resources
from raywx.errors import RaywxError
from raywx.models.downscale.generator import Generator
from raywx.store.storage import Location
from tests.tiny import ROOT, PoolHere, config


def test_a_ratio_is_refused_if_the_two_sides_disagree():
    assert agreement("it", np.array([3.0, 4]), np.array([3.0, 4.05]), 0.02) == pytest.approx(0.01)
    for wrong in (4.2, np.nan):
        with pytest.raises(RaywxError, match="differs from its baseline"):
            agreement("it", np.array([3.0, 4]), np.array([3.0, wrong]), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("step", [plain_loop.step1, plain_loop.step2])
def test_a_shard_and_the_plain_loop_find_the_same_gradient(step):
    found = step(True, 1.0, torch.device("cpu"))
    assert found["gradient_difference"] < 1e-3
    if step is plain_loop.step1:
        assert found["torch"]["backend"] == "torch"
        assert found["torch"]["gradient_difference"] < 1e-3


@pytest.mark.slow
def test_the_time_to_skill_compares_the_two_presets(data, tmp_path, monkeypatch):
    monkeypatch.setattr("raywx.pipeline.run.WorkerPool", PoolHere)
    found = skill.time_to_skill(config(data, tmp_path / "run", "fine_level=3"), 2)
    assert found["default_best_score"] <= found["default_start_score"] < found["paper_best_score"]


@pytest.mark.slow
def test_the_size_benchmarks_run_and_give_every_level_networks(tmp_path, monkeypatch):
    for module in ("raywx.pipeline.run", "benchmarks.actors", "benchmarks.generation"):
        monkeypatch.setattr(f"{module}.WorkerPool", PoolHere)
    monkeypatch.setattr("benchmarks.generation.has_baselines", lambda: False)
    folder = Location.from_path(tmp_path)
    assert scale.step1_at_paper_size(folder, True)["centers"] == 6 + 28 + 120
    assert scale.step2_at_paper_size(folder, True)["years_per_core_hour"] > 0
    predictor = raywx.load(tmp_path / "run")._predictor
    assert predictor._networks
    assert list(predictor.downscaler.networks) == [4]
    assert predictor.manifest.step_seconds == 3 * 3600


@pytest.fixture(scope="module")
def generating(tmp_path_factory):
    folder = Location.from_path(tmp_path_factory.mktemp("generation"))
    with (
        mock.patch("raywx.pipeline.run.WorkerPool", PoolHere),
        mock.patch("benchmarks.generation.WorkerPool", PoolHere),
    ):
        yield generation.Generation(folder, True, Resources())


@pytest.mark.slow
def test_catalogues_are_timed_with_the_generative_model_and_rated_by_the_core(
    generating, monkeypatch
):
    monkeypatch.setattr("benchmarks.generation.seconds", lambda work: work() or 36.0)
    monkeypatch.setitem(vars(generating), "years_per_core_hour", {"xsdba_eqm": 500})
    found = generating.catalogue_against_xsdba()
    assert (found["years"], found["ratio"], found["with_1_realisation"]["ratio"]) == (10, 2, 0.2)
    assert found["events_a_year"] > 0
    assert generating.two_workers_against_one()["ratio"] == 2
    downscaler = raywx.load(generating.config.run_dir)._predictor.downscaler
    assert isinstance(downscaler, Generator)
    assert downscaler.networks[4].weights["head.weight"].any()


@pytest.mark.slow
def test_a_catalogue_year_waits_for_the_device_only_to_read_and_to_reduce(generating):
    found = device_work.catalogue_year(generating.config, 2)
    fields = 4 * 2920 * raywx.load(generating.config.run_dir)._manifest.points
    assert found["device_bytes"] > 100 * fields
    assert found["waits"] < 30
    assert found["host_bytes"] < 4 * fields


def test_the_count_of_a_devices_work():
    def work():
        x = torch.ones(4, 8).to("meta")
        return (x @ x.T).add_(1)[0].cpu()

    assert device_work.counted(work) == {
        "launches": 2,
        "waits": 1,
        "flops": 2 * 4 * 4 * 8,
        "device_bytes": 4 * (32 + 32 + 16) + 4 * (16 + 16),
        "uploaded_bytes": 4 * 32,
        "downloaded_bytes": 4 * 4,
        "host_bytes": 4 * 32,
    }


@pytest.mark.slow
def test_workers_need_no_copy_of_the_benchmarks(monkeypatch):
    from ray import cloudpickle

    work = [suite._machine, plain_loop.step1, plain_loop.step2, transform.transform]
    work += [generation._measure, scale._measure, scale._catalogue, device_work.count, peak_memory]
    suite._send_code_to_workers()
    try:
        sent = cloudpickle.dumps(work)
    finally:
        cloudpickle.unregister_pickle_by_value(benchmarks)
    for name in [name for name in sys.modules if name.partition(".")[0] == "benchmarks"]:
        monkeypatch.setitem(sys.modules, name, None)
    assert [f.__name__ for f in cloudpickle.loads(sent)] == [f.__name__ for f in work]


@pytest.mark.ray
def test_the_job_writes_its_ratios(tmp_path):
    only = ["--only", "two_actors_vs_one", "--only", "transform_vs_pyssht"]
    line = [
        sys.executable,
        ROOT / "jobs/benchmark.py",
        "--quick",
        "--json",
        tmp_path / "out.json",
        *only,
    ]
    # Started elsewhere, so that the workers cannot find `benchmarks` in their working folder.
    result = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    found = json.loads((tmp_path / "out.json").read_text())
    assert found["two_actors_vs_one"] == found["details"]["two_actors_vs_one"]["ratio"]
    assert found["details"]["two_actors_vs_one"]["loss_difference"] < 1e-6
    assert found["details"]["transform_vs_pyssht"]["difference"] < 1e-10
