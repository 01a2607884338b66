"""Any input gives a value or a one-line ConfigError, with bounded work."""

import datetime
import random
from contextlib import suppress

import pytest
from pydantic import ValidationError

from raywx.config import limits
from raywx.config.loading import dump_config, load_config, load_source, with_values
from raywx.config.sources import Reference, period_bounds
from raywx.errors import ConfigError
from tests.tiny import peak_memory


def bomb(template):
    """Nine anchors, each of which uses the one before nine times."""
    levels = (f"&a{i + 1} " + template % ", ".join([f"*a{i}"] * 9) for i in range(8))
    return f"[&a0 {{k: v}}, {', '.join(levels)}]"


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("[" * 600 + "tas" + "]" * 600, "nested more than 20 deep"),
        ("{a: " * 600 + "1" + "}" * 600, "nested more than 20 deep"),
        ("[&a0 [x], " + ", ".join(f"&a{i + 1} [*a{i}]" for i in range(30)) + "]", "nested more"),
        ("[&v [tas, *v]]", r"the alias \*v is inside its own anchor"),
        ("[&v {<<: *v}]", r"the alias \*v is inside its own anchor"),
        (bomb("[%s]"), "more than 2,000 values"),
        (bomb("{<<: [%s]}"), "more than 2,000 values"),
        (f"[&s {'x' * 9000}{', *s' * 300}]", "2,000,000 characters"),
    ],
    ids=["lists", "mappings", "chain", "cycle", "merge-cycle", "bomb", "merge-bomb", "text-bomb"],
)
def test_unbounded_yaml_is_refused_everywhere(sample, edited, monkeypatch, value, cause):
    monkeypatch.setattr(limits, "MAX_VALUES", 2000)
    with pytest.raises(ConfigError, match=cause):
        load_config(sample, [f"variables={value}"])
    with pytest.raises(ConfigError, match=cause):
        load_source(f"{{path: {value}}}")
    with pytest.raises(ConfigError, match=cause):
        load_config(edited("step1:", f"variables: {value}\nstep1:"))


@pytest.mark.slow
def test_an_alias_bomb_takes_little_memory(sample):
    def load():
        with pytest.raises(ConfigError, match="more than 200,000 values"):
            load_config(sample, [f"variables={bomb('{<<: [%s]}')}"])

    assert peak_memory(load) < 5e6


def test_python_values_that_contain_themselves(sample):
    options = {}
    options["again"] = options
    with pytest.raises(ConfigError, match="contain themselves"):
        load_source({"path": "s3://b/a.nc", "storage_options": options})
    with pytest.raises(ConfigError, match="contain themselves"):
        with_values(load_config(sample), {"tune.space": options})


def test_the_depth_limit_is_exact_and_covers_dotted_keys(sample, here):
    def nested(depth):
        key = "reference.source.storage_options" + ".a" * (depth - 3)
        return load_config(sample, ["reference.source=s3://b/a.nc", f"{key}=1"])

    (here / "stored.yaml").write_text(dump_config(nested(20)), encoding="utf-8")
    assert load_config("stored.yaml") == nested(20)
    for depth in (21, 2000):
        with pytest.raises(ConfigError, match="nested more than 20 deep"):
            nested(depth)


PIECES = [
    *"[]{}:,-#&*!|>'\"%@?~=.$/\\ \t\n\r\0\x85\u00a0\u200b\u2028\u201c\u201d\u2013\u00b2\u0663",
    *(
        "&a ",
        "*a",
        "<<: ",
        "!!int ",
        "!!bool ",
        "!!set ",
        "!!map ",
        "? ",
        "- ",
        ": ",
        "\n  ",
        "---",
    ),
    *("null", "none", "true", "0", "-1", "1e999", ".nan", "9" * 5000, "2001", "2001-02-30", "a"),
    *('"\\0"', '"\\ud800"', '"\\UFFFFFFFF"', "${", "$HOME", "s3://", "file://", "%00", "[]", "{}"),
    *("path", "lat", "tail", "global", "paper", "0.1.0"),
]
KEYS = [
    *("run_dir", "variables", "region", "region.lat", "preset", "defaults", "evaluate.points"),
    *("gcm", "gcm.train", "gcm.train.0", "gcm.test.path", "gcm.train.period", "gcm.train.0.names"),
    *("gcm.train.storage_options.a", "reference", "reference.source", "reference.train"),
    *("step1", "step1.steps", "step1.quantiles", "step1.quantiles.tail", "step2.linear_correction"),
    *("tune.space", "tune.space.seed", "tune.space.gcm.train"),
]


