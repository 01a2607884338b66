"""Each mistake is one line with the file, the key, the cause and the fix."""

import pytest

from raywx.config.loading import load_config
from raywx.errors import ConfigError


def message(path, *overrides):
    with pytest.raises(ConfigError) as caught:
        load_config(path, overrides)
    text = str(caught.value)
    assert text.startswith(f"{path}: ")
    assert "\n" not in text
    return text.removeprefix(f"{path}: ")


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("step1.step=1", "step1.step: unknown key; did you mean step1.steps?"),
        ("hidden=3", "hidden: unknown key; did you mean step1.hidden?"),
        ("step1.channels=3", "step1.channels: unknown key; did you mean step2.channels?"),
        ("gcm.test.peroid=2001", "gcm.test.peroid: unknown key; did you mean gcm.test.period?"),
        ("output.zzz=1", "output.zzz: unknown key; use one of resolution, "),
        ("seed.x=1", "seed.x: unknown key; set seed itself"),
        ("tune.space.step1.hiden=[1]", "tune.space: step1.hiden: unknown key; did you mean step1."),
        ("gcm.train.2=a.nc", "gcm.train.2: there are 2 entries; count from 0"),
        ("gcm.test=['']", "gcm.test.0: this is no path"),
        ("step1.steps", "the override 'step1.steps' is not key=value"),
        ("variables=[a", "the override of variables: line 1: not YAML"),
        ("step1.quantiles=[0.5,0.1]", "step1.quantiles: quantiles must rise strictly"),
        ("step1.quantiles=[a]", "step1.quantiles.0: 'a' cannot be used; it should be a valid num"),
        ("step1.quantiles.tail=2", "step1.quantiles.tail: 2 cannot be used; it should be less"),
        ("step1.quantiles=normal", "step1.quantiles: 'normal' has the wrong form"),
        ("step1.learning_rate=nan", "step1.learning_rate: 'nan' cannot be used; it should be a fi"),
        ("region=[30,60,-20,30]", "region: a box names its sides"),
        ("variables=(tas, pr)", "variables: a list needs square brackets; write [tas, pr]"),
        ("variables=['tas\N{FULLWIDTH COMMA}pr']", "variables: a list needs brackets and commas"),
        ("seed=true", "seed: 'true' cannot be used; it should be a valid integer"),
        ("preset=papr", "preset: 'papr' cannot be used; it should be 'default' or 'paper'"),
        ("reference.train=2001-13", "reference.train.0: '2001-13' is not a date"),
        ("reference.test=2001", "reference: the train period [2001-01-01, 2001-12-31] overlaps"),
    ],
)
def test_in_an_override(sample, override, expected):
    assert message(sample, override).startswith(expected)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("run_dir: runs/a\n", "", "run_dir: this is required; add it"),
        ("member:", "membr:", "gcm.train.1.membr: unknown key; did you mean gcm.train.1.member?"),
        ("region:", "step2.steps: 1\nregion:", "step2.steps: in a file, keys are not dotted"),
        ("step1:", "gcm:", "line 11: gcm is given twice"),
        ("  learning", "\tlearning", "line 12: not YAML"),
        ("data/3*.nc", "*.nc", "line 6: not YAML"),
        ("runs/a", "runs/\x07", "line 2 has a control character"),
    ],
)
def test_in_the_file(sample, old, new, expected):
    sample.write_text(sample.read_text("utf-8").replace(old, new), encoding="utf-8")
    assert message(sample).startswith(expected)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"", "this is not a config"),
        (b"- a\n", "this is not a config"),
        (b"\x89HDF\r\n\x1a\n\0\0\0", "this is data, not a config"),
        ("seed: 1\nrun_dir: été".encode("cp1252"), "line 2 is not UTF-8 text; save the file as"),
    ],
)
def test_a_file_that_is_no_config(sample, content, expected):
    sample.write_bytes(content)
    assert message(sample).startswith(expected)


def test_a_path_that_is_no_file(tmp_path):
    assert message(tmp_path / "absent.yaml").startswith("there is no such file")
    assert message(tmp_path).startswith("cannot be read")
