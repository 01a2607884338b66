"""The two promises: the public surface stays, and what users stored keeps working.

These tests use only what a user can: `import raywx`, the command and the docs. Add to the lists
here, and never take from them.
"""

import inspect
import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import raywx
from tests import tiny

STORED = Path(__file__).with_name("stored")
NAMES = "Catalogue Model RaywxError RaywxWarning WaveletFrame load open_catalogue"
PROPERTIES = {"Catalogue": "years events annual_maxima reference complete attrs"}
SIGNATURES = {
    "load": "run_dir, *, device=None",
    "Model.debias": "self, ds",
    "Model.downscale": "self, ds, seed=None",
    "Model.apply": "self, source, output, *, stage='full', seed=None",
    "open_catalogue": "path",
    "Catalogue.footprints": "self, ids",
    "Catalogue.return_levels": "self, periods, confidence=0.9",
    "Catalogue.fields": "self",
    "WaveletFrame": "levels",
    "WaveletFrame.analyze": "self, field, lat, lon",
    "WaveletFrame.synthesize": "self, coefficients, lat, lon",
    "WaveletFrame.centers": "self, level",
    "WaveletFrame.window": "self, level",
}
COMMANDS = {
    **dict.fromkeys(
        ["run", "prepare", "step1", "step2", "generate", "evaluate", "tune", "catalogue"],
        "CONFIG key=value",
    ),
    "demo": "key=value --out",
    "init": "--gcm --reference --out --variable --vertical-level",
    "check": "CONFIG key=value --deep",
    "apply": "RUN_DIR INPUT OUTPUT --stage --seed --device",
    "status": "RUN_DIR",
    "selftest": "--device --cluster --quick",
    "risk": """CATALOGUE --exposure --where --out --value-column --damage --damage-coefficient
        --gust-factor --periods""",
    "subsample": "CATALOGUE OUT --years --where --share --indices --seed",
    "export": "CATALOGUE OUT --format --where --gust-factor --intensity --damage-coefficient",
}
TRAINING = """steps learning_rate share_weights closed_form halo batch_steps validate_every patience
    quantiles quantile_weight spectrum_weight spectrum_form
    network batch_time_steps linear_correction epochs schedule storm_weight"""
KEYS = {
    "Top level": """run_dir variables coarse_level fine_level region gcm reference preset seed
        shards step1 step2 output evaluate tune resources defaults catalogue bounds auto_bounds""",
    "Box": "lat lon",
    "Source": "path names units vertical_level period member storage_options",
    "Gcm": "train validation test",
    "Reference": "source train validation test aggregate",
    "Spacing": "family tail count",
    "Step1": f"{TRAINING} hidden seasonal harmonics trend_days validate_storms",
    "Step2": f"{TRAINING} channels blocks loss mode noise read_wind",
    "Output": "resolution grid winds realisations calibrate chunk_steps realizations",
    "Evaluate": "points baselines bootstrap memory_gb",
    "Catalogue": """gcm out realisations variable extreme quantile window_hours min_severity
        first_month last_month max_missing indices index_table keep_fields workers gpus
        stretch_years realizations""",
    "Index": "variable box minus months baseline running_years",
    "Tune": "step metric samples concurrency grace space grace_period",
    "Resources": "cpus gpus accelerator block_mb wait_seconds checkpoint_seconds max_failures",
}


def test_the_python_api():
    assert raywx.__all__ == NAMES.split()
    for name, expected in SIGNATURES.items():
        owner, _, method = name.partition(".")
        function = getattr(getattr(raywx, owner), method) if method else getattr(raywx, owner)
        parameters = inspect.signature(function).parameters.values()
        bare = [p.replace(annotation=p.empty) for p in parameters]
        assert str(inspect.Signature(bare)) == f"({expected})"
    classes = ("Catalogue", "Model", "WaveletFrame")
    members = {f"{c}.{name}" for c in classes for name in vars(getattr(raywx, c)) if name[0] != "_"}
    properties = {f"{c}.{name}" for c, names in PROPERTIES.items() for name in names.split()}
    assert members == {name for name in SIGNATURES if "." in name} | properties


@pytest.mark.slow
def test_the_commands():
    listing = tiny.command("--help").stdout.partition("Commands:")[2]
    assert set(re.findall(r"^  (\w+)", listing, re.MULTILINE)) == set(COMMANDS)
    for name, expected in COMMANDS.items():
        text = tiny.command(name, "--help").stdout
        arguments = [word for word in expected.split() if not word.startswith("--")]
        assert re.findall(r"[\w=]+", text.partition("[OPTIONS]")[2].splitlines()[0]) == arguments
        options = re.findall(r"^  (--[\w-]+)", text, re.MULTILINE)
        assert set(options) == set(expected.split()) - set(arguments), name


