import numpy as np
import pytest
from scipy import optimize, stats

from raywx.evaluation.metrics import return_levels as module
from raywx.evaluation.metrics.blocks import split_into_blocks
from raywx.evaluation.metrics.bootstrap import CONFIDENCE
from raywx.evaluation.metrics.return_levels import PERIODS, fit_pareto, peaks, return_levels
from tests.evaluation.synthetic import axis, chained


def test_peaks_are_one_for_each_event_and_a_gap_ends_an_event():
    series = np.zeros(30)
    series[[2, 3, 6, 12, 19, 20]] = [1, 3, 2, 1, 5, 4]
    blocks = split_into_blocks([chained(axis(20), axis(10, (2001, 2, 1)))])
    assert peaks(series, blocks, 0.5).tolist() == [3, 12, 19, 20]


@pytest.mark.parametrize("shape", [-0.2, 0.0, 0.2])
def test_the_pareto_fit_uses_scipys_l_moments_and_finds_the_parameters(shape):
    sample = stats.genpareto.ppf((np.arange(2000) + 0.5) / 2000, shape, scale=2)
    found = fit_pareto(sample)
    first, second = stats.lmoment(sample, [1, 2])
    assert found[0] == pytest.approx(2 - first / second)
    assert found == pytest.approx([shape, 2], abs=0.01)


def test_the_grid_search_finds_the_bounds_that_an_optimiser_does(monkeypatch):
    monkeypatch.setattr(module, "_LIMIT_FACTOR", 1)
    sample = stats.genpareto.ppf((np.arange(80) + 0.5) / 80, 0.1)

    def deviance(parameters, level):
        shape, log_rate = parameters
        scale = level * shape / np.expm1(shape * (np.log(500) + log_rate))
        fit = np.sum(np.log(scale) + (1 + 1 / shape) * np.log1p(shape * sample / scale))
        return 2 * fit + len(sample) * log_rate**2

    def profile(level):
        return optimize.minimize(deviance, [0.1, 0], (level,), "Nelder-Mead").fun

    shape, _, scale = stats.genpareto.fit(sample, floc=0)
    best = profile(stats.genpareto.isf(1 / 500, shape, scale=scale))
    for (bound,) in module.profile_interval(sample, np.array([500]), 0.9):
        assert profile(bound) - best == pytest.approx(stats.chi2.ppf(0.9, 1), rel=0.03)


def test_return_levels_of_exponential_noise_follow_the_logarithm():
    blocks = split_into_blocks([axis(60 * 365, step=86400)])
    series = np.random.default_rng(0).permutation(-np.log((np.arange(60 * 365) + 0.5) / 21900))
    high, low = (return_levels(sign * series, blocks, sign) for sign in (1, -1))
    for period, level, mirrored in zip(PERIODS, high["levels"], low["levels"], strict=True):
        assert level["value"] == pytest.approx(np.log(365 * period), rel=0.03)
        assert level["low"] < level["value"] < level["high"]
        assert mirrored["high"] == pytest.approx(-level["low"])
        assert level["beyond_record"] == (period > 60)
    assert high["short"] is None


def test_too_few_peaks_give_no_level():
    fit = return_levels(np.arange(40.0), split_into_blocks([axis(40)]), 1)
    assert fit["short"].startswith("only 1 of")
    assert {level["value"] for level in fit["levels"]} == {None}


@pytest.mark.parametrize("change", [np.round, lambda x: np.minimum(x, 2), lambda x: 1.0 * (x > 2)])
def test_tied_peaks_give_finite_levels_near_the_largest(change):
    series = change(np.random.default_rng(0).standard_normal(14610))
    level = return_levels(series, split_into_blocks([axis(14610)]), 1)["levels"][PERIODS.index(10)]
    assert level["low"] <= level["value"] <= level["high"]
    assert level["value"] == pytest.approx(series.max(), rel=0.25)


def clustered(rng, steps, memory):
    """Exceedance probabilities of a max-autoregressive series, with extremal index 1 - memory."""
    shocks = rng.exponential(size=steps)
    if memory:
        shocks[1:] /= 1 - memory
        decay = np.arange(steps) * np.log(memory)
        shocks = np.exp(np.minimum.accumulate(np.log(shocks) + decay) - decay)
    return -np.expm1(-shocks)


def true_probability(period, memory):
    """The exceedance probability of the level at which an event starts once in `period` years.

    An event starts where four 6-hourly steps below the level are followed by one above it.
    """

    def surplus(x):
        return np.exp(-x * (4 - 3 * memory)) * -np.expm1(-x * (1 - memory)) * 1461 * period - 1

    return -np.expm1(-optimize.brentq(surplus, 0, 0.1))


def coverage(shape, years, memory, confidence, trials, seed=0):
    """The share of simulated records whose 10-year and 100-year intervals hold the true level."""
    rng, blocks = np.random.default_rng(seed), split_into_blocks([axis(1461 * years)])

    def value(probability):
        return np.expm1(-shape * np.log(probability)) / shape if shape else -np.log(probability)

    truth = {period: value(true_probability(period, memory)) for period in (10, 100)}
    covered = []
    for _ in range(trials):
        series = value(clustered(rng, blocks.steps, memory))
        found = return_levels(series, blocks, 1, confidence)["levels"]
        levels = dict(zip(module.PERIODS, found, strict=True))
        if levels[100]["value"] is not None:
            covered.append([levels[t]["low"] <= v <= levels[t]["high"] for t, v in truth.items()])
    return np.mean(covered, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "years", "memory", "confidence"),
    [
        (-0.2, 1, 0, 0.9),
        (0, 3, 0.7, 0.9),
        (0.1, 40, 0, 0.9),
        (-0.2, 5, 0.5, CONFIDENCE),
        (0.1, 1, 0.5, CONFIDENCE),
    ],
)
def test_intervals_cover_the_true_level_as_often_as_they_claim(
    shape, years, memory, confidence, monkeypatch
):
    monkeypatch.setattr(module, "PERIODS", (10, 100))  # Short periods would need fits of their own.
    found = coverage(shape, years, memory, confidence, trials=300)
    assert found == pytest.approx([confidence] * 2, abs=0.05 if confidence == 0.9 else 0.035)
