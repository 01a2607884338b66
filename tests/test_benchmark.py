"""That the benchmarks run and compare equal work. Nothing here asserts a time."""

import json
import subprocess
import sys

import numpy as np
import pytest
import torch

import benchmarks
import raywx
from benchmarks import generation, plain_loop, scale, skill, suite, transform
from benchmarks.timing import agreement, peak_memory
from raywx.errors import RaywxError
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
    assert step(True, 1.0, torch.device("cpu"))["gradient_difference"] < 1e-3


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


@pytest.mark.slow
def test_workers_need_no_copy_of_the_benchmarks(monkeypatch):
    from ray import cloudpickle

    work = [suite._machine, plain_loop.step1, plain_loop.step2, transform.transform]
    work += [generation._measure, scale._measure, peak_memory]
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
