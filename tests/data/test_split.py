import numpy as np
import pytest

from raywx.data.split import Seasons, runs, split_gcm, split_reference, spread
from raywx.data.times import TimeAxis


def axis(numbers, calendar="noleap"):
    return TimeAxis(np.asarray(numbers) * 21_600, calendar, 21_600)


def test_a_fifth_of_the_reference_validates_in_every_season():
    roles = split_reference(axis(np.arange(1460)), None, "reference")
    assert not (roles.train & roles.validation).any() and roles.both.all()
    assert roles.validation.mean() == pytest.approx(0.2, abs=0.03)
    assert len(set(roles.times[roles.validation].month() % 12 // 3)) == 4


def test_the_gcm_is_compared_in_the_references_seasons_whatever_its_calendar():
    reference = split_reference(axis(np.arange(724, 972)), None, "reference")  # July and August
    (roles,) = split_gcm([axis(np.arange(1440 * 40), "360_day")], [], reference, "gcm")
    months = roles.times[roles.both].month()
    assert np.isin(months, (7, 8)).mean() > 0.93 and len(months) > 40 * 230
    assert (
        Seasons.of(reference.times[reference.validation]).cover(roles.times[roles.validation]).all()
    )


def test_named_validation_members_train_nothing():
    times = axis(np.arange(1460))
    first, second = split_gcm([times], [times], split_reference(times, None, "reference"), "gcm")
    assert first.train.all() and second.validation.all() and not second.train.any()


def test_a_spread_sample_is_gap_free_and_of_about_the_size_asked():
    times = axis(np.delete(np.arange(5000), [100, 3000]))
    pieces = spread(times, np.ones(len(times), bool), 128, 1000)
    assert all(len(runs(times[start:stop])) == 1 for start, stop in pieces)
    assert 850 < sum(stop - start for start, stop in pieces) < 1200 and pieces[-1][0] > 4000