def noise(rng):
    return "".join(rng.choices(PIECES, k=rng.randint(1, 3)))


def structure(rng, depth=2):
    kind = rng.choice("ssslm" if depth else "s")
    if kind == "s":
        return rng.choice(PIECES[-25:])
    items = [structure(rng, depth - 1) for _ in range(rng.randint(0, 2))]
    if kind == "l":
        return f"[{', '.join(items)}]"
    return "{" + ", ".join(f"{rng.choice(PIECES[-8:])}: {item}" for item in items) + "}"


def loads(path, overrides=()):
    """Whether the config loads. If not, the refusal must be one line that names the file."""
    try:
        dump_config(load_config(path, overrides))
    except ConfigError as error:
        lines = str(error).splitlines()
    else:
        return True
    assert len(lines) == 1
    assert lines[0].startswith(f"{path}: ")
    return False


def check_texts(sample, seed, count):
    rng, text, outcomes = random.Random(seed), sample.read_text("utf-8"), set()
    for _ in range(count):
        at = rng.randrange(len(text))
        changed = text[:at] + noise(rng) + text[at + rng.choice([0, 1, 5]) :]
        sample.write_bytes(changed.encode())
        outcomes.add(loads(sample))
    assert outcomes == {True, False}


def check_overrides(sample, seed, count):
    rng, outcomes = random.Random(seed), set()
    for _ in range(count):
        key = rng.choice(KEYS) + (f".{noise(rng)}" if rng.random() < 0.1 else "")
        value = rng.choice([noise, structure])(rng)
        outcomes.add(
            loads(sample, [f"{key}={value}", *rng.sample(["region.lon=[1,2]", "seed=1"], 1)])
        )
        with suppress(ConfigError):
            load_source(rng.choice([value, f"{{path: a, period: {value}}}"]))
    assert outcomes == {True, False}


@pytest.mark.parametrize("count", [40, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("check", [check_texts, check_overrides])
def test_random_input_gives_a_config_or_one_line(sample, check, count):
    check(sample, seed=count, count=count)


def test_random_periods_hold_exactly_their_days():
    """Python's calendar is the oracle for which periods are in order, and which overlap."""
    rng, first = random.Random(0), datetime.date(1999, 12, 1)
    for _ in range(500):
        days = [[rng.randrange(70), rng.randrange(20, 90)] for _ in range(3)]
        periods = [[str(first + datetime.timedelta(day)) for day in ends] for ends in days]
        a, b, test = (set(range(start, end + 1)) for start, end in days)
        try:
            Reference(source="a.nc", train=periods[:2], test=periods[2])
            accepted = True
        except ValidationError:
            accepted = False
        assert accepted == bool(a and b and test and not (a | b) & test)


def test_random_period_text_is_refused_or_in_order():
    rng, accepted = random.Random(0), 0
    pieces = ["2001", "2001", "0010", "-01", "-12", "-31", "-13", "T06", ":00", "Z", " ", "\u0663"]
    for _ in range(500):
        ends = ["".join(rng.choices(pieces, k=rng.randint(1, 3))) for _ in range(2)]
        with suppress(ConfigError):
            start, end = period_bounds(load_source({"path": "/a", "period": ends}).period)
            assert start <= end
            accepted += 1
    assert accepted
