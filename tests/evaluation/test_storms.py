"""Storm scores against the test bed's own code, and on storms whose motion is known."""

import dataclasses

import numpy as np
import pytest

from benchmarks.testbed import score as bed
from raywx.evaluation.data import Fields, FieldSource
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.storms import tally as tallying
from raywx.evaluation.storms.scores import StormDraws, describe
from raywx.evaluation.storms.section import score_storms
from raywx.evaluation.storms.tally import Years, tally
from raywx.evaluation.storms.variables import StormDefinition, storm_variables
from tests import tiny
from tests.evaluation.synthetic import STEP, axis, chained, changed, evaluation_data, weather

BED = OutputGrid(np.arange(35, 60.1, 2.5), np.arange(-15, 20.1, 2.5))
SEASON = 30  # days in the short years of these tests


def tallies(members, known, grid, kinds=("vorticity", "speed"), units="mm/day", days=SEASON):
    variables = storm_variables(list(kinds), list(kinds), [units] * len(kinds), known.times.step)
    definitions = [StormDefinition.from_reference(v, grid, known) for v in variables]
    return tally(definitions, [FieldSource.from_fields(member) for member in members], days)


def described(own, reference, resamples=0):
    draws = (
        StormDraws(t, resamples, np.random.default_rng(i)) for i, t in enumerate((own, reference))
    )
    return describe(*draws)


def bed_years(count, seed, factor=1.0):
    def year(number):
        fields = weather(axis(400), 100 * seed + number, (2, 11, 15))
        return changed(fields, lambda x: factor * np.stack([x[:, 0], 5 + x[:, 1]], axis=1))

    return [year(number) for number in range(count)]


def test_the_scores_are_those_of_the_test_bed():
    ours, theirs = bed_years(12, 1, 1.03), bed_years(10, 2)
    threshold = np.quantile(theirs[0].values[:, 1], 0.98, axis=0)
    summary, truth = (
        bed.summarise([year.values for year in years], threshold, BED.lat)
        for years in (ours, theirs)
    )
    wanted = bed.scores(summary, truth)
    pairs = zip(
        *(tallies(years, theirs[0], BED, days=100) for years in (ours, theirs)), strict=True
    )
    vorticity, wind = (described(*pair) for pair in pairs)
    assert vorticity["shape"]["value"] == pytest.approx(wanted["shape"], abs=1e-3)
    assert wind["severity"]["worst_10"]["ratio"]["value"] == pytest.approx(
        wanted["worst_10"], abs=1e-3
    )
    # The bed sums every twelfth window, and raywx averages over all twelve ways to do so.
    assert wind["severity"]["total_10"]["ratio"]["value"] == pytest.approx(
        wanted["total_10"], rel=0.03
    )
    area = np.repeat(np.cos(np.radians(BED.lat)), 15)
    levels, true_levels = (
        bed.return_level(s["maxima"][:, 1], 10).ravel() for s in (summary, truth)
    )
    found = wind["levels"][1]
    assert found["mean"]["value"] == pytest.approx(np.average(levels, weights=area))
    assert found["rms"]["value"] ** 2 == pytest.approx(
        np.average((levels - true_levels) ** 2, weights=area), rel=1e-4
    )
    assert found["rms"]["short"] == "only 10 of the 30 whole years that it needs"
    assert wind["levels"][2]["mean"]["value"] is None


def travelling_cyclones(grid, step, east, poleward, count=24):
    """One cyclone after another, with a velocity in metres a second."""
    rng, sign = np.random.default_rng(0), np.sign(grid.lat[0])
    hours = np.arange(-72, 72, step / 3600)[:, None, None]
    lives = []
    for _ in range(count):
        lat = sign * (47 + rng.uniform(-1, 1))
        lon = grid.lon[0] + (rng.uniform(-2, 2) if grid.wraps else 30 + rng.uniform(-2, 2))
        y = 111.2 * (grid.lat[:, None] - lat) * sign - 3.6 * poleward * hours
        x = (
            111.2 * np.cos(np.radians(lat)) * ((grid.lon - lon + 180) % 360 - 180)
            - 3.6 * east * hours
        )
        lives.append(sign * rng.uniform(1, 2) * np.exp(-(x**2 + y**2) / 350**2 - (hours / 30) ** 2))
    values = np.concatenate(lives)[:, None].astype(np.float32)
    return Fields(values, axis(len(values), step=step))


@pytest.mark.parametrize(
    ("lat", "lon", "hours", "east", "poleward"),
    [
        (np.arange(30, 66, 2.5), np.arange(-30, 31, 2.5), 6, 10, 5),
        (np.arange(-65, -29, 1.0), np.arange(150, 211, 1.0), 3, 12, 4),
        (np.arange(30, 66, 2.0), np.arange(0, 360, 2.0), 24, -8, -2),
    ],
    ids=["the bed's grid", "southern, fine", "daily, across the seam"],
)
def test_the_motion_of_cyclones_is_recovered(lat, lon, hours, east, poleward):
    grid = OutputGrid(lat, lon)
    record = travelling_cyclones(grid, hours * 3600, east, poleward)
    (found,) = tallies([record], record, grid, ["vorticity"], days=60)
    scores = described(found, found, 20)
    assert scores["speed"]["short"] is None
    assert scores["speed"]["value"] == pytest.approx(np.hypot(east, poleward), rel=0.07)
    assert scores["direction"]["value"] == pytest.approx(
        np.degrees(np.arctan2(poleward, east)), abs=3
    )


