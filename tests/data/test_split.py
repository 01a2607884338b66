import numpy as np
import pytest

from raywx.data.split import Seasons, split_gcm, split_reference, spread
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
        Seasons.from_times(reference.times[reference.validation])
        .cover(roles.times[roles.validation])
        .all()
    )


def test_named_validation_members_train_nothing():
    times = axis(np.arange(1460))
    first, second = split_gcm([times], [times], split_reference(times, None, "reference"), "gcm")
    assert first.train.all() and second.validation.all() and not second.train.any()


def test_a_spread_sample_is_gap_free_and_of_about_the_size_asked():
    times = axis(np.delete(np.arange(5000), [100, 3000]))
    pieces = spread(times, np.ones(len(times), bool), 128, 1000)
    assert all(len(times[start:stop].unbroken()) == 1 for start, stop in pieces)
    assert 850 < sum(stop - start for start, stop in pieces) < 1200 and pieces[-1][0] > 4000


@pytest.mark.parametrize("years", [5, 15, 20, 30, 60])
def test_a_spread_sample_and_the_validation_blocks_meet_every_month(years):
    times = axis(np.arange(1460 * years))
    for size in (146, 365, 496):
        pieces = spread(times, np.ones(len(times), bool), size, 7300)
        assert len({m for start, stop in pieces for m in times[start:stop].month()}) == 12
    assert len(set(times[split_reference(times, None, "reference").validation].month())) == 12


def test_the_gcm_trains_on_every_season_that_the_reference_trains_on():
    times = axis(np.arange(14_600))
    reference = split_reference(times, (times.year() == 1979) & (times.month() <= 3), "reference")
    (roles,) = split_gcm([times], [], reference, "gcm")
    assert np.bincount(times[roles.train].month())[1:].min() > 400
    assert np.mean(times[roles.validation].month() <= 3) > 0.97
