"""Trials that are ranked by a storm score, run in this process."""

import shutil
from unittest import mock

import numpy as np
import pytest
import torch

from raywx.config.loading import with_values
from raywx.errors import ConfigError
from raywx.pipeline.plan import Plan
from raywx.tuning import storm_metric, tune
from raywx.tuning.storm_metric import TrialPlan, storm_error
from raywx.tuning.trial import run_trial
from tests import tiny


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("tune.metric=storm_shape", "reference's validation data has only 2 of the 20 storms"),
        ("tune.metric=storm_severity", "only 0 of the 5 whole years"),
        ("tune.metric=return_levels", "only 0 of the 6 whole years"),
    ],
)
def test_a_metric_that_the_data_is_too_short_for_is_refused(data, tmp_path, override, cause):
    with pytest.raises(ConfigError, match=cause):
        tune.tune(tiny.config(data, tmp_path / "run", override), print)
    assert not (tmp_path / "run").exists()


@pytest.fixture
def short_years(monkeypatch):
    """The tiny case validates on a fifth of a year."""
    monkeypatch.setattr(storm_metric, "_year_days", lambda _: 10)


def test_a_trial_trains_its_own_step_and_is_scored_without_test_data(data, copied, short_years):
    shutil.rmtree(copied / "output")
    settings = "tune.metric=storm_shape", "tune.step=2", "gcm.test=[]", "reference.test=[]"
    base = Plan.from_config(tiny.config(data, copied, *settings))
    changed = Plan(with_values(base.config, {"step2.steps": 0}), base.inputs)
    plan, results = TrialPlan.in_sweep(changed, base, "tune/x/trial"), []
    before = sorted(path.name for path in (copied / "step2").iterdir())
    with mock.patch.object(storm_metric, "step1", side_effect=AssertionError):
        run_trial(plan, plan.root / plan.own_folder, tiny.PoolHere(), results.append)
    (result,) = results
    assert result["finished"]
    assert 0 < result["score"] < 1
    assert (copied / "tune/x/trial/step2" / plan.keys["step2"] / "done").exists()
    assert sorted(path.name for path in (copied / "step2").iterdir()) == before


@pytest.mark.parametrize(("mode", "shared"), [("generative", set()), ("sequential", {"step2"})])
def test_a_sweep_of_step_1_shares_only_a_step_2_that_does_not_train_on_it(data, mode, shared):
    base = Plan.from_config(tiny.config(data, "run", "tune.step=1", f"step2.mode={mode}"))
    assert TrialPlan.in_sweep(base, base, "tune/x/trial").shared == shared


@pytest.mark.parametrize("metric", ["storm_severity", "return_levels"])
def test_too_strong_a_model_scores_worse(data, finished, short_years, monkeypatch, metric):
    plan = Plan.from_config(tiny.config(data, finished, f"tune.metric={metric}"))
    errors = []
    for factor in (1, 1.3, 2):

        def truth_times_factor(predictor, store, key, factor=factor):
            truth = storm_metric.reference_source(
                predictor, plan.reference.store, plan.inputs.reference, "full"
            )
            scaled = type(truth)(lambda *times: factor * truth.read(*times), truth.times)
            return mock.Mock(at=lambda _: scaled.at(plan.reference.roles.validation))

        monkeypatch.setattr(storm_metric, "model_source", truth_times_factor)
        errors.append(storm_error(plan, torch.device("cpu")))
    assert errors[0] == 0
    assert (np.diff(errors) > 0.1).all()
