"""The unit parser: new spellings, factors that stored runs depend on, and hostile text."""

import json
import math
import random
from pathlib import Path

import pytest

from raywx.data.reader.units import canonical, conversion, parse

# What version 0.1.0 gave. Runs are keyed by a hash of these spellings and factors.
PINNED = json.loads(Path(__file__).with_name("units_0.1.0.json").read_text(encoding="utf-8"))


@pytest.mark.slow
def test_canonical_spellings_and_their_factors_never_change():
    for given, wanted, *factors in PINNED["canonical"]:
        assert canonical(given) == wanted
        assert repr(list(conversion(given, wanted))) == repr(factors), given


def test_factors_between_spellings_never_change():
    for given, wanted, *factors in PINNED["pairs"]:
        assert repr(list(conversion(given, wanted))) == repr(factors), given


@pytest.mark.parametrize(
    ("given", "wanted", "scale"),
    [
        ("kg/(m2 s)", "kg m-2 s-1", 1),
        ("kg (m2 s)-1", "kg m-2 s-1", 1),
        ("kg/(m^2*day)", "mm/day", 1),
        ("mm/6hr", "mm/day", 4),
        ("mm/(3 h)", "mm/day", 8),
        ("mm per 12 hours", "mm/day", 2),
        ("kg m-2/6h", "mm/day", 4),
        ("m of water equivalent", "mm", 1000),
        pytest.param("inch/day", "mm/day", 25.4, marks=pytest.mark.slow),
        pytest.param("MJ m-2 d-1", "W m-2", 1e6 / 86400, marks=pytest.mark.slow),
    ],
)
def test_brackets_periods_and_the_units_that_pint_defines(given, wanted, scale):
    assert conversion(given, wanted) == pytest.approx((scale, 0))


@pytest.mark.parametrize(
    "text", ["m^99", "9^9^9^9", "(((9)^9)^9)^9", "1e999 m", "0 m", "m/0", "m " * 5000, "(m", "m/"]
)
def test_absurd_units_are_unknown(text):
    assert parse(text) is None


@pytest.mark.slow
def test_any_text_gives_a_finite_unit_or_none():
    rng = random.Random(0)
    words = [
        *"ms()/*^-+.90 %°{}⁻²\\'\n_e",
        "kg",
        "10",
        "**",
        " per ",
        "hr",
        "degC",
        "in",
        "dB",
        "nan",
    ]
    units = [parse("".join(rng.choices(words, k=rng.randint(1, 9)))) for _ in range(5000)]
    known = [unit for unit in units if unit]
    assert len(known) > 100
    assert all(0 < unit.scale < math.inf for unit in known)
