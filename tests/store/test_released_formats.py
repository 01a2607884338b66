"""What stored runs rest on, below the public API: their parts, the cones and the keys."""

from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import raywx
from raywx.config.loading import load_config
from raywx.config.training import Step1, Step2
from raywx.data.reader import open_source
from raywx.inference.parts import debias_spec, downscale_spec
from raywx.pipeline.plan import Plan
from raywx.sphere.regions import Layout, Region
from raywx.store.history import History
from raywx.store.run_folder import key_of
from raywx.store.storage import FORMATS, Location
from raywx.store.wavelets import WaveletStore
from raywx.training.state import State
from tests import tiny

STORED = Path(__file__).parents[1] / "stored"


def test_a_wavelet_store_and_a_checkpoint_of_format_1_open():
    gcm = xr.load_dataset(STORED / "format-1/gcm.nc")
    (record,), (place,) = (
        open_source(gcm, ["vorticity", "divergence"], level=1),
        STORED.glob("format-1/run/prepared/*"),
    )
    store = WaveletStore(
        Location.from_path(place), record.times, 6, tuple(record.units), ()
    ).as_stored()
    (expected,) = raywx.WaveletFrame(1).analyze(gcm.vorticity, gcm.lat, gcm.lon)
    np.testing.assert_allclose(store.read()[:, 0].T.reshape(expected.shape), expected, atol=1e-11)

    folder = Location.from_path(STORED / "format-1/checkpoint")
    history = History.read(folder / "checkpoint.json", "checkpoint")
    state = State(
        raywx.load(STORED / "format-1/run")._predictor._networks.spec.network.initial([0])
    )
    state.restore((folder / history.pieces[0].file).read_arrays())
    assert history.step == 1
    assert torch.count_nonzero(state.exp_avg["head.bias"]) == 2


def test_the_geometry_that_stored_weights_rest_on_stays():
    """A model stores no cones, so a change here would wire its weights to other centers."""
    layout = Layout(5, 8, Region.between((35, 60), (-15, 20)))
    specs = [debias_spec(layout, 2, Step1())]
    specs += [downscale_spec(layout, 2, Step2(), level) for level in layout.fine_levels]
    found = [(len(w.centers), w.network.inputs, key_of(w.cones.tolist())) for w in specs]
    assert len(layout) == 8354
    assert found == [
        (214, 39, "c65d363f86717ae8"),
        (221, 57, "83664a81bbda4aa1"),
        (675, 83, "3e4b40dfaf910076"),
        (2172, 91, "474d14a908c8fe10"),
    ]


@pytest.mark.slow
def test_the_same_config_and_inputs_keep_their_keys(data, monkeypatch):
    """With other keys, a run would leave its stored models and checkpoints aside and train anew."""
    gcm = xr.load_dataset(STORED / "format-1/gcm.nc").drop_encoding()
    (record,) = open_source(gcm, ["vorticity", "divergence"], level=1)
    assert record.fingerprint[:16] == "55396a9b4f6d7809"
    monkeypatch.setattr(type(record), "fingerprint", "an input")
    plan = Plan.from_config(tiny.config(data, "run", "defaults=0.1.0"))
    assert plan.reference.store.location.name == "28e4b74c68b56e36.zarr"
    assert [plan.keys[name] for name in ("step1", "step2", "scores.json")] == [
        "f15a0a9ab39d93ab",
        "691f61dc5d881bb6",
        "754363c9bdba3534",
    ]


@pytest.mark.parametrize(
    ("name", "stage"), [("finished-0.2.0", "catalogue"), ("regional-0.2.0", "run")]
)
def test_a_run_that_0_2_0_finished_is_not_trained_again(stored_bucket, name, stage):
    files = stored_bucket(name)
    before = tiny.stored_results(files)
    config = load_config("s3://raywx-stored/typed.yaml", ["run_dir=s3://raywx-stored/run"])
    tiny.run_config_here(config, stage)
    after = tiny.stored_results(files)
    assert {key: value for key, value in after.items() if "/prepared/" not in key} == before


def test_the_docs_give_every_formats_version():
    page = (tiny.ROOT / "docs/formats.md").read_text()
    assert all(f"| {kind} | {version} |" in page for kind, version in FORMATS.items())
