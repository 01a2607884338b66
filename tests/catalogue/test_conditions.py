import numpy as np
import pandas as pd
import pytest

from raywx.catalogue.conditions import select_years
from raywx.errors import ConfigError

YEARS = pd.DataFrame(
    {
        "nao": [-1, -0.5, 0.5, 1, np.nan],
        "Niño 3.4": np.float32([0.1, 0.2, 0.3, 0.4, 0.5]),
        "member": [0, 1, 2, 0, 1],
        "path": ["a.nc", "a.nc", "nao", "b.nc", "b.nc"],
    },
    pd.Index([1, 2, 3, 4, 5], name="year"),
)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("-0.5 < nao <= 0.5", [3]),
        ("NAO≥\u22120.5 & member=0", [4]),
        ("not nao > 0", [1, 2]),
        ("nao != 1", [1, 2, 3]),
        ("nao not in [1, -1]", [2, 3]),
        ("nao > 0.5 OR member = 1", [2, 4]),
        ("member = 2 or member = 0 and nao > 0.7", [3, 4]),
        ("(member = 2 or member = 0) and nao > 0.7", [4]),
        ("\u201cniño 3.4\u201d <= 0.2", [1, 2]),
        ("`Niño 3.4` < nao", [3, 4]),
        ("path = 'nao'", [3]),
        ("path in (a.nc, 'c.nc',)", [1, 2]),
        ("year > 3e0", [4, 5]),
    ],
)
def test_conditions(condition, expected):
    assert YEARS.index[select_years(YEARS, condition)].tolist() == expected


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("noa > 0", "no column 'noa'.*choose from year, nao"),
        ("nao > 7", "selects none of the 5 years; nao runs from -1 to 1"),
        ("nao > 0,5", "decimals with a point"),
        ("nao", "expected a comparison"),
        ("", "expected a column"),
        ("(nao > 0", "closing bracket"),
        ("1 < 2", "two numbers"),
        ("path > 'a'", "path is text"),
        ("path = 3", "path is text"),
        ("len(path) > 0", "expected a comparison"),
        ("(" * 5000, "nested"),
        ("not " * 5000, "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_explained(condition, message):
    with pytest.raises(ConfigError, match=message):
        select_years(YEARS, condition)


def test_random_conditions_agree_with_numpy():
    rng = np.random.default_rng(0)
    years = pd.DataFrame(rng.integers(-3, 4, (50, 2)), columns=["a", "b"])

    def draw(depth):
        if not depth:
            name, limit = rng.choice(["a", "b"]), rng.integers(-2, 3)
            x = years[name].to_numpy()
            symbol, truth = [("<", x < limit), (">=", x >= limit), ("=", x == limit)][limit % 3]
            return f"{name} {symbol} {limit}", truth
        (p, x), (q, y) = draw(rng.integers(depth)), draw(depth - 1)
        forms = [(f"({p} or {q})", x | y), (f"({p} and {q})", x & y), (f"not {q}", ~y)]
        return forms[rng.integers(3)]

    for condition, truth in (draw(3) for _ in range(40)):
        if truth.any():
            np.testing.assert_array_equal(select_years(years, condition), truth)


def test_any_text_gives_a_selection_or_a_one_line_error():
    rng = np.random.default_rng(0)
    words = ["nao", "path", "1", "'x'", "<", "=", "in", "not", "or", "(", ")", ",", "-", '"', "\n"]
    for _ in range(200):
        try:
            assert select_years(YEARS, " ".join(rng.choice(words, rng.integers(1, 6)))).any()
        except ConfigError as error:
            assert "\n" not in str(error)