def test_the_config_keys():
    """tests/config checks that this page is made from the code."""
    sections = re.split(r"^## ", (tiny.ROOT / "docs/config.md").read_text(), flags=re.MULTILINE)
    found = {
        section.partition("\n")[0].capitalize(): {
            key
            for cell in re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
            for key in re.findall("`(.*?)`", cell)
        }
        for section in sections
        if "| key | type |" in section
    }
    assert found == {name: set(keys.split()) for name, keys in KEYS.items()}


@pytest.mark.filterwarnings("ignore::raywx.RaywxWarning")
def test_a_run_of_format_1_reproduces_its_stored_outputs():
    run = STORED / "format-1/run"
    model, gcm = raywx.load(run), xr.load_dataset(STORED / "format-1/gcm.nc")
    tiny.assert_same_fields(tiny.opened(run / "output/debiased.zarr"), model.debias(gcm))
    tiny.assert_same_fields(tiny.opened(run / "output/full.zarr"), model.downscale(gcm))
    assert all(json.loads(f.read_text())["best_step"] for f in run.rglob("training.json"))
    assert "done after 2 steps" in tiny.command("status", run).stdout


def test_a_model_part_of_a_newer_format_is_refused(tmp_path):
    run = Path(shutil.copytree(STORED / "format-1/run", tmp_path / "run"))
    (record,) = run.glob("step1/*/training.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format": 2}))
    with pytest.raises(raywx.RaywxError, match="training format 2, newer than the 1"):
        raywx.load(run).debias(xr.load_dataset(STORED / "format-1/gcm.nc"))


@pytest.mark.filterwarnings("ignore::raywx.RaywxWarning")
def test_an_output_that_0_1_0_left_unfinished_is_finished(stored_bucket, tmp_path):
    stored = STORED / "finished-0.1.0"
    output = shutil.copytree(STORED / "unfinished-0.1.0.zarr", tmp_path / "out.zarr")
    stored_bucket(stored.name)
    raywx.load(stored / "run").apply("s3://raywx-stored/test.nc", str(output), seed=7)
    tiny.assert_same_fields(xr.load_dataset(stored / "seed-7.nc"), tiny.opened(output))


@pytest.mark.filterwarnings("ignore::raywx.RaywxWarning")
@pytest.mark.parametrize("config", ["run/config.yaml", "typed.yaml"])
def test_a_run_that_0_1_0_finished_is_not_trained_again(stored_bucket, config):
    """With its own stored config, and with the short one that its user typed."""
    files, run = stored_bucket("finished-0.1.0"), "s3://raywx-stored/run"
    before = tiny.stored_results(files)
    finished = tiny.command("run", f"s3://raywx-stored/{config}", f"run_dir={run}")
    assert finished.returncode == 0, finished.stderr
    assert tiny.stored_results(files) == before
    assert "done in" not in finished.stderr
    assert b"defaults: 0.1.0" in files.cat_file(f"{run}/config.yaml")
    assert_stored_weather(run, "finished-0.1.0")


@pytest.mark.filterwarnings("ignore::raywx.RaywxWarning")
@pytest.mark.parametrize("name", ["finished-0.2.0", "regional-0.2.0"])
def test_a_model_of_0_2_0_gives_its_stored_weather(name):
    assert_stored_weather(STORED / name / "run", name)


def assert_stored_weather(run, name):
    weather = raywx.load(run).downscale(xr.load_dataset(STORED / name / "test.nc"), seed=7)
    tiny.assert_same_fields(xr.load_dataset(STORED / name / "seed-7.nc"), weather)


@pytest.mark.slow
def test_a_catalogue_of_0_2_0_gives_its_stored_losses_and_export(tmp_path):
    stored = STORED / "finished-0.2.0"
    catalogue = raywx.open_catalogue(stored / "run")
    assert (len(catalogue.years), len(catalogue.events), catalogue.complete) == (12, 266, True)
    # `risk` must also know the stored output for its own, and replace it.
    risk = shutil.copytree(stored / "risk", tmp_path / "risk")
    for line in (
        ("risk", stored / "run", "--out", risk),
        ("export", stored / "run", tmp_path / "export", "--format", "csv"),
    ):
        finished = tiny.command(*line)
        assert finished.returncode == 0, finished.stderr
    assert (risk / "risk.html").exists()
    for file in (*stored.glob("risk/*.csv"), *stored.glob("export/*.csv")):
        then, now = pd.read_csv(file), pd.read_csv(tmp_path / file.relative_to(stored))
        pd.testing.assert_frame_equal(now[then.columns], then, obj=file.name)
