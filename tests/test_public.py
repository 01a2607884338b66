"""The two promises: the public surface stays, and stored runs stay readable.

Add to the lists here. Never take from them.
"""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import typer
import xarray as xr

import raywx
from raywx import cli
from raywx.cli.status import status
from raywx.config.loading import load_config
from raywx.config.schema import Config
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

STORED = Path(__file__).with_name("stored")
SIGNATURES = {
    "load": "run_dir, *, device=None",
    "Model.debias": "self, ds",
    "Model.downscale": "self, ds, seed=None",
    "Model.apply": "self, source, output, *, stage='full', seed=None",
    "WaveletFrame": "levels",
    "WaveletFrame.analyze": "self, field, lat, lon",
    "WaveletFrame.synthesize": "self, coefficients, lat, lon",
    "WaveletFrame.centers": "self, level",
    "WaveletFrame.window": "self, level",
}
COMMANDS = {
    **dict.fromkeys(
        ["run", "prepare", "step1", "step2", "generate", "evaluate", "tune"], "config overrides"
    ),
    "demo": "overrides --out",
    "init": "--gcm --reference --out --variable --vertical-level",
    "check": "config overrides --deep",
    "apply": "run_dir source output --stage --seed --device",
    "status": "run_dir",
}
TRAINING = """steps learning_rate share_weights closed_form halo batch_steps validate_every patience
    quantiles quantile_weight spectrum_weight spectrum_form network"""
KEYS = {
    "Config": """run_dir variables coarse_level fine_level region gcm reference preset seed shards
        step1 step2 output evaluate tune resources defaults catalogue""",
    "Bounds": "lat lon",
    "Source": "path names units vertical_level period member storage_options",
    "Gcm": "train validation test",
    "Reference": "source train validation test aggregate",
    "Spacing": "family tail count",
    "Step1": f"{TRAINING} hidden seasonal harmonics trend_days",
    "Step2": f"{TRAINING} channels blocks loss mode noise",
    "Output": "resolution winds realisations calibrate chunk_steps",
    "Evaluate": "points baselines bootstrap memory_gb",
    "Tune": "step samples concurrency grace space",
    "Resources": "cpus gpus accelerator block_mb wait_seconds checkpoint_seconds max_failures",
}


def test_the_python_api():
    assert set(raywx.__all__) >= {"Model", "RaywxError", "RaywxWarning", "WaveletFrame", "load"}
    for name, expected in SIGNATURES.items():
        owner, _, method = name.partition(".")
        signature = inspect.signature(
            getattr(getattr(raywx, owner), method) if method else getattr(raywx, owner)
        )
        bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
        assert str(inspect.Signature(bare)) == f"({expected})"
    classes = ("Model", "WaveletFrame")
    methods = {f"{c}.{name}" for c in classes for name in vars(getattr(raywx, c)) if name[0] != "_"}
    assert methods == {name for name in SIGNATURES if "." in name}


def test_the_commands():
    commands = typer.main.get_command(cli.app).commands
    assert {name: " ".join(p.opts[0] for p in c.params) for name, c in commands.items()} == COMMANDS


def test_the_config_keys():
    schema = Config.model_json_schema()
    found = {
        name: set(part["properties"])
        for name, part in {"Config": schema, **schema["$defs"]}.items()
    }
    assert found == {name: set(keys.split()) for name, keys in KEYS.items()}


@pytest.mark.filterwarnings("ignore::raywx.RaywxWarning")
def test_a_run_of_format_1_reproduces_its_stored_outputs():
    run = STORED / "format-1/run"
    model, gcm = raywx.load(run), xr.load_dataset(STORED / "format-1/gcm.nc")
    tiny.assert_same_fields(tiny.opened(run / "output/debiased.zarr"), model.debias(gcm))
    tiny.assert_same_fields(tiny.opened(run / "output/full.zarr"), model.downscale(gcm))
    assert model._predictor._networks and len(model._predictor.downscaler.networks) == 2
    assert load_config(str(run / "config.yaml")).fine_level == 3
    assert "done after 2 steps" in status(str(run))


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
    assert history.step == 1 and torch.count_nonzero(state.mean["head.bias"]) == 2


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


def test_the_same_config_and_inputs_keep_their_keys(data, monkeypatch):
    """With other keys, a run would leave its stored models and checkpoints aside and train anew."""
    gcm = xr.load_dataset(STORED / "format-1/gcm.nc").drop_encoding()
    (record,) = open_source(gcm, ["vorticity", "divergence"], level=1)
    assert record.fingerprint[:16] == "55396a9b4f6d7809"
    monkeypatch.setattr(type(record), "fingerprint", "an input")
    plan = Plan.from_config(tiny.config(data, "run"))
    assert plan.reference.store.location.name == "28e4b74c68b56e36.zarr"
    assert [plan.keys[name] for name in ("step1", "step2", "scores.json")] == [
        "f15a0a9ab39d93ab",
        "691f61dc5d881bb6",
        "754363c9bdba3534",
    ]


def test_the_docs_give_every_formats_version():
    page = (tiny.ROOT / "docs/formats.md").read_text()
    assert all(f"| {kind} | {version} |" in page for kind, version in FORMATS.items())


def test_a_model_part_of_a_newer_format_is_refused(tmp_path):
    run = Path(shutil.copytree(STORED / "format-1/run", tmp_path / "run"))
    (record,) = run.glob("step1/*/training.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format": 2}))
    with pytest.raises(raywx.RaywxError, match="training format 2, newer than the 1"):
        raywx.load(run).debias(xr.load_dataset(STORED / "format-1/gcm.nc"))
