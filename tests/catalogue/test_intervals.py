"""90% intervals must cover a known answer 85% to 95% of the time."""

import numpy as np
import pytest
import scipy.signal
import scipy.stats

from raywx.catalogue.record import EventDefinition
from raywx.catalogue.reference import describe_reference
from raywx.catalogue.return_levels import ReturnLevels, interval

PERIODS = np.array([10.0, 100.0])


def assert_covers(ends, truth):
    covered = ((ends[0] <= truth) & (truth <= ends[1])).mean(0)
    print("coverage", covered)
    np.testing.assert_allclose(covered, 0.9, atol=0.05)


def intervals(estimate, samples):
    return np.stack([interval(estimate(sample)[1], 0.9) for sample in samples], axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(("years", "shape"), [(144, 0.0), (144, 0.2), (2000, -0.1)])
def test_coverage_for_independent_years(years, shape):
    law = scipy.stats.genextreme(shape)
    samples = law.rvs((800, years), random_state=np.random.default_rng(1))
    estimate = ReturnLevels(np.ones(years), np.arange(years), PERIODS)
    assert_covers(intervals(estimate, samples), law.isf(1 / PERIODS))


@pytest.mark.slow
@pytest.mark.parametrize("shared", [0.3, 0.8, 1.0])
def test_coverage_when_realisations_share_their_gcm_year(shared):
    rng, years, realisations = np.random.default_rng(2), 300, 8
    gcm, own = rng.standard_normal((800, years, 1)), rng.standard_normal((800, years, realisations))
    samples = (np.sqrt(shared) * gcm + np.sqrt(1 - shared) * own).reshape(800, -1)
    estimate = ReturnLevels(np.ones(years * realisations), np.arange(years).repeat(8), PERIODS)
    assert_covers(intervals(estimate, samples), scipy.stats.norm.isf(1 / PERIODS))


def test_the_interval_is_that_of_resampling_gcm_years():
    rng = np.random.default_rng(3)
    values = rng.standard_normal((4000, 1)) + 0.5 * rng.standard_normal((4000, 5))
    estimate = ReturnLevels(np.ones(values.size), np.arange(4000).repeat(5), np.array([5.0]))
    resampled = [np.quantile(values[rng.integers(4000, size=4000)], 0.8) for _ in range(400)]
    assert estimate(values.ravel())[1].std() == pytest.approx(np.std(resampled), rel=0.15)


def test_a_weight_counts_like_as_many_years():
    rng = np.random.default_rng(4)
    values, weights = rng.gumbel(size=3000), rng.integers(1, 4, 3000)
    levels, _ = ReturnLevels(weights, np.arange(3000), PERIODS)(values)
    np.testing.assert_allclose(
        levels, np.quantile(values.repeat(weights), 1 - 1 / PERIODS), rtol=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("years", [10, 30])
def test_coverage_of_the_error_that_short_training_records_leave(years):
    """Each point is a trial: a perfect GCM's tail is mapped to that of a short reference."""
    rng, steps, points, memory = np.random.default_rng(5), 365, 600, 0.6

    def weather():
        white = rng.standard_normal((points, years * steps), np.float32)
        normal = scipy.signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], white)
        return -scipy.special.log_ndtr(-normal)  # exponential, and clustered in time

    def tail(values):
        threshold = np.quantile(values, 0.98, axis=1)
        return threshold, (values - threshold[:, None]).clip(0).mean(1) / 0.02

    reference, truth = weather(), np.log(100 * steps)
    (wanted, wanted_excess), (made, made_excess) = tail(reference), tail(weather())
    level = wanted + (truth - made) * wanted_excess / made_excess
    statistics = describe_reference(
        reference,
        np.arange(years).repeat(steps),
        np.empty((0, points)),
        np.ones(points),
        EventDefinition(variable="x", units="1"),
        is_speed=False,
        length_ratio=1,
    )
    shift, stretch = statistics.replicates(1000)
    assert_covers(interval(statistics.threshold + shift + stretch * (level - wanted), 0.9), truth)
