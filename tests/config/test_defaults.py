"""The defaults of a later version never reach an existing run."""

from pathlib import Path

import pytest
import yaml

from raywx.config import defaults, for_run
from raywx.config.loading import build_config, dump_config, load_config, with_values
from raywx.errors import ConfigError

STORED = Path(__file__).resolve().parents[1] / "stored" / "format-1" / "run" / "config.yaml"
OLD_TEXT = STORED.read_text()
SPARSE = {
    "run_dir": "/run",
    "gcm": {"train": "/gcm.nc"},
    "reference": {"source": "/reference.nc", "train": 2001},
}
# Keys that 0.1.0 did not have, each with the value that gives that version's behaviour.
ADDED_SINCE_0_1_0 = {
    "defaults": "0.1.0",
    "reference.aggregate": False,
    "tune.metric": "validation",
    "auto_bounds": False,
    "step1.epochs": None,
    "step1.schedule": "constant",
    "step1.storm_weight": 0,
    "step1.validate_storms": False,
    "step2.epochs": None,
    "step2.schedule": "constant",
    "step2.storm_weight": 0,
    "step2.read_wind": False,
}


def sparse(*overrides):
    return build_config(SPARSE, overrides, name="sparse", base="/")


def dotted(value, key=""):
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if not (isinstance(value, dict) and value):
        return {key.lstrip("."): value}
    return {k: v for name, item in value.items() for k, v in dotted(item, f"{key}.{name}").items()}


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_defaults_of_0_1_0(preset):
    """If this fails, add the earlier value to EARLIER_DEFAULTS. Never edit the YAML file.

    It holds what version 0.1.0 made of SPARSE. A new key also goes in ADDED_SINCE_0_1_0.
    """
    pinned = yaml.safe_load(Path(__file__).with_name("defaults-0.1.0.yaml").read_text())[preset]
    now = yaml.safe_load(dump_config(sparse("defaults=0.1.0", f"preset={preset}")))
    del now["catalogue"]  # It changes no run, and 0.1.0 made no catalogue.
    assert dotted(now) == dotted(pinned) | ADDED_SINCE_0_1_0


def test_a_new_config_takes_and_stores_the_newest_defaults():
    stored = yaml.safe_load(dump_config(sparse()))
    assert (stored["defaults"], stored["reference"]["aggregate"]) == ("0.2.0", True)


@pytest.mark.parametrize("overrides", [[], ["run_dir=/elsewhere"], ["preset=paper"]])
def test_a_config_stored_by_0_1_0_keeps_its_defaults(tmp_path, overrides):
    best = tmp_path / "best.yaml"
    best.write_text(f"# Trial 3\n{OLD_TEXT}")
    config = load_config(best, overrides)
    assert (config.defaults, config.reference.aggregate) == ("0.1.0", False)
    assert for_run(config, dump_config(sparse())) == config
    best.write_text(dump_config(config))
    assert load_config(best) == config


def test_a_stored_config_can_be_moved_to_the_newest_defaults():
    assert load_config(STORED, ["defaults=0.2.0"]).reference.aggregate


def test_what_only_0_1_0_accepted_still_loads(tmp_path, monkeypatch, caplog):
    monkeypatch.delenv("UNSET", raising=False)
    values = yaml.safe_load(OLD_TEXT) | {"run_dir": "/x/$UNSET/run"}
    values["gcm"]["train"][0] |= {"path": ["az://$HOME/a.nc"]}
    values["gcm"]["test"][0] |= {"storage_options": {"anon": True}}
    values["tune"]["space"] = {"gcm.validation.member": [0, 1]}
    config = build_config(values, name="old", base="/")
    assert (config.run_dir, config.gcm.train[0].path) == ("/x/$UNSET/run", ["az://$HOME/a.nc"])
    assert "gcm.test.0.storage_options: these apply only to a URL" in caplog.text
    (tmp_path / "again.yaml").write_text(dump_config(config))
    assert load_config(tmp_path / "again.yaml") == config


def test_a_sparse_config_takes_the_defaults_of_its_run():
    old = for_run(sparse("preset=paper", "seed=3"), OLD_TEXT)
    assert old == sparse("preset=paper", "seed=3", "defaults=0.1.0")
    assert not with_values(old, {"preset": "default"}).reference.aggregate
    assert not for_run(with_values(sparse(), {"seed": 1}), dump_config(old)).reference.aggregate
    assert for_run(sparse(), dump_config(sparse())) == sparse()


@pytest.mark.parametrize("choice", ["defaults=0.2.0", "reference.aggregate=true"])
def test_the_users_choice_wins_over_the_run(choice):
    assert for_run(sparse(choice), OLD_TEXT).reference.aggregate


@pytest.mark.parametrize(
    ("text", "cause"), [("", "damaged"), ("a: [", "damaged"), ("defaults: 9.0.0", "upgrade raywx")]
)
def test_a_run_of_unknown_defaults_is_refused_until_they_are_set(text, cause):
    with pytest.raises(ConfigError, match=f"/run: .*{cause}.*set `defaults`"):
        for_run(sparse(), text)
    assert for_run(sparse("defaults=0.1.0"), text).defaults == "0.1.0"


def test_earlier_defaults_compose_with_presets(monkeypatch):
    earlier = {
        "default": {"seed": 9, "step1": {"hidden": 5}, "gcm": {"train": {"member": 0}}},
        "paper": {"step2": {"blocks": 3}},
    }
    monkeypatch.setitem(defaults.EARLIER_DEFAULTS, "0.1.0", earlier)
    paper = for_run(sparse("preset=paper"), OLD_TEXT)
    assert (paper.seed, paper.step1.hidden, paper.step2.blocks) == (9, 60, 3)
    plain = with_values(paper, {"preset": "default"})
    assert (plain.step1.hidden, plain.step2.blocks, plain.gcm.train[0].member) == (5, 2, 0)
    assert with_values(plain, {"defaults": "0.2.0"}) == sparse()
