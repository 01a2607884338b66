"""Generation with no GPU at hand: the torch code on CPU tensors, and on `meta` tensors."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import raywx
from benchmarks.device_work import META, DeviceWork
from raywx.data.times import TimeAxis
from raywx.inference.predictor import Predictor
from raywx.testing import selftest
from tests import tiny


def test_a_seed_gives_the_same_weather_without_the_c_kernels(finished, data, monkeypatch):
    gcm = tiny.weather(data).isel(time=[*range(40), *range(43, 300)])
    expected = raywx.load(finished).downscale(gcm, seed=5)
    monkeypatch.setenv("RAYWX_NO_COMPILE", "1")
    tiny.assert_same_fields(expected, raywx.load(finished).downscale(gcm, seed=5))


def test_nothing_waits_for_the_device_and_launches_do_not_grow_with_the_times(finished):
    model = raywx.load(finished)
    predictor, manifest = Predictor(model._run, model._manifest, META), model._manifest
    times = TimeAxis(manifest.step_seconds * np.arange(2000), "noleap", manifest.step_seconds)
    coarse = torch.empty(len(manifest.layout.coarse), 2, len(times), device=META)

    def counts(steps):
        with DeviceWork() as work:
            stretch = predictor.debias(
                lambda a, b: coarse[..., a:b], times, 400, 400 + steps, "full"
            )
            (fields,) = predictor.device_outputs(stretch, "full", [(0, 0)], ["vorticity"])
        assert fields.values.shape == (manifest.points, 1, steps)
        return work.counts

    _, short, long = counts(8), counts(64), counts(900)
    assert long["waits"] == 0
    assert long["launches"] == short["launches"]
    # For a further time, the host makes and sends only its harmonics of the calendar, and keys.
    for name in ("uploaded_bytes", "host_bytes"):
        assert (long[name] - short[name]) / (900 - 64) < coarse[..., 0].nbytes / 3


@pytest.mark.slow
def test_the_selftest_fails_the_work_that_uses_a_wrong_operation(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "erfinv_", lambda self: self)  # the C kernel has its own
    report = selftest.selftest(True, torch.device("cpu"))
    assert {check.name: check.passed for check in report.checks} == {
        "Step 1 training": True,
        "Step 2 training": False,
        "apply": False,
        "catalogue": False,
    }
    assert "apply            FAILED" in str(report)
    assert not replace(report.checks[0], difference=float("nan")).passed
