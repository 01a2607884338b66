"""Users' own modules through training, resuming, generating and applying."""

import sys

import numpy as np
import pytest

import raywx
from raywx.cli.check import check
from raywx.config.schema import Resources
from raywx.config.training import Step1
from raywx.errors import ConfigError
from raywx.sphere.regions import Layout
from raywx.store.storage import Location
from raywx.testing import tasks
from raywx.training.coordinator import train
from tests import tiny
from tests.models.networks import modules
from tests.tiny import PoolHere

SMALL = "coarse_level=2", "fine_level=3"


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Make the network of CONTRIBUTING.md importable, and return its file."""
    code = tiny.blocks("CONTRIBUTING.md", "python")[0]
    assert len(code.splitlines()) <= 30
    (tmp_path / "my_networks.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path / "my_networks.py"
    sys.modules.pop("my_networks", None)


@pytest.mark.slow
def test_the_guides_network_trains_on_two_shards_and_is_applied(data, tmp_path, example):
    options = *SMALL, "step1.network=my_networks:ConvGru", "step1.closed_form=false"
    options += "step1.steps=4", "step1.halo=0", "output.calibrate=false"
    one, two = (
        tiny.run_here(data, tmp_path / str(n), "step1", *options, f"shards={n}", keep_last=False)
        for n in (1, 2)
    )
    history, weights = tiny.training(two)
    assert history.losses[-1][1] < history.losses[0][1]
    assert "gru.weight_hh_l0" in weights
    tiny.assert_same_training(one, two)

    gcm = tiny.weather(data).isel(time=slice(100))
    debiased = raywx.load(two).debias(gcm)
    tiny.assert_same_fields(raywx.load(one).debias(gcm), debiased)
    without = tiny.run_here(data, tmp_path / "without", "step1", *options, "step1.steps=0")
    change = debiased.vorticity - raywx.load(without).debias(gcm).vorticity
    assert change.std() > 0.01 * debiased.vorticity.std()

    example.write_text(example.read_text().replace("32", "8"))
    del sys.modules["my_networks"]
    with pytest.raises(ConfigError, match="does not fit the network my_networks:ConvGru"):
        raywx.load(two)
    sys.modules["my_networks"] = None
    with pytest.raises(ConfigError, match="my_networks:ConvGru: cannot be imported"):
        raywx.load(two)


@pytest.mark.slow
def test_fields_do_not_depend_on_the_chunks_though_the_networks_have_a_long_memory(data, tmp_path):
    options = [f"step{n}.network={modules.__name__}:LongMemory" for n in (1, 2)]
    options += [*SMALL, "step1.steps=2", "step2.steps=2", "output.calibrate=false"]
    options += ["step2.learning_rate=0.0003"]
    run = tiny.run_here(data, tmp_path / "run", "generate", *options, "output.chunk_steps=150")
    model = raywx.load(run)
    assert model._predictor.downscaler.networks
    tiny.assert_same_fields(
        tiny.opened(run / "output/full.zarr"), model.downscale(tiny.weather(data))
    )


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_a_training_resumes_on_other_shards(tmp_path, monkeypatch, shared):
    network = f"{modules.__name__}:Mixed"
    settings = Step1(network=network, steps=3, validate_every=2, share_weights=shared)
    task = tasks.debiasing(Layout(1, 1), settings, 1, 128, 300)
    calm, folder = (Location.from_path(tmp_path / name) for name in ("calm", "resumed"))
    expected = train(task, PoolHere(), Resources(), calm)

    def interrupt(history):
        if history.step == 3:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        train(task, PoolHere(2), Resources(checkpoint_seconds=0), folder, interrupt)
    validated = []
    found = train(task, PoolHere(), Resources(), folder, lambda h: validated.append(h.step))
    assert validated == [3]
    np.testing.assert_allclose(found.losses, expected.losses, rtol=1e-5)
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-5)
    assert found.scores[-1][1] != found.scores[0][1]


@pytest.mark.slow
@pytest.mark.parametrize("step", ["step1", "step2"])
def test_check_reports_a_network_that_cannot_be_imported(data, tmp_path, step):
    with pytest.raises(ConfigError, match="absent_package:Net: cannot be imported"):
        check(tiny.config(data, tmp_path / "run", f"{step}.network=absent_package:Net"), False)
