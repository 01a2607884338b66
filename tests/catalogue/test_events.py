import numpy as np
import pandas as pd
import pytest
import scipy.signal

from raywx.catalogue.events import decluster, overlap_steps
from raywx.catalogue.record import EventDefinition
from raywx.catalogue.reference import cell_areas, describe_reference
from raywx.catalogue.sums import WindowSums
from raywx.catalogue.tables import time_labels
from raywx.catalogue.years import as_ranges, from_ranges, whole_years
from raywx.data.times import CALENDARS, DAY, TimeAxis, day_number


def definition(**values):
    return EventDefinition(variable="x", units="1", **values)


def axis(first_year, days, calendar="noleap", step=DAY // 4, shift=0):
    opening = int(day_number(first_year, 1, 1, calendar)) * DAY + shift
    return TimeAxis(opening + step * np.arange(days * DAY // step), calendar, step)


@pytest.mark.parametrize("window", [1, 3, 12])
def test_declustering_finds_scipys_peaks(window):
    index = np.random.default_rng(window).standard_normal(20_000).clip(0)
    expected, _ = scipy.signal.find_peaks(np.pad(index, 1), distance=window)
    np.testing.assert_array_equal(decluster(index, window), expected - 1)


def test_of_equal_peaks_the_earlier_wins():
    assert decluster(np.array([0.0, 2, 2, 0, 2, 0, 0, 0, 1]), 4).tolist() == [1, 8]


def test_even_an_endless_chain_of_higher_peaks_has_bounded_reach():
    index = np.zeros(2000)
    index[::11] = 1 + np.arange(182)
    whole, overlap = decluster(index, 12), overlap_steps(definition(), 6 * 3600)
    for cut in range(1700, 1990, 7):
        part = decluster(index[: cut + overlap], 12)
        np.testing.assert_array_equal(part[part < cut], whole[whole < cut])


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("first_year", [1999, 123_456])
def test_whole_years_in_any_calendar_and_year(calendar, first_year):
    times = axis(first_year, 1200, calendar, DAY, shift=DAY // 2)
    years, part_years = whole_years(times, definition(first_month=7, last_month=6))
    assert [year.number for year in years] == [first_year, first_year + 1]
    assert part_years == 2
    assert times.label(years[0].start) == f"{first_year}-07-01T12:00"
    assert times.label(years[1].stop - 1) == f"{first_year + 2}-06-30T12:00"
    labels = time_labels(times.seconds, calendar)
    assert list(labels[59::97]) == [
        str(t).replace(" ", "T")[: len(labels[0])] for t in times[59::97].to_xarray()
    ]


def test_a_gap_makes_a_part_year_unless_it_is_allowed():
    times = axis(2001, 3 * 365)
    holed = times[np.arange(len(times)) != 2000]
    assert [year.number for year in whole_years(holed, definition())[0]] == [2001, 2003]
    assert len(whole_years(holed, definition(), max_missing=0.001)[0]) == 3


def test_a_run_that_starts_one_step_after_midnight_has_its_first_year():
    years, part_years = whole_years(axis(2001, 365, shift=DAY // 4), definition())
    assert ([year.number for year in years], part_years) == ([2001], 1)
    assert not whole_years(axis(2001, 365, shift=DAY // 2), definition())[0]


def test_a_run_of_winters_has_whole_years_of_three_months():
    times = axis(2001, 3 * 365)
    winters = times[times.season() == 0]
    assert whole_years(winters, definition()) == ([], 3)
    years, part_years = whole_years(winters, definition(first_month=12, last_month=2))
    assert [(year.number, year.stop - year.start) for year in years] == [(2001, 360), (2002, 360)]
    assert part_years == 2


def test_ranges_of_years():
    assert as_ranges([5, 1, 2, 3, 9, 6]) == [(1, 3), (5, 6), (9, 9)]
    assert from_ranges([(1, 3), (9, 9)]) == [1, 2, 3, 9]


def test_the_cells_of_the_globe_add_up_to_its_area():
    areas = cell_areas(np.arange(-90, 91, 10), np.arange(0, 360, 10), 10)
    assert areas.sum() == pytest.approx(510.1e6, rel=1e-3)


@pytest.mark.parametrize("window", [1, 4, 30])
def test_window_sums_are_a_rolling_sum_in_any_chunks(window):
    whole = axis(2001, 50)
    present = ~np.isin(np.arange(200), [70, 150, 151])
    values = np.random.default_rng(0).random((2, 200), np.float32)
    expected = pd.DataFrame(np.where(present, values, np.nan).T).rolling(window).sum().to_numpy().T
    sums, starts = WindowSums(whole[present], window, 2), range(0, 197, 11)
    found = [sums.add(start, values[:, present][:, start : start + 11]) for start in starts]
    np.testing.assert_allclose(np.concatenate(found, axis=1), 2 * expected[:, present], rtol=1e-5)
    assert np.isnan(sums.add(100, values[:, 100:140])[:, : window - 1]).all()


def test_missing_days_of_the_reference_are_skipped_and_empty_points_get_no_threshold():
    sample = np.random.default_rng(0).standard_normal((4, 6000), np.float32)
    sample[1, :1500] = sample[2, 1000:] = sample[3] = np.nan
    found = describe_reference(
        sample,
        np.arange(6000) // 500,
        np.ones((1, 4)),
        np.ones(4),
        definition(),
        is_speed=False,
        length_ratio=0,
    )
    np.testing.assert_allclose(found.threshold[:2], np.nanquantile(sample[:2], 0.98, axis=1), 1e-6)
    assert found.known.tolist() == (found.area > 0).tolist() == [True, True, False, False]
    assert not found.threshold_error[:3, 1].any()
    assert np.isfinite(found.replicates(10)).all()
