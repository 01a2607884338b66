import numpy as np

from raywx.evaluation import seasons
from tests.evaluation.synthetic import axis, chained, evaluation_data


def test_a_whole_year_in_another_calendar_selects_everything():
    masks, margin = seasons.same_days(
        [axis(1464, (2004, 1, 1))], [axis(360, calendar="360_day", step=86400)]
    )
    assert masks[0].all()
    assert margin == 0


def test_the_gcm_is_cut_to_the_references_days_without_its_small_gaps():
    spring = axis(44, (2026, 4, 26))
    test = chained(spring[np.arange(44) % 9 != 4], axis(44, (2026, 8, 12)))
    matched = seasons.match(evaluation_data(reference_test=test).full)
    times = matched.gcm[0].times
    assert [(times.label(a), times.label(b - 1)) for a, b in times.unbroken()] == [
        ("2003-04-26T00:00", "2003-05-06T18:00"),
        ("2003-08-12T00:00", "2003-08-22T18:00"),
    ]
    assert matched.raywx[0].times == times
    assert matched.reference.times == test
    assert "22 days of the year" in matched.notes[0]
    assert "widened" not in matched.notes[0]


def test_the_window_crosses_new_year():
    (mask,), _ = seasons.same_days([axis(1460)], [axis(80, (1990, 12, 22), "noleap")])
    assert np.array_equal(np.flatnonzero(mask), [*range(40), *range(1420, 1460)])


def test_the_floor_is_widened_only_as_far_as_needed():
    data = evaluation_data(
        reference_train=axis(268, (2025, 12, 1)), reference_test=axis(92, (2026, 2, 6))
    )
    matched = seasons.match(data.full)
    assert len(matched.floor.times) == 84
    assert matched.floor.times.label(-1) == "2026-02-05T18:00"
    assert "widened by 21 days" in matched.notes[-1]


def test_the_reference_is_cut_to_a_gcm_that_covers_one_season():
    matched = seasons.match(evaluation_data(gcm_test=[axis(360, (2003, 6, 1))]).full)
    assert len(matched.gcm[0].times) == len(matched.reference.times) == 360
    assert set(matched.reference.times.month()) == {6, 7, 8}
    assert "the reference is cut" in matched.notes[0]
