"""That the benchmarks run and compare equal work. Nothing here asserts a time."""

import json
import subprocess
import sys

import numpy as np
import pytest

from raywx.benchmark.suite import RATIOS
from raywx.benchmark.timing import agreement
from raywx.errors import RaywxError
from tests.tiny import ROOT


def test_a_ratio_is_refused_if_the_two_sides_disagree():
    assert agreement("it", np.array([3.0, 4]), np.array([3.0, 4.05]), 0.02) == pytest.approx(0.01)
    for wrong in (4.2, np.nan):
        with pytest.raises(RaywxError, match="differs from its baseline"):
            agreement("it", np.array([3.0, 4]), np.array([3.0, wrong]), 0.02)


@pytest.mark.ray
def test_the_quick_benchmark_gives_every_figure(data, tmp_path):
    line = [
        sys.executable,
        "jobs/benchmark.py",
        "--quick",
        "--json",
        tmp_path / "out.json",
        "--config",
        data / "case.yaml",
    ]
    result = subprocess.run(line, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    found = json.loads((tmp_path / "out.json").read_text())
    assert all(found[name] > 0 for name in RATIOS)
    assert found["details"]["step1_vs_plain_loop"]["gradient_difference"] < 1e-3
    assert found["details"]["two_actors_vs_one"]["loss_difference"] < 1e-6
    assert found["details"]["years_per_core_hour"]["raywx"] > 0
