"""Wet days, spells and the dependence between variables, on weather whose values are known."""

import numpy as np
import pytest

from raywx.evaluation.data import Fields
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.kinds import millimetres
from raywx.evaluation.metrics import dependence, rain
from raywx.evaluation.metrics.table import Resamplings
from raywx.evaluation.seasons import MatchedRecords
from tests.evaluation.synthetic import axis, chained

GRID = OutputGrid(np.array([40.0, 41]), np.array([0.0, 1]))


def markov_rain(times, seed, stays_wet=0.6, stays_dry=0.8):
    """Millimetres a day. A wet day has 1 mm and an exponential 5 mm more."""
    rng, wet = np.random.default_rng(seed), np.zeros((len(times), 1, 2, 2), bool)
    for day, draw in enumerate(rng.random(wet.shape)):
        wet[day] = np.where(wet[day - 1], draw < stays_wet, draw > stays_dry)
    return Fields((wet * (1 + rng.exponential(5, wet.shape))).astype(np.float32), times)


def test_the_measures_are_those_of_a_markov_chain_despite_gaps_and_holes():
    months = chained(*(axis(30, (2001 + year, 1, 1), step=86400) for year in range(150)))
    reference = markov_rain(months, 0)
    reference.values[np.random.default_rng(1).random(reference.values.shape) < 0.2] = np.nan
    reference.values[:, :, 0, 0] = np.nan
    records = {"gcm": [markov_rain(months, 2, 0.8, 0.6)], "reference": [reference]}
    found = rain.describe(records, 0, 1.0, GRID, 40, 0)
    expected = {
        "wet_days": 1 / 3,
        "intensity": 6,
        "heavy": 1 + 5 * np.log(100 / 3),
        "wet_spell": 2.5,
        "dry_spell": 5,
    }
    for measure, value in expected.items():
        assert found["reference"][measure]["mean"]["value"] == pytest.approx(value, rel=0.06)
    error = found["gcm"]["dry_spell"]["error"]
    assert error["low"] < 5 - 2.5 < error["high"] < 3


@pytest.mark.parametrize(
    ("units", "value"), [("kg m-2 s-1", 2 / 21600), ("m", 0.002), ("mm/day", 8)]
)
def test_a_day_is_the_sum_of_its_steps_in_any_units(units, value):
    times = axis(11)[1:]
    steps = Fields(np.full((10, 1, 1, 1), value, np.float32), times)
    days = rain.daily(steps, 0, 0.25 / millimetres(units, times.step))
    assert [days.times.label(i) for i in range(len(days.times))] == ["2001-01-02T00:00"]
    assert days.values.item() == pytest.approx(8)


def test_the_dependence_is_that_of_the_anomalies_and_not_of_the_seasons():
    times = axis(3650, step=86400)

    def pair(seed, correlation):
        covariance = [[1, correlation], [correlation, 1]]
        values = np.random.default_rng(seed).multivariate_normal([0, 0], covariance, (3650, 2, 2))
        values = np.moveaxis(values, -1, 1) + 10 * times.month()[:, None, None, None]
        return Fields((values * np.array([1, 1e-6])[:, None, None]).astype(np.float32), times)

    gcm, reference = pair(0, 0.2), pair(1, -0.5)
    reference.values[::3, 0] = np.nan
    resamplings = Resamplings.from_records(
        MatchedRecords([gcm], [gcm], reference, reference, []), 100, 0
    )
    (found,) = dependence.describe(
        {"gcm": [gcm], "reference": [reference]}, ["tas", "pr"], GRID, resamplings
    )
    assert found["variables"] == ["tas", "pr"]
    assert found["rows"]["reference"]["mean"]["value"] == pytest.approx(-0.5, abs=0.02)
    assert found["rows"]["gcm"]["error"]["value"] == pytest.approx(0.7, abs=0.03)
