"""Following the fix that a message proposes gives the value that the user meant."""

import json
import re

import pytest

from raywx.config.loading import load_config
from raywx.errors import ConfigError


def refusal(path, *overrides):
    with pytest.raises(ConfigError) as caught:
        load_config(path, overrides)
    return str(caught.value)


def value_at(config, key):
    value = config.model_dump(mode="json")
    for part in key.split("."):
        value = value[int(part) if isinstance(value, list) else part]
    return value


@pytest.mark.parametrize(
    ("mistake", "advice", "fix", "key", "expected"),
    [
        ("step1.step=7", r"did you mean (\S+)\?", "{}=7", "step1.steps", 7),
        ("tune.grace_periods=7", r"did you mean (\S+)\?", "{}=7", "tune.grace", 7),
        ("output.zzz=7", r"use one of (\w+)", "output.{}=7", "output.resolution", 7),
        ("seed.x=7", r"set (\w+) itself", "{}=7", "seed", 7),
        ("step1.steps", r"as in (\S+)", "{}", "step1.steps", 20),
        ("pr", r"or (variables=\S+)", "{}", "variables", ["tas", "pr"]),
        ("region=alps", r"use (\w+)", "region={}", "region", None),
        ("region=alps", r"such as (.*)", "region={}", "region.lon", [-15, 20]),
        ("region.lat=40, 50", r"write (.*)", "region.lat={}", "region.lat", [40, 50]),
        ("region.lat=[50,40]", r"\[south, north\]", "region.lat=[40,50]", "region.lat", [40, 50]),
        ("region.lon=[0,400]", "within -360 to 360", "region.lon=[0,40]", "region.lon", [0, 40]),
        ("step1.quantiles=.1,.9", "write (.*)", "step1.quantiles={}", "step1.quantiles.1", 0.9),
        ("step1.halo=1,5", "decimal point", "step1.halo=1.5", "step1.halo", 1.5),
        ("gcm.test=/a.nc, /b.nc", "write (.*)", "gcm.test={}", "gcm.test.1.path", ["/b.nc"]),
        ("gcm.train.2=/a", r"count from (\d)", "gcm.train.{}=/a", "gcm.train.0.path", ["/a"]),
        ("fine_level=2", r"at least (\d)", "fine_level={}", "fine_level", 5),
        ("run_dir=/$UNSET", r"write (\S+) for", "run_dir=/{}UNSET", "run_dir", "/$UNSET"),
        ('run_dir="/a\\tb"', "'single quotes'", "run_dir='/a\\tb'", "run_dir", "/a\\tb"),
        ("gcm.test=[/a[1]]", "'single quotes'", "gcm.test=['/a[1]']", "gcm.test.0.path", ["/a[1]"]),
        ("variables=a,a", "keep one", "variables=a", "variables", ["a"]),
        ("seed=[!!set 1]", "remove it", "seed=1", "seed", 1),
        *(
            (f"reference.test={text}", advice, "reference.test={}", "reference.test", [period])
            for text, advice, period in [
                ("2005-2009", "write (.*)", ["2005", "2009"]),
                ("2005-03, 2009", "write (.*)", ["2005-03", "2009"]),
                ("2005-03-01 to 2009-02-28", "write (.*)", ["2005-03-01", "2009-02-28"]),
            ]
        ),
        *(
            (f"gcm.test.period={text}", advice, fix, "gcm.test.0.period", period)
            for text, advice, fix, period in [
                ("3/2001", r"or (\S+)$", "gcm.test.period={}", ["2001-03-15T06:00"] * 2),
                ("[1,2,3]", "such as (.*)", "gcm.test.period={}", ["2001-01-01", "2010-12-31"]),
                ("[[1],[2]]", "as in (.*)", "gcm.test.period={}", ["2001-01-01", "2010-12-31"]),
                ("[2009,2005]", "swap", "gcm.test.period=[2005,2009]", ["2005", "2009"]),
            ]
        ),
    ],
)
def test_in_an_override(sample, monkeypatch, mistake, advice, fix, key, expected):
    monkeypatch.delenv("UNSET", raising=False)
    proposed = re.search(advice, refusal(sample, mistake))
    assert value_at(load_config(sample, [fix.format(*proposed.groups())]), key) == expected


@pytest.mark.parametrize(
    ("mistakes", "advice", "fix"),
    [
        ("variables=t output.winds=on", "add them", 'variables=["t", "vorticity", "divergence"]'),
        (
            "variables=u,vorticity,divergence output.winds=on",
            "drop them",
            'variables=["vorticity", "divergence"]',
        ),
        (
            "step1.quantile_weight=0 step1.spectrum_weight=0 step1.storm_weight=0",
            "steps to 0",
            "step1.steps=0",
        ),
        ("reference.test=2001-12-31", "move one", 'reference.train=[["2001", "2001-12-30"]]'),
        ("fine_level=2", "lower coarse_level", "coarse_level=2"),
    ],
)
def test_keys_that_conflict(sample, mistakes, advice, fix):
    assert advice in refusal(sample, *mistakes.split())
    key, _, value = fix.partition("=")
    assert value_at(load_config(sample, [*mistakes.split(), fix]), key) == json.loads(value)


def test_a_change_to_sources_that_are_not_there(sample):
    change = "gcm.validation.member=1"
    assert "set gcm.validation itself first" in refusal(sample, change)
    assert "tune.space: gcm.validation has no" in refusal(sample, f"tune.space.{change}")
    assert load_config(sample, ["gcm.validation=a.nc", change]).gcm.validation[0].member == 1


def test_a_variable_that_cannot_name_an_output(sample):
    names = re.search(r"`names: (.*)`", refusal(sample, "variables=t/2m"))[1]
    config = load_config(sample, ["variables=x", f"reference.source.names={names}"])
    assert config.reference.source.names == {"x": "t/2m"}


def test_a_name_that_starts_with_a_tilde(sample, here):
    name = re.search(r"or (\S+) for that name", refusal(sample, "run_dir=~draft"))[1]
    assert load_config(sample, [f"run_dir={name}"]).run_dir == f"{here}/~draft"


@pytest.mark.parametrize(
    ("right", "wrong", "advice"),
    [
        ("run_dir: ", "run_dir:", "line 2: not YAML; write a colon and a space"),
        ("region: ", "region = ", "line 3: not YAML; write a colon and a space"),
        ("rate: ", "rate:", "step1.learning_rate: write a colon and a space"),
        ("member: 0", "member:0", "gcm.train.1.member: write a colon and a space"),
        ("  learning", "\tlearning", "line 12: not YAML (it is indented with a tab)"),
        ("step1:", "---\nstep1:", "line 11: --- starts a second YAML document; remove"),
        ("# Météo", "```yaml", "line 1: ``` is Markdown, not YAML; remove"),
        ("step1:\n  ", "step1.", "nest each under the one before"),
        ("member: 0", "member: 0, 'member': 1", "line 5: member is given twice; keep one"),
        ("runs/a", "{{runs/a}}", "line 2: a list or mapping stands in place of a key; remove"),
        ("runs/a", "runs/a\x1a", "line 2 has a control character (U+001A); delete it"),
    ],
)
def test_in_the_file(edited, right, wrong, advice):
    """Each fix leads back to the sample, which the other tests load."""
    assert advice in refusal(edited(right, wrong))