def test_storms_that_outrun_the_grid_are_marked():
    grid = OutputGrid(np.arange(30, 66, 2.5), np.arange(-30, 31, 2.5))
    record = travelling_cyclones(grid, 86400, 22, 0)
    (found,) = tallies([record], record, grid, ["vorticity"], days=60)
    assert described(found, found)["speed"]["short"] == "the storms move beyond the data"


def test_rain_is_summed_over_whole_windows_only():
    grid, times = OutputGrid(np.array([0.0]), np.array([0.0])), axis(SEASON, step=86400)
    known = Fields(np.linspace(0, 2, SEASON, dtype="f4").reshape(-1, 1, 1, 1), times)
    rain = np.zeros((SEASON, 1, 1, 1), np.float32)
    rain[[3, 4, 5, 14, 15]] = np.reshape([4, 5, 6, 12, 12], (-1, 1, 1, 1))
    gap = chained(times[:15], axis(15, (2001, 3, 1), step=86400))
    (found,) = tallies([Fields(rain, gap)], known, grid, ["rain"])
    threshold, median = np.quantile(
        np.convolve(known.values.ravel(), np.ones(3), "valid"), [0.98, 0.5]
    )
    assert found.maxima.item() == pytest.approx(15)
    area = found.definition.area.item()
    assert found.worst.item() == pytest.approx(
        area * ((15 - threshold) / (threshold - median)) ** 3, 1e-5
    )


def test_the_size_of_the_pieces_changes_nothing_and_bounds_the_memory(monkeypatch):
    times = chained(axis(500), axis(700, (2002, 1, 1)))
    record = changed(weather(times, 0, (3, 11, 15)), np.abs)
    kinds = "pressure", "speed", "rain"
    at_once = tallies([record], record, BED, kinds, days=100)
    monkeypatch.setattr(tallying, "_PIECE_VALUES", 1)
    for whole, cut in zip(at_once, tallies([record], record, BED, kinds, days=100), strict=True):
        np.testing.assert_allclose([cut.worst, cut.total], [whole.worst, whole.total], rtol=1e-6)
        np.testing.assert_array_equal(cut.maxima, whole.maxima)
        assert [s.peak for s in cut.storms] == [s.peak for s in whole.storms]
    long = FieldSource(lambda start, stop: record.values[: stop - start].copy(), axis(4000))
    peak = tiny.peak_memory(lambda: tally([at_once[1].definition], [long], 365))
    assert peak < 4000 * record.values[0].nbytes / 8


@pytest.mark.parametrize(
    ("days", "year_days", "count", "storms"),
    [(3600, 365, 10, 100), (902, 91, 10, 100), (550, 365, 1, 15), (100, 365, 0, 3)],
)
def test_years_are_counted_in_days_with_data(days, year_days, count, storms):
    years = Years.from_steps(4 * days, STEP, year_days)
    assert (years.count, years.storms) == (count, storms)


@pytest.mark.parametrize(
    ("names", "kinds", "expected"),
    [
        (["tas", "u", "v"], ["other"] * 3, {"wind_speed": (1, 2)}),
        (["tas", "psl", "pr"], ["other", "pressure", "rain"], {"psl": (1,), "pr": (2,)}),
        (["tas", "hurs"], ["other"] * 2, {"tas": (0,)}),
    ],
)
def test_any_set_of_variables_has_storms(names, kinds, expected):
    found = storm_variables(names, kinds, ["mm"] * len(names), STEP)
    assert {variable.name: variable.columns for variable in found} == expected


def test_a_weak_gcm_is_told_from_a_perfect_method_and_short_records_are_marked():
    def winters(first):
        return chained(*(axis(4 * SEASON, (first + year, 1, 1)) for year in range(8)))

    data = evaluation_data([winters(2001)], [winters(2001)], winters(2001), winters(2011))
    weak = [changed(member, lambda x: 0.6 * x) for member in data.full.raywx]
    data = dataclasses.replace(data, full=dataclasses.replace(data.full, gcm_test=weak))
    storms = score_storms(data, False, 100, 0)
    rows = storms["variables"]["vorticity"]["rows"]
    assert (storms["year_days"], rows["raywx"]["years"]) == (SEASON, 8)
    ours, raw = (rows[row]["severity"]["total"]["ratio"] for row in ("raywx", "gcm"))
    assert raw["high"] < ours["low"] < 1 < ours["high"]
    assert rows["gcm"]["levels"][0]["bias"]["high"] < 0
    ten_years = rows["raywx"]["severity"]["worst_10"]["ratio"]
    assert (ten_years["value"], ten_years["short"]) == (
        None,
        "only 8 of the 30 whole years that it needs",
    )
