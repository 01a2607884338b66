"""The parts of the calibration to cells, against closed forms and NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal

from raywx.data.times import DAY, TimeAxis
from raywx.models.debias.linear import Series
from raywx.models.dependence import Dependence, Finished
from raywx.models.persistence import filtered
from raywx.models.quantile_map import QuantileMap
from raywx.models.rain_change import change_factor

TIMES = TimeAxis(np.arange(8000) * DAY, "noleap", DAY)
SEASONS, ALL = TIMES.season(), np.ones(8000, bool)


def test_a_quantile_map_gives_ties_and_quantiles_by_season():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1, 8000)).astype("f4")
    target = np.clip(rng.normal(np.where(SEASONS == 2, -1, 0.5), size=(1, 8000)), 0, 2)
    target[0, ::7] = np.nan
    found = QuantileMap.fit(values, SEASONS, target, SEASONS)(values, SEASONS).clip(0, 2)
    for season in range(4):
        ours, theirs = found[0, season == SEASONS], target[0, season == SEASONS]
        theirs = theirs[~np.isnan(theirs)]
        for end in (0, 2):
            assert (ours == end).mean() == pytest.approx((theirs == end).mean(), abs=0.003)
        assert np.quantile(ours, 0.9) == pytest.approx(np.quantile(theirs, 0.9), abs=0.03)


def test_a_quantile_map_goes_on_rising_past_its_sample():
    values = np.random.default_rng(1).normal(size=(1, 8000)).astype("f4")
    mapping = QuantileMap.fit(values, SEASONS, 3 * values + 1, SEASONS)
    far = np.array([[-40, 9, 40]], "f4")
    np.testing.assert_allclose(mapping(far, SEASONS[:3]), 3 * far + 1, rtol=1e-3)


def test_a_quantile_map_keeps_the_mean_of_the_targets_extremes():
    rng = np.random.default_rng(2)
    values, target = rng.normal(size=(2, 20, 250)).astype("f4")
    found = QuantileMap.fit(values, SEASONS[:250], target, SEASONS[:250])(values, SEASONS[:250])
    ours, theirs = (np.sort(x)[:, -10:].mean(1) for x in (found, target))
    assert np.median(np.abs(ours - theirs)) < 0.02


def fitted_dependence(member, reference):
    """With no quantile map after it."""

    def finished(values):
        series = [replace(reference, values=one) for one in values]
        return Finished(series, series)

    anchors = np.arange(len(member.values))
    return Dependence.fit(anchors, [member], finished([reference.values]), finished)


def test_the_dependence_becomes_the_references():
    def series(covariance, persistence, seed):
        noise = np.random.default_rng(seed).multivariate_normal(np.zeros(6), covariance, 8000).T
        z = scipy.signal.lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], noise)
        return Series(z.reshape(3, 2, -1).astype("f4"), TIMES, ALL, ALL)

    apart = np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    reference, member = series(0.3**apart, 0.6, 0), series(0.7**apart, 0.3, 1)
    model = fitted_dependence(member, reference)
    unseen = series(0.7**apart, 0.3, 2).values
    mixed = model(unseen, model.projection, model.amplitudes(unseen))
    found = filtered(mixed, TIMES, model.log_gain).reshape(6, -1)
    np.testing.assert_allclose(np.cov(found), 0.3**apart, atol=0.1)
    assert np.mean(found[:, 1:] * found[:, :-1]) / found.var() == pytest.approx(0.6, abs=0.02)


def test_chance_differences_between_short_records_are_not_copied_whole():
    """Both records have the same covariance, so the best correction is none."""
    times, everything = TIMES[:900], ALL[:900]
    reference, member, unseen = (
        Series(z.astype("f4"), times, everything, everything)
        for z in np.random.default_rng(3).normal(size=(3, 12, 1, 900))
    )
    model = fitted_dependence(member, reference)
    mixed = model(unseen.values, model.projection, model.amplitudes(unseen.values))
    change = np.cov(mixed[:, 0]) - np.cov(unseen.values[:, 0])
    chance = np.cov(reference.values[:, 0]) - np.cov(member.values[:, 0])
    assert np.linalg.norm(change) < 0.9 * np.linalg.norm(chance)


def test_the_factor_undoes_a_false_change_and_leaves_a_desert_alone():
    usual = np.ones((1, 12, 2, 4), "f4") * (np.arange(12) < 2)[:, None, None]
    amounts = usual[..., SEASONS] * np.array([[1.2], [1.5]], "f4")
    found = change_factor(amounts, usual, TIMES, 90, 3)
    np.testing.assert_allclose(found[0, 0], 1.2 / 1.5, atol=0.01)
    np.testing.assert_array_equal(found[0, -1], 1)
