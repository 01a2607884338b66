import glob

import pytest

from raywx.config import values
from raywx.config.loading import dump_config, load_config, load_source, with_values
from raywx.config.section import InputPath, OutputPath, Section
from raywx.config.sources import Sources
from raywx.errors import ConfigError


@pytest.fixture(autouse=True)
def variables(monkeypatch):
    for name, value in {"SCRATCH": "/big", "BUCKET": "b", "STORE": "s3://b", "EMPTY": ""}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("HOME", "/home/someone")
    monkeypatch.delenv("UNSET", raising=False)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("$SCRATCH/run", "/big/run"),
        ("${SCRATCH}_2/$BUCKET.nc", "/big_2/b.nc"),
        ("~/${BUCKET}", "/home/someone/b"),
        ("s3://$BUCKET/a", "s3://b/a"),
        ("$STORE/a", "s3://b/a"),
        ("file://$SCRATCH/a", "/big/a"),
        ("/x/$$UNSET/c$/$1", "/x/$UNSET/c$/$1"),
        ("https://me:pa$UNSET@host/a", "https://me:pa$UNSET@host/a"),
    ],
)
def test_every_path_is_expanded(edited, given, expected):
    assert load_config(edited("runs/a", given)).run_dir == expected
    path = edited("data/1.nc", given)
    config = load_config(path, [f"gcm.test={given}", f"reference.source.path=[{given}]"])
    changed = with_values(config, {"gcm.validation": given})
    sources = changed.gcm.train[0], *changed.gcm.test, *changed.gcm.validation
    for source in (*sources, changed.reference.source, load_source(given)):
        assert source.path == [expected]


def test_the_configs_own_path_is_expanded(sample, monkeypatch):
    monkeypatch.setenv("CONFIGS", str(sample.parent))
    assert load_config("$CONFIGS/run.yaml") == load_config(sample)
    with pytest.raises(ConfigError, match="UNSET is not set"):
        load_config("$UNSET/run.yaml")


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("$UNSET/run", "the environment variable UNSET is not set"),
        ("s3://${UNSET}/run", "the environment variable UNSET is not set"),
        ("$EMPTY/run", "the environment variable EMPTY is empty"),
        ("${UNSET:-x}/run", "cannot be expanded"),
        ("$(pwd)/run", "cannot be expanded"),
        ("~no-such-user/run", "is no user's home folder"),
    ],
)
def test_what_cannot_be_expanded_is_refused(sample, given, cause):
    for key in ("run_dir", "reference.source.path"):
        with pytest.raises(ConfigError, match=f"{key}: .*{cause}"):
            load_config(sample, [f"{key}={given}"])
    with pytest.raises(ConfigError, match=cause):
        load_source(given)


def test_an_override_replaces_a_path_whose_variable_is_unset(edited):
    assert load_config(edited("runs/a", "$UNSET/a"), ["run_dir=/x"]).run_dir == "/x"


@pytest.mark.parametrize(
    "name", ["a$UNSET", "$BUCKET", "a$$b", "[1]$x", "~x", "a\u00a0b", "a.nc,b"]
)
def test_a_name_that_exists_is_literal(edited, here, name):
    (here / name).mkdir()
    file = here / name / f"{name}.nc"
    file.touch()
    config = load_config(edited("runs/a", f"'{name}'"), [f"gcm.test=./{name}/{name}.nc"])
    assert config.run_dir == f"{here}/{name}"
    assert glob.glob(config.gcm.test[0].path[0]) == [str(file)]


def test_a_glob_that_matches_keeps_its_dollar_sign(here):
    (here / "a$UNSET-1.nc").touch()
    assert load_source("a$UNSET-*.nc").path == [f"{here}/a$UNSET-*.nc"]


@pytest.mark.parametrize("name", ["$BUCKET", "${UNSET}", "$$", "a\u00a0", "a,\u200b \u201cb\u201d"])
def test_a_dump_reads_back_to_the_same_paths_even_if_they_are_gone(sample, here, monkeypatch, name):
    monkeypatch.setenv("ODD", name)
    config = load_config(sample, ["run_dir=/x/$ODD", "gcm.test=['/x/$ODD', 's3://b/$ODD']"])
    assert config.run_dir == f"/x/{name}"
    assert with_values(config, {"seed": 0}) == config
    (here / "stored.yaml").write_text(dump_config(config), encoding="utf-8")
    assert load_config("stored.yaml") == config


def test_a_submitted_job_judges_the_expanded_run_dir(sample):
    assert load_config(sample, ["run_dir=$SCRATCH/a"], absolute_run_dir=True).run_dir == "/big/a"
    with pytest.raises(ConfigError, match="run_dir: b/a is relative"):
        load_config(sample, ["run_dir=$BUCKET/a"], absolute_run_dir=True)


def test_a_new_section_gets_its_paths_by_annotation(here):
    class Export(Section):
        gcm: Sources
        table: InputPath | None = None
        out: OutputPath

    given = {"gcm": "$BUCKET.nc", "table": "$$t.csv", "out": "$BUCKET"}
    marked = values.conform(given, Export, "export", values.Origin("/configs"))
    export = Export.model_validate(values.resolve_paths(marked, "export"))
    assert export.gcm[0].path == ["/configs/b.nc"]
    assert (export.table, export.out) == ("/configs/$t.csv", f"{here}/b")
    assert values.escape_paths(export.model_dump(), Export)["table"] == "/configs/$$t.csv"
    with pytest.raises(ConfigError, match=r"export\.out: b is relative"):
        values.resolve_paths(marked, "export", absolute_outputs=True)
