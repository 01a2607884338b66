import glob
import subprocess
import sys

import fsspec
import pytest
import yaml

from raywx.config.loading import build_config, dump_config, load_config, with_values
from raywx.config.training import PAPER_QUANTILES, Spacing
from raywx.errors import ConfigError
from tests.tiny import CONFIG


def test_inputs_follow_the_file_and_the_rest_follows_the_current_folder(sample, here):
    config = load_config("../configs/run.yaml", ["gcm.validation=[v.nc]"])
    assert config.gcm.train[0].path == [f"{sample.parent}/data/1.nc"]
    assert config.gcm.train[1].path == [f"{sample.parent.parent}/2.nc"]
    assert config.reference.source.path == [f"{sample.parent}/données brutes/*.nc"]
    assert config.gcm.validation[0].path == [f"{here}/v.nc"]
    assert config.run_dir == f"{here}/runs/a"


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("~/a.nc", "/home/someone/a.nc"),
        ("file:///x/a%20b.nc", "/x/a b.nc"),
        ("/x/a #1.nc", "/x/a #1.nc"),
        ("s3://b/../a*.nc", "s3://b/../a*.nc"),
        ("simplecache::gs://b/a.nc", "simplecache::gs://b/a.nc"),
    ],
)
def test_homes_and_urls(sample, monkeypatch, given, expected):
    monkeypatch.setenv("HOME", "/home/someone")
    config = load_config(sample, [f"run_dir={given}", f"reference.source.path={given}"])
    assert (config.run_dir, config.reference.source.path) == (expected, [expected])


@pytest.mark.slow
def test_a_config_at_a_url_finds_inputs_beside_it(sample, s3):
    with fsspec.open(f"{s3}/configs/run.yaml", "wb") as file:
        file.write(sample.read_bytes())
    config = load_config(f"{s3}/configs/run.yaml")
    assert [s.path for s in config.gcm.train] == [[f"{s3}/configs/data/1.nc"], [f"{s3}/2.nc"]]
    with pytest.raises(ConfigError, match="no such file"):
        load_config(f"{s3}/absent.yaml")


def test_glob_characters_in_a_folders_name_are_literal(sample, tmp_path):
    folder = sample.parent.rename(tmp_path / "run [1]*")
    (folder / "data").mkdir()
    (folder / "data" / "3a.nc").touch()
    config = load_config(folder / "run.yaml", [f"gcm.validation={folder}/data/3*.nc"])
    assert config.gcm.validation == config.gcm.test
    for find in (glob.glob, fsspec.filesystem("file").glob):
        assert find(config.gcm.test[0].path[0]) == [f"{folder}/data/3a.nc"]
    (folder / "again.yaml").write_text(dump_config(config), encoding="utf-8")
    assert load_config(folder / "again.yaml") == config


