"""Tune: draw the trials, run those that have not ended, and write the ranking and best.yaml.

raywx stores the sweep's state itself, as JSON and checkpoints in the run folder. Resuming
therefore unpickles nothing, and works with other resources or more samples.
"""

from collections.abc import Callable
from typing import Any

from raywx.config.loading import dump_config, with_values
from raywx.config.schema import Config
from raywx.errors import ConfigError, TrainingError
from raywx.pipeline.plan import Plan
from raywx.pipeline.prepare import prepare
from raywx.pipeline.run import working_on
from raywx.pipeline.step1 import step1
from raywx.progress import log
from raywx.store.run_folder import key_of
from raywx.tuning import search_space, sweep
from raywx.tuning.search import search
from raywx.tuning.storm_metric import TrialPlan, check_validation_data
from raywx.tuning.sweep import Trial

_WHAT_IS_SCORED = ("region", "variables", "coarse_level", "fine_level", "reference", "preset")


def tune(config: Config, show: Callable[[str], None]) -> None:
    """Run a sweep or resume it, and write best.yaml and sweep.png in the run folder.

    Args:
        config: The run's config, whose `tune` section describes the sweep.
        show: Prints the ranking and the next command for the user.

    Raises:
        ConfigError: The search space is not valid, or the data is too short for the metric.
        TrainingError: A trial failed. The results of the others are written first.
    """
    base, drawn = Plan.from_config(config), search_space.trials(config)
    if config.tune.step == 2 and not base.layout.fine_levels:
        raise ConfigError("tune.step is 2, but fine_level equals coarse_level; there is no Step 2")
    plans = [_plan(base, values) for values in drawn]
    key = key_of(base.keys[f"step{config.tune.step}"], config.tune.space, config.tune.grace)
    if (metric := config.tune.metric) != "validation":
        check_validation_data(base)
        key = key_of(base.keys["full"], config.tune.space, config.tune.step, metric)
        plans = [
            TrialPlan.in_sweep(plan, base, f"tune/{key}/{Trial(number, {}).name}/model")
            for number, plan in enumerate(plans)
        ]
    folder = base.root / "tune" / key
    _warn_of_unfair_keys(config)

    with working_on(base, "tune") as pool:
        if not (base.root / "config.yaml").exists():
            (base.root / "config.yaml").write(dump_config(config).encode())
        stored = Trial.stored(folder)
        # A failed trial is tried again, from its checkpoint: its cause may have passed.
        ended = {n: trial for n, trial in stored.items() if trial.status in ("finished", "stopped")}
        trials = [ended.get(n) or Trial(n, values) for n, values in enumerate(drawn)]
        if ended:
            log.info("tune: resuming; %d of %d trials have ended", len(ended), len(trials))
        if waiting := {t.number: plans[t.number] for t in trials if t.status == "pending"}:
            pool.connect(copies=config.tune.concurrency or 1)
            for plan in {id(plan.inputs): plan for plan in waiting.values()}.values():
                prepare(plan, pool, tests=False)
            for plan in waiting.values():
                if isinstance(plan, TrialPlan):
                    plan.train(pool, shared=True)
                elif config.tune.step == 2 and plan.config.step2.generative:
                    step1(plan, pool)  # whose output the trials train on
            search(config, folder, trials, waiting, pool)
        show(sweep.table(trials))
        best = sweep.ranked(trials)[0]
        if best.status in ("finished", "stopped"):
            text = (
                f"# Trial {best.number} of the sweep in tune/{key}, "
                f"with {metric} score {best.score:.4f}.\n"
            )
            for place in (folder, base.root):
                (place / "best.yaml").write(
                    (text + dump_config(plans[best.number].config)).encode()
                )
                (place / "sweep.png").write(sweep.plot(trials))
            show(f"\nPlot: {base.root / 'sweep.png'}\nNext: raywx run {base.root / 'best.yaml'}")
    if failed := [trial for trial in trials if trial.status in ("failed", "pending")]:
        raise TrainingError(
            f"{len(failed)} of {len(trials)} trials failed; trial {failed[0].number}: "
            f"{failed[0].error or 'it was interrupted'}"
        )


def _warn_of_unfair_keys(config: Config) -> None:
    step = f"step{config.tune.step}"
    # A storm score is of the whole model's output, however the steps get there.
    of_one_step = config.tune.metric == "validation"
    for key in config.tune.space:
        section = key.split(".")[0]
        if (of_one_step and key.endswith(("halo", "mode"))) or section in _WHAT_IS_SCORED:
            log.warning(
                "tune.space: %s changes what is scored, so trials cannot be compared on it", key
            )
        elif of_one_step and section not in (step, "seed", "gcm"):
            log.warning(
                "tune.space: %s does not change the score of tune.step=%d", key, config.tune.step
            )


def _plan(base: Plan, values: dict[str, Any]) -> Plan:
    try:
        config = with_values(base.config, values)
    except ConfigError as error:
        raise ConfigError(f"tune.space: {error}") from None
    same_data = all(key.startswith(("step1", "step2", "seed")) for key in values)
    return Plan(config, base.inputs) if same_data else Plan.from_config(config)
