"""Land-only references, values that are missing on some days, and very small grids."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

from raywx.config.schema import Evaluate
from raywx.evaluation import baselines, has_baselines, scoring
from raywx.evaluation.metrics import missing, statistics
from raywx.evaluation.metrics.blocks import split_into_blocks
from raywx.evaluation.names import SCORES
from raywx.evaluation.points import choose_points
from raywx.evaluation.report.figures import maps
from raywx.evaluation.report.page import render
from raywx.evaluation.report.summary import summary
from tests.evaluation.synthetic import LAT, LON, axis, evaluation_data, weather

PLAIN = Evaluate(baselines=False, bootstrap=20)


def small_data(**changes):
    times = axis(480)
    return evaluation_data([times], [times], times, times, **changes)


def punch(data, sea, share=0.0):
    """Remove the points `sea` from the reference and the output, and a share of other values."""
    rng = np.random.default_rng(0)
    for stage in (data.debiased, data.full):
        for record in (stage.reference_train, stage.reference_test, *stage.raywx):
            record.values[:, :, sea] = np.nan
    for name in ("reference_train", "reference_test"):
        holes = rng.random(getattr(data.full, name).values.shape) < share
        for stage in (data.debiased, data.full):
            getattr(stage, name).values[holes] = np.nan
    return data


def test_statistics_skip_missing_values_as_numpy_and_pandas_do():
    times = axis(800)
    values, blocks = weather(times, 0, (1, 2, 2)).values.reshape(800, 4), split_into_blocks([times])
    values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    once, probabilities = np.ones((1, len(blocks))), [0, 0.3, 0.99, 1]
    expected = np.nanquantile(values, probabilities, axis=0)
    np.testing.assert_allclose(
        statistics.quantiles(values, blocks, probabilities)(once)[0], expected, 1e-5
    )
    np.testing.assert_allclose(missing.quantiles(values, probabilities), expected, 1e-5)
    np.testing.assert_allclose(
        missing.quantiles(values, probabilities, median_unbiased=True),
        np.nanquantile(values, probabilities, axis=0, method="median_unbiased"),
        1e-5,
    )
    np.testing.assert_allclose(
        statistics.quarter_means(values, blocks, [0])(once)[0, 0],
        np.nanmean(values[:360], 0),
        atol=1e-6,
    )
    first, second = pd.Series(values[:, 0]), pd.Series(values[:, 1])
    found = statistics.lagged_correlations(values, blocks, np.array([0]), np.array([1]), [2])(once)
    expected = [first.corr(second.shift(-lag)) for lag in (0, 2, -2)]
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-5)


def test_a_sea_scores_like_a_grid_that_ends_at_the_coast():
    whole, land = small_data(), lambda values: values[..., :4].copy()
    cut = dataclasses.replace(
        whole,
        lon=LON[:4],
        debiased=whole.debiased.subset(land),
        full=whole.full.subset(land),
        step2_alone=None,
        levels=[],
    )
    sea = np.broadcast_to(np.arange(len(LON)) >= 4, (len(LAT), len(LON)))
    found, expected = (scoring.score(data, PLAIN, 0) for data in (punch(whole, sea), cut))
    for row in ("gcm", "raywx", "floor"):
        for score in SCORES:
            cells = [scores["full"][row][score] for scores in (found, expected)]
            numbers = [np.array([c["value"], c["low"], c["high"]], float) for c in cells]
            np.testing.assert_allclose(*numbers, rtol=1e-3)
    for path in (
        lambda s: s["added_scales"]["variables"]["vorticity"]["value"],
        lambda s: s["events"]["gcm"]["variables"]["vorticity"]["joint_tails"]["value"],
        lambda s: s["dependence"][0]["rows"]["gcm"]["error"]["value"],
        lambda s: s["storms"]["variables"]["vorticity"]["rows"]["raywx"]["total_by_year"],
    ):
        assert path(found) == pytest.approx(path(expected), rel=1e-3)
    assert "Only 20 of the grid's 30 points" in " ".join(found["notes"])
    assert found["spatial_spectrum"] is None


def test_a_few_missing_days_hardly_move_the_scores():
    whole, holed = (
        scoring.score(punch(small_data(), np.zeros((len(LAT), len(LON)), bool), share), PLAIN, 0)
        for share in (0, 0.02)
    )
    for score in SCORES:
        values = [scores["full"]["gcm"][score]["value"] for scores in (whole, holed)]
        assert values[1] == pytest.approx(values[0], rel=0.1)
    values = [s["step2_alone"]["rows"]["ensemble"]["crps"]["value"] for s in (whole, holed)]
    assert values[1] == pytest.approx(values[0], rel=0.01)
    assert "1.9% of the reference's test values are missing" in " ".join(holed["notes"])


def test_places_move_to_the_nearest_point_with_data():
    known = np.ones((len(LAT), len(LON)), bool)
    known[:, :4] = False
    (point,) = choose_points({"Brest": (48.4, -4.5)}, LAT, LON, known)
    assert (LAT[point.row], LON[point.column]) == (47.5, 5)
    assert [city.name for city in choose_points({}, LAT, LON, known)] == ["Paris", "Amsterdam"]


@pytest.mark.slow
def test_rain_on_two_by_two_points_with_a_sea_and_holes_makes_a_report(monkeypatch):
    monkeypatch.setattr(maps, "FRAMES", 2)
    monkeypatch.setattr(baselines, "MBCN_ROTATIONS", 2)
    data = small_data(lat=[50, 50.5], lon=[10, 10.5], variables=("tas", "pr"), scale=5)
    data = dataclasses.replace(data, units=["K", "mm/day"])
    for stage in (data.debiased, data.full):
        for record in (
            *stage.gcm_test,
            *stage.gcm_train,
            *stage.raywx,
            stage.reference_test,
            stage.reference_train,
        ):
            np.maximum(record.values[:, 1], 0, out=record.values[:, 1])
    data = punch(data, np.array([[True, False], [False, False]]), 0.02)
    settings = PLAIN.model_copy(update={"baselines": True})
    scores = json.loads(json.dumps(scoring.score(data, settings, 0), allow_nan=False))
    wet = {row: found["wet_days"]["mean"]["value"] for row, found in scores["rain"]["pr"].items()}
    assert wet["raywx"] == pytest.approx(wet["reference"], abs=0.1)
    if has_baselines():
        assert wet["eqm_annual"] == pytest.approx(wet["reference"], abs=0.1)
        assert "mbcn" in scores["patch"]["full"]["dependence"][0]["rows"]
    assert "pr, mean dry spell (days): raw GCM" in summary(scores)
    page = render(data, scores, settings)
    for text in (
        "Wet and dry spells: pr",
        "tas and pr",
        "No composites",
        "pr summed over 72 hours",
    ):
        assert text in page
    assert ">nan" not in page