def test_a_submitted_job_refuses_only_a_relative_run_dir(sample):
    with pytest.raises(ConfigError, match=r"runs/a is relative.*Ray discards.*s3://"):
        load_config(sample, absolute_run_dir=True)
    for run_dir in ("/x/y", "~/y", "s3://b/y", "file:///x/y"):
        overrides = [f"run_dir={run_dir}"]
        assert load_config(sample, overrides, absolute_run_dir=True).run_dir.endswith("/y")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_files_as_windows_saves_them(sample, encoding):
    expected = load_config(sample)
    sample.write_bytes(sample.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert load_config(sample) == expected
    assert expected.step1.learning_rate == 0.001


@pytest.mark.parametrize("quote", ["", "'"])
@pytest.mark.parametrize("date", ["0001", "0010", "850", "2001-02-30", "1999-03-15T06:00"])
def test_dates_are_kept_as_written(sample, date, quote):
    text = sample.read_text("utf-8").replace("2001-01-01", quote + date + quote)
    sample.write_text(text, encoding="utf-8")
    assert load_config(sample).reference.train == [(date, "2001-12-31")]


@pytest.mark.parametrize(
    ("override", "key", "expected"),
    [
        ("step1.quantiles=[0.01,0.5,0.99]", "step1.quantiles", [0.01, 0.5, 0.99]),
        ("step1.quantiles.tail=1e-3", "step1.quantiles.tail", 0.001),
        ("step1.steps=010", "step1.steps", 10),
        ("step1.steps=1e3", "step1.steps", 1000),
        ("step2.noise=no", "step2.noise", False),
        ("tune.step=2", "tune.step", 2),
        ("region=null", "region", None),
        ("region.lat=[40, 50]", "region", {"lat": (40, 50), "lon": (-15, 20)}),
        ("variables=[no, 2]", "variables", ["no", "2"]),
        ("reference.source.vertical_level=850hPa", "reference.source.vertical_level", "850hPa"),
        ("reference.source.vertical_level=0.95", "reference.source.vertical_level", 0.95),
        ("reference.source.storage_options.a.b=true", "reference.source.storage_options.a.b", True),
        ("evaluate.points.St. Malo=[48.6,-2]", "evaluate.points", {"St. Malo": (48.6, -2)}),
        ("tune.space.step1.quantiles.tail=[1e-3]", "tune.space", {"step1.quantiles.tail": [0.001]}),
    ],
)
def test_overrides(sample, override, key, expected):
    value = load_config(sample, ["reference.source=s3://b/a.nc", override]).model_dump()
    for part in key.split("."):
        value = value[part]
    assert value == expected


@pytest.mark.parametrize("name", ["2024", "1.10", "true", "2024-01-01", "a=b"])
def test_a_run_dir_that_looks_like_something_else(sample, here, name):
    assert load_config(sample, [f"run_dir={name}"]).run_dir == f"{here}/{name}"


def test_overrides_reach_one_source_or_all(sample, here):
    overrides = ["gcm.train.vertical_level=500hPa", "gcm.train.1.member=3", "gcm.test=*.nc"]
    gcm = load_config(sample, overrides).gcm
    assert [(s.vertical_level, s.member) for s in gcm.train] == [("500hPa", None), ("500hPa", 3)]
    assert gcm.test[0].path == [f"{here}/*.nc"]


def test_build_config_matches_the_file_and_leaves_its_argument_alone(sample):
    values = yaml.safe_load(sample.read_text("utf-8"))
    overrides = ["step1.steps=3", "gcm.train.1.member=2"]
    built = build_config(values, overrides, name="demo", base=str(sample.parent))
    assert built == load_config(sample, overrides)
    assert values == yaml.safe_load(sample.read_text("utf-8"))


def test_with_values_changes_only_its_keys(sample):
    config = load_config(sample, ["preset=paper", "step2.blocks=3"])
    changed = with_values(config, {"step1.quantiles.tail": 0.01})
    assert changed.step1.quantiles == Spacing(tail=0.01)
    assert "steps" not in changed.step1.model_fields_set
    assert with_values(changed, {"step1.quantiles": PAPER_QUANTILES}) == config
    with pytest.raises(ConfigError, match=r"step1\.hidden: 0 cannot"):
        with_values(config, {"step1.hidden": 0})


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_dump_reads_back_from_another_folder(sample, tmp_path, monkeypatch, preset):
    overrides = [
        f"preset={preset}",
        "tune.space.step1.learning_rate=[1e-5, 0.1]",
        "gcm.test=s3://b/a.nc",
        "gcm.test.storage_options={a: '1e3', b: 'on', c: '08'}",
        "gcm.test.period=[0001, 0010]",
    ]
    config = load_config(sample, overrides)
    (tmp_path / "resolved.yaml").write_text(dump_config(config), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    assert load_config("resolved.yaml") == config


@pytest.mark.parametrize(("old", "new"), [("default", "paper"), ("paper", "default")])
def test_another_preset_acts_on_a_resolved_file_as_on_the_original(sample, here, old, new):
    chosen = ["step2.channels=7"]
    config = load_config(sample, [f"preset={old}", *chosen])
    (here / "resolved.yaml").write_text(dump_config(config), encoding="utf-8")
    overrides = ["step1.halo=2", f"preset={new}"]
    switched = load_config("resolved.yaml", overrides)
    assert switched == load_config(sample, chosen + overrides)
    assert switched.step1.closed_form == (new == "default")
    assert (switched.step2.channels, switched.step1.halo) == (7, 2)


def test_a_dump_leaves_out_secrets_and_nothing_else(sample):
    overrides = [
        "run_dir=sftp://me:hush@host/run",
        "gcm.test=['https://hush@host/a.nc?v=2&X-Amz-Signature=hush', 'abfs://box@account/a?.nc']",
        "gcm.train=gs://b/a.nc",
        "reference.source=s3://b/a.nc",
        "gcm.train.storage_options={token: anon}",
        "reference.source.storage_options={key: hush, secret: hush, anon: false,"
        " client_kwargs: {aws_session_token: hush, endpoint_url: 'http://me:hush@host'}}",
    ]
    text = dump_config(load_config(sample, overrides))
    assert "hush" not in text
    values = yaml.safe_load(text)
    paths = [source["path"][0] for source in values["gcm"]["test"]]
    assert paths == ["https://host/a.nc?v=2", "abfs://box@account/a?.nc"]
    assert values["gcm"]["train"][0]["storage_options"] == {"token": "anon"}
    assert values["reference"]["source"]["storage_options"] == {
        "anon": False,
        "client_kwargs": {"endpoint_url": "http://host"},
    }


@pytest.mark.slow
def test_loading_imports_nothing_heavy():
    code = "import sys, raywx.config.loading; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "xarray", "torch", "ray", "fsspec"} & set(modules)


def test_a_mapping_of_sections_is_checked_and_overridden_key_by_key():
    values = yaml.safe_load(CONFIG) | {"catalogue": {"indices": {"nao": {"variable": "psl"}}}}

    def built(override):
        return build_config(values, [override], name="it", base="/")

    nao = built("catalogue.indices.nao.months=[12,1]").catalogue.indices["nao"]
    assert (nao.variable, nao.months) == ("psl", [12, 1])
    with pytest.raises(ConfigError, match=r"did you mean catalogue\.indices\.nao\.months"):
        built("catalogue.indices.nao.month=1")
    with pytest.raises(ConfigError, match=r"catalogue\.indices\.nao\.months: months run"):
        built("catalogue.indices.nao.months=[13]")
