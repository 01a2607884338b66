from types import SimpleNamespace

import pytest

from raywx.config.loading import with_values
from raywx.errors import ConfigError
from raywx.tuning import search_space
from raywx.tuning.search import _scheduler
from raywx.tuning.sweep import Trial
from tests.tiny import config


@pytest.mark.parametrize(
    ("step", "mode", "key"),
    [
        (1, "generative", "quantiles"),
        (2, "sequential", "quantiles"),
        (2, "generative", "storm_weight"),
    ],
)
def test_the_default_space_starts_from_the_config_and_more_samples_only_add_trials(
    data, step, mode, key
):
    base = config(data, "run", f"tune.step={step}", f"step2.mode={mode}")
    few, many = (search_space.trials(with_values(base, {"tune.samples": n})) for n in (4, 40))
    assert few == many[:4]
    assert with_values(base, few[0]).model_dump() == base.model_dump()
    swept = [getattr(with_values(base, values), f"step{step}") for values in many]
    assert len({repr(getattr(settings, key)) for settings in swept}) > 6


def test_the_order_of_a_space_does_not_change_its_trials(data):
    a, b = "seed: {randint: [0, 99]}", "step1.hidden: {randint: [1, 99]}"
    first, second = (config(data, "run", f"tune.space={{{x}, {y}}}") for x, y in ((a, b), (b, a)))
    assert search_space.trials(first) == search_space.trials(second)


def test_ranges_keep_their_bounds_and_choices_do_not_repeat(data):
    space = (
        "tune.space={step1.hidden: {randint: [4, 6]}, step1.quantiles.tail: {loguniform: [1e-4, "
        "0.01]}}"
    )
    drawn = search_space.trials(config(data, "run", space, "tune.samples=60"))
    assert {values["step1.hidden"] for values in drawn} == {4, 5, 6}
    tails = sorted(values["step1.quantiles.tail"] for values in drawn)
    assert tails[0] >= 1e-4
    assert 4e-4 < tails[30] < 3e-3
    assert tails[-1] <= 0.01
    drawn = search_space.trials(config(data, "run", "tune.space={seed: [1, 2, 3]}"))
    assert sorted(values["seed"] for values in drawn) == [1, 2, 3]


@pytest.mark.parametrize(
    "space",
    [
        "{seed: 3}",
        "{seed: {normal: [0, 1]}}",
        "{step1.halo: {loguniform: [0, 1]}}",
        "{run_dir: [a]}",
    ],
)
def test_a_bad_space_is_refused(data, space):
    with pytest.raises(ConfigError, match=r"tune\.space"):
        search_space.trials(config(data, "run", f"tune.space={space}"))


@pytest.mark.parametrize(("score", "decision"), [(0.9, "STOP"), (0.3, "CONTINUE")])
def test_asha_judges_a_trial_by_those_from_before_an_interruption(data, score, decision):
    longer = with_values(config(data, "run"), {"step1.steps": 20})
    earlier = [Trial(n, {}, "finished", [[0, 1.0], [10, 0.5 + n / 10]]) for n in range(3)]
    scheduler, trial = _scheduler(longer, earlier), SimpleNamespace(trial_id="new")
    scheduler.on_trial_add(None, trial)
    assert scheduler.on_trial_result(None, trial, {"step": 5, "judged": score}) == "CONTINUE"
    assert scheduler.on_trial_result(None, trial, {"step": 10, "judged": score}) == decision
