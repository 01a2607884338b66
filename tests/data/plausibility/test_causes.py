"""Faults are put down to the right source and cause, and sound data that looks odd passes."""

import re

import numpy as np
import pytest

from raywx.data.plausibility import Baseline, ValueScreen
from raywx.errors import InputError
from tests.data.plausibility.fields import (
    changed,
    checked,
    climate,
    config,
    patched,
    reader,
    screened,
)
from tests.data.plausibility.test_runs import pair, times


def test_a_bounded_field_that_varies_is_not_frozen():
    def ice(values):
        values[:, 2:] = 0
        return np.clip(values, 0, 1)

    assert screened(changed(climate("index"), ice)) == []


def test_an_unlabelled_speed_under_a_components_name():
    (told,) = screened(changed(climate("u"), np.abs))
    assert "like a wind speed" in told
    assert screened(changed(climate("u"), lambda x: x + 30)) == []


def test_rain_that_stops_everywhere():
    (told,) = screened(patched(climate("pr", count=60), 0, np.s_[20:]))
    assert "2001-01-06T00:00 is 0 everywhere" in told


@pytest.mark.slow
def test_running_sums_get_no_advice_on_units(tmp_path):
    def accumulate(values):
        return values.reshape(-1, 12, *values.shape[1:]).cumsum(1).reshape(values.shape)

    (told,) = checked(config(*pair(tmp_path, ["pr"], reference=lambda d: changed(d, accumulate))))
    assert re.search(r"ref\.nc: pr .* take the differences", told)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "side", "spoil", "units"),
    [
        ("psl", "reference", times(0.01), "hPa"),
        ("pr", "reference", times(86400), "mm/day"),
        ("tas", "reference", times(1, -273.15), "degC"),
        ("zg", "gcm", times(0.1), "dam"),
    ],
)
def test_the_advice_goes_to_the_source_that_is_wrong(tmp_path, name, side, spoil, units):
    gcm, reference, *rest = pair(tmp_path, [name], **{side: spoil})
    sources = {"gcm": gcm, "reference": reference}
    with pytest.raises(InputError, match=f"^{re.escape(sources[side])}: .*{{{name}: {units}}}"):
        checked(config(gcm, reference, *rest))
    sources[side] = {"path": sources[side], "units": {name: units}}
    assert checked(config(*sources.values(), *rest)) == []


@pytest.mark.slow
def test_winds_half_as_strong_as_the_references_are_a_bias(tmp_path):
    assert checked(config(*pair(tmp_path, ["u", "v"], gcm=times(0.51)))) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("move", "words"),
    [(lambda x: x[:, ::-1], "latitudes flipped;"), (lambda x: np.roll(x, 16, 2), "with its longi")],
)
def test_a_gcm_that_lies_the_wrong_way_round(tmp_path, move, words):
    (told,) = checked(config(*pair(tmp_path, ["tas"], gcm=lambda data: changed(data, move))))
    assert words in told


@pytest.mark.slow
def test_a_member_of_the_opposite_season_is_not_taken_as_flipped(tmp_path):
    july = changed(climate("tas", start="2001-07-01", seed=5), lambda x: x[:, ::-1])
    july.to_netcdf(tmp_path / "july.nc")
    told = checked(config(*pair(tmp_path, ["tas"]), test=[str(tmp_path / "july.nc")]))
    assert not any("flipped" in text for text in told)


@pytest.mark.parametrize("step", [1, -1])
def test_an_input_is_compared_with_the_training_gcms_mean_map(step):
    def watched(data, baseline=None):
        screen = ValueScreen(reader(data, ["tas"]), 3, baseline)
        list(screen.read(screen.reader))
        return screen

    known = watched(climate("tas")).summary
    baseline = Baseline("the training GCM", known.scales, True, lambda _: known.patterns)
    told = watched(changed(climate("tas", seed=1), lambda x: x[:, ::step]), baseline).finish()
    assert ["latitudes flipped" in text for text in told] == ([True] if step < 0 else [])
