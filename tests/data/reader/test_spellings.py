"""Units and times, as files spell them."""

import cftime
import numpy as np
import pytest

from raywx.data.reader.clocks import decode, step_of
from raywx.data.reader.files import Variable
from raywx.data.reader.units import canonical, conversion
from raywx.data.times import DAY, time_label


@pytest.mark.parametrize(
    ("wanted", "scale", "spellings"),
    [
        ("s-1", 1, ["s**-1", "1/s", "/s", "s^-1", "s⁻¹", "per second", "1/sec", "s^{-1}"]),
        ("s-1", 1e-5, ["1e-5 s-1", "10^-5 s^-1", "10**-5/s", "10-5 s-1", "1.0E-5/s"]),
        ("m s-1", 1, ["m/s", "m s**-1", "meters/second", "m.s-1", "ms-1", "metres per second"]),
        ("m s-1", 0.514444, ["knots", "kt"]),
        ("Pa", 100, ["hPa", "millibar"]),
        ("m2 s-2", 1, ["m**2 s**-2", "J/kg", "m2/s2"]),
        ("kg m-2 s-1", 1 / 86400, ["mm/day", "kg/m2/day"]),
        ("mm/day", 86400, ["kg m-2 s-1"]),
        ("1", 1e-3, ["g/kg"]),
    ],
)
def test_units_convert(wanted, scale, spellings):
    for given in spellings:
        assert conversion(given, wanted) == pytest.approx((scale, 0)), given


@pytest.mark.parametrize(("given", "wanted"), [("m", "m2 s-2"), ("", "s-1"), ("PVU", "m")])
def test_units_that_do_not_convert(given, wanted):
    assert conversion(given, wanted) is None


def test_only_known_kinds_get_si_units():
    given = ["knots", "degrees_Celsius", "hPa", "mm/day", "PVU", "%"]
    assert [canonical(units) for units in given] == ["m s-1", "K", "Pa", "mm/day", "PVU", "%"]


def decoded(values, units, calendar="standard"):
    values = np.asarray(values)
    attrs = {"units": units, "calendar": calendar}
    return decode(values, Variable("time", ("time",), values.shape, (1,), values.dtype, attrs))[1]


@pytest.mark.parametrize(
    ("units", "calendar", "value"),
    [
        ("hours since 1-1-1 00:00:0.0", "gregorian", 17_522_904.0),
        ("days since 0001-01-01", "365_day", 735_110.25),
        ("days since 0000-01-01", "360_day", 59.5),
        ("minutes since 2001-03-04T05:06:00Z", "julian", 77),
        ("seconds since 1992-10-8 15:15:42 -06:00", "standard", 18),
        ("milliseconds since 1900-01-01", "proleptic_gregorian", 3_600_000_000_000),
        ("months since 1850-01-01", "360_day", 14),
    ],
)
def test_times_agree_with_cftime(units, calendar, value):
    date = cftime.num2date(value, units, calendar)
    expected = cftime.date2num(date, "seconds since 1970-01-01", calendar)
    assert decoded([value], units, calendar).tolist() == [expected]


@pytest.mark.parametrize(
    "days", [(40_000 + np.arange(50) / 24).astype("f4"), (40_000 + np.arange(50) / 24).round(4)]
)
def test_blurred_fractions_of_a_day_become_whole_hours(days):
    assert (np.diff(decoded(days, "days since 1900-01-01")) == 3600).all()


def test_the_absolute_times_of_cdo():
    (seconds,) = decoded([20010304.75], "day as %Y%m%d.%f")
    assert time_label(seconds, "standard") == "2001-03-04T18:00"


@pytest.mark.parametrize(
    ("hours", "step"),
    [([5], 24), ([0, 6, 18], 6), ([0, 744, 1416, 2160], 24), ([0, 6, 12, 18, 24, 27, 30, 33], 3)],
)
def test_the_step_of_times_with_gaps(hours, step):
    assert step_of(np.array(hours) * 3600, "standard") == step * DAY // 24
