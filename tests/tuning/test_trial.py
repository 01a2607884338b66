"""A trial that is resumed reports what an undisturbed one does, wherever it was killed."""

import shutil
from types import SimpleNamespace

import pytest

from raywx.config.training import Step2
from raywx.pipeline.plan import Plan
from raywx.pipeline.prepare import prepare
from raywx.pipeline.step1 import step1
from raywx.store.history import History
from raywx.store.storage import Location
from raywx.tuning.search import _scheduler
from raywx.tuning.sweep import Trial
from raywx.tuning.trial import curve, result_at, run_trial
from tests import tiny

CASES = {
    "step 1": ("tune.step=1", "fine_level=3", "step1.batch_steps=512"),
    "step 2": (
        "tune.step=2",
        "fine_level=5",
        "step2.steps=2",
        "region={lat: [45, 55], lon: [0, 10]}",
    ),
}


def results_of(plan, folder, on_result=lambda _: None):
    results = []

    def report(result):
        on_result(result)
        results.append(result)

    pool = tiny.PoolHere(1, plan.config.resources)
    run_trial(plan, Location.from_path(folder), pool, report)
    return results


@pytest.fixture(scope="module", params=CASES)
def trial(request, data, tmp_path_factory):
    """An undisturbed trial, and its folder as a kill before each result would have left it."""
    root = tmp_path_factory.mktemp("trial")
    overrides = *CASES[request.param], "tune.grace=2", "resources.checkpoint_seconds=0"
    plan = Plan.from_config(tiny.config(data, root / "run", *overrides))
    prepare(plan, tiny.PoolHere(), tests=False)
    if plan.config.tune.step == 2:
        step1(plan, tiny.PoolHere())
    killed = []

    def keep(_):
        killed.append(shutil.copytree(root / "training", root / f"killed-{len(killed)}"))

    results = results_of(plan, root / "training", keep)
    return SimpleNamespace(plan=plan, results=results, killed=killed, folder=root / "training")


@pytest.mark.slow
@pytest.mark.xdist_group("trial")
@pytest.mark.parametrize("before_result", [-2, -1], ids=["at its last step", "once trained"])
def test_a_resumed_trial_reports_its_whole_curve(trial, before_result):
    resumed = results_of(trial.plan, trial.killed[before_result])
    assert len(trial.results) >= 5
    assert resumed == [pytest.approx(result, rel=1e-4) for result in trial.results]


@pytest.mark.slow
@pytest.mark.xdist_group("trial")
def test_asha_stops_a_poor_trial_whose_training_finished_before_the_driver_heard_of_it(trial):
    better = [Trial(number, {}, "finished", [[0, 1.0], [2, 0.0]]) for number in range(2)]
    scheduler, resumed = _scheduler(trial.plan.config, better), SimpleNamespace(trial_id="resumed")
    scheduler.on_trial_add(None, resumed)
    first_two = results_of(trial.plan, trial.folder)[:2]
    decisions = [(r["step"], scheduler.on_trial_result(None, resumed, r)) for r in first_two]
    assert decisions == [(0, "CONTINUE"), (2, "STOP")]


def test_the_curve_is_the_mean_of_each_levels_kept_score():
    first = History("level 4", 0, scores=[(0, 4.0), (2, 2.0), (4, 3.0)])
    second = History("level 5", 0, scores=[(0, 8.0), (2, 7.9999), (4, 6.0)])
    assert curve([first, second], Step2(steps=4, schedule="constant")) == [
        (0, 4),
        (2, 2),
        (4, 2),
        (5, 5),
        (7, 5),
        (9, 4),
    ]


@pytest.mark.parametrize(
    ("overrides", "last_judged"),
    [(["tune.step=1"], 7), (["tune.step=2"], 4), (["tune.step=2", "fine_level=4"], 3)],
)
def test_asha_sees_neither_a_trials_last_step_nor_its_later_levels(data, overrides, last_judged):
    config = tiny.config(data, "run", *overrides)
    judged = [step for step in range(12) if "judged" in result_at(config, step, 1.0)]
    assert judged == list(range(last_judged + 1))
