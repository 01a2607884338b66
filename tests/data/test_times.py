import json
import pickle

import cftime
import numpy as np
import pytest
import xarray as xr

from raywx.data.times import CALENDARS, DAY, TimeAxis, day_number, duration_label

HOUR = 3600


def axis(year, count, calendar="standard", step=6 * HOUR):
    start = day_number(year, 1, 1, calendar) * DAY
    return TimeAxis(start + step * np.arange(count), calendar, step)


@pytest.mark.parametrize("calendar", CALENDARS)
def test_dates_agree_with_cftime(calendar):
    scattered = np.random.default_rng(0).integers(-700_000, 20_000_000, 1500)
    around_the_reform = np.arange(-141_900, -141_000)
    days = np.unique([*scattered, *around_the_reform, *range(-30, 1200)])
    times = TimeAxis(days * DAY + 5400, calendar, DAY)
    expected = cftime.num2date(times.seconds, "seconds since 1970-01-01", calendar)
    assert times.year().tolist() == [date.year for date in expected]
    assert times.month().tolist() == [date.month for date in expected]
    assert times.to_xarray().tolist() == expected.tolist()
    assert times.label(7) == expected[7].isoformat()[:-3]


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("year", [1, 2000, 9999, 1_000_000])
def test_the_seasons_never_drift(calendar, year):
    times = axis(year, 1440, calendar)
    phase = times.year_phase()
    assert phase[0] == 0 and phase[-1] < 1 and (np.diff(phase) > 0).all()
    assert phase[times.month() == 7][0] == pytest.approx(0.5, abs=0.005)
    assert times.label(1) == f"{year:04d}-01-01T06:00"
    assert times.day_phase()[:5].tolist() == [0, 0.25, 0.5, 0.75, 0]


def test_periods_include_both_ends_in_any_calendar():
    times = axis(2001, 1440, "360_day")
    assert times.within([("2001-01-02", "2001-01-03")]).sum() == 8
    assert times.within([("2001-03", "2001-03-31"), ("2001-12", "2005")]).sum() == 240
    assert times.within([("2001-01-01T06:00", "2001-01-01T12:00")]).nonzero()[0].tolist() == [1, 2]
    assert not times.within([]).any()


def test_gaps_part_the_segments_and_survive_storage():
    times = axis(1850, 100_000, "noleap")
    times = times[~np.isin(np.arange(len(times)), [3, 4, 50])]
    assert times.unbroken() == [(0, 3), (3, 48), (48, 99_997)]
    assert np.diff(times.numbers[:5]).tolist() == [1, 1, 3, 1]
    stored = json.dumps(times.to_json())
    assert len(stored) < 200 and len(pickle.dumps(times)) < 400
    assert TimeAxis.from_json(json.loads(stored)) == times == pickle.loads(pickle.dumps(times))
    assert TimeAxis.from_json(times[:0].to_json()).unbroken() == []


@pytest.mark.filterwarnings("ignore:Unable to decode time axis")
@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("year", [1, 2001, 2300, 12_000])
def test_xarray_decodes_the_cf_form_to_the_same_times(calendar, year):
    times = axis(year, 300, calendar)
    decoded = xr.decode_cf(xr.Dataset(coords={"time": ("time", *times.to_cf())})).time.values
    assert decoded.dtype == times.to_xarray().dtype
    assert (decoded == times.to_xarray()).all()


@pytest.mark.parametrize("seconds", [[0, 0], [HOUR, 0], [0, HOUR, 2 * HOUR + 1]])
def test_times_must_rise_by_whole_steps(seconds):
    with pytest.raises(ValueError, match="multiples of 1 hour"):
        TimeAxis(np.array(seconds), "standard", HOUR)


def test_durations_are_worded_in_their_largest_unit():
    labels = [duration_label(seconds) for seconds in (DAY, 6 * HOUR, 5400, 61)]
    assert labels == ["1 day", "6 hours", "90 minutes", "61 seconds"]
