"""Other ways to type the same config."""

import pytest

from raywx.config.loading import dump_config, load_config, with_values
from raywx.config.training import Step2
from raywx.errors import ConfigError


@pytest.mark.parametrize("name", ["global", "Globe", "world", "whole globe", "None", "'global'"])
def test_the_globe(sample, edited, name):
    assert load_config(sample, [f"region={name}"]).region is None
    assert load_config(edited("western-europe", name)).region is None


@pytest.mark.parametrize(
    "text", ["tas, pr", "tas,pr", "tas pr", "'tas, pr'", "[tas pr]", "tas; pr"]
)
def test_variables_without_brackets(sample, edited, text):
    assert load_config(sample, [f"variables={text}"]).variables == ["tas", "pr"]
    assert load_config(edited("step1:", f"variables: {text}\nstep1:")).variables == ["tas", "pr"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("region: ", "region:\u00a0 "),
        (": ", ":\u00a0"),
        (": ", "\u202f: "),
        (": ", ":\t"),
        ("region: ", "region\uff1a"),
        ("\n  ", "\n\u00a0\u00a0"),
        ("\n", "\u00a0\n"),
        ("\n", "\t\r\n\t\r\n"),
        ("\n", "\u200b\n\ufeff"),
        (", ", ",\u3000"),
        ("run_dir", "run\u00ad_dir"),
        ("données brutes", "données\u00a0brutes"),
        ("runs/a", "ru\u200bns/a\u00a0# it's here"),
        ("runs/a", "\u201cruns/a\u201d"),
        ("data/1.nc", "\u2018data/1.nc\u2019"),
        ("2002, 2002", "\u201e2002\u201c, \u201c2002\u201d"),
        (" data/3*.nc", "\n  \u2013\u00a0data/3*.nc"),
        ("2001-12-31", "2001\u201112\u201131"),
        ("1e-3", "1e\u22123"),
        ("western-europe", "Western Europe"),
    ],
)
def test_pasted_text(sample, edited, old, new):
    expected = load_config(sample)
    assert load_config(edited(old, new)) == expected


@pytest.mark.parametrize("text", ["seed\u00a0=\u200b3", "\u201cseed=3\u201d", "seed=\u20183\u2019"])
def test_a_pasted_override(sample, text):
    assert load_config(sample, [text]).seed == 3


def test_quoted_text_and_apostrophes_are_kept(sample):
    points = "{l\u2019Aquila d\u2019est: [42, 13], 'a,\u00a0\u201cb\u201d ': [1, 2]}"
    config = load_config(sample, [f"evaluate.points={points}"])
    assert list(config.evaluate.points) == ["l\u2019Aquila d\u2019est", "a,\u00a0\u201cb\u201d "]


def test_anchors_and_merge_keys(edited):
    text = "step2: &both {steps: 3}\nstep1:\n  <<: *both"
    config = load_config(edited("step1:", text))
    assert (config.step1.steps, config.step2.steps, config.step1.learning_rate) == (3, 3, 0.001)


@pytest.mark.parametrize(
    ("section", "alias", "name", "value"),
    [
        ("step1", "batch_time_steps", "batch_steps", 512),
        ("step2", "batch_time_steps", "batch_steps", 512),
        ("step1", "linear_correction", "closed_form", True),
        ("step2", "linear_correction", "closed_form", True),
        ("tune", "grace_period", "grace", 3),
        ("output", "realizations", "realisations", 3),
    ],
)
def test_an_alias_is_the_same_key(edited, here, section, alias, name, value):
    def load(text, *overrides):
        path = edited("step1:\n  learning_rate: 1e-3", f"preset: paper\n{text}")
        return load_config(path, overrides)

    expected = load(f"{section}: {{{name}: {value}}}")
    assert expected != load("")
    assert load(f"{section}: {{{alias}: {value}}}") == expected
    assert load(f"{section}: {{{name}: 0}}", f"{section}.{alias}={value}") == expected
    assert with_values(load(""), {f"{section}.{alias}": value}) == expected
    assert alias not in dump_config(load("", f"{section}.{alias}={value}"))
    with pytest.raises(ConfigError, match=f"{section}: {alias} and {name} are the same key"):
        load(f"{section}: {{{alias}: {value}, {name}: {value}}}")


def test_an_alias_in_the_search_space_keeps_the_stored_spelling(sample):
    space = "tune.space={step1.linear_correction: [true], step2.batch_steps: [300]}"
    config = load_config(sample, [space, "tune.space.step2.batch_time_steps=[400]"])
    assert config.tune.space == {"step1.closed_form": [True], "step2.batch_steps": [400]}
    with pytest.raises(ConfigError, match="are the same key"):
        load_config(sample, ["tune.space={step1.linear_correction: [], step1.closed_form: []}"])


def test_an_alias_in_python():
    assert Step2.model_validate({"batch_time_steps": 300}).batch_steps == 300
