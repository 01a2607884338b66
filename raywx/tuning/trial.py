"""One trial of a sweep: its training, and the results that it reports to Ray Tune.

A trial's progress is recorded twice: its training writes a history, and the driver writes
trial.json from the results. After a kill either may be ahead, so results always come from the
history, and a resumed trial reports its whole curve again for ASHA to judge.
"""

from collections.abc import Callable, Sequence
from typing import Any

from raywx.config.loading import with_values
from raywx.config.schema import Config
from raywx.config.training import Training
from raywx.errors import RaywxError
from raywx.execution.pool import WorkerPool
from raywx.inference.parts import level_folder
from raywx.pipeline import step1, step2
from raywx.pipeline.plan import Plan
from raywx.store.history import History
from raywx.store.storage import Location
from raywx.training import coordinator
from raywx.training.schedule import kept_step
from raywx.tuning.storm_metric import TrialPlan, storm_error

Result = dict[str, Any]


def curve(histories: Sequence[History], settings: Training) -> list[tuple[int, float]]:
    """Return (step, score of the weights kept so far) for every validation of a trial.

    Args:
        histories: Step 1's history, or those of Step 2's fine levels that have begun. Steps count
            on through the levels, and the score is the mean over the levels so far.
        settings: The settings of the step that is swept.
    """
    points, earlier = [], 0.0
    for index, history in enumerate(histories):
        for count, (step, _) in enumerate(history.scores, 1):
            best = dict(history.scores)[kept_step(settings, history.scores[:count])]
            points.append((index * (settings.steps + 1) + step, (earlier + best) / (index + 1)))
        earlier += best
    return points


def result_at(config: Config, step: float, score: float) -> Result:
    """Return a point of the curve as a result. ASHA compares only results that have `judged`."""
    if config.tune.step == 1:
        # A trial at its last step would only be counted as stopped, with nothing saved.
        judged = step < config.step1.steps
    else:
        # Levels differ in score and stop at different steps, so only the first is judged.
        more_levels = config.fine_level > config.coarse_level + 1
        judged = step < config.step2.steps + more_levels
    return {"step": step, "score": score} | ({"judged": score} if judged else {})


def run_trial(
    plan: Plan, folder: Location, pool: WorkerPool, report: Callable[[Result], None]
) -> None:
    """Train a trial, or resume it, and report each point of its curve in order.

    Args:
        plan: The trial's config and inputs. A `TrialPlan` is scored once, by its storms.
        folder: Where its training is stored.
        pool: The actors for its shards.
        report: Takes each result. The last one has `finished`, or else `error`.
    """
    config, reported = plan.config, -1
    settings = config.step1 if config.tune.step == 1 else config.step2
    levels = [level_folder(folder, level) for level in plan.layout.fine_levels]

    def report_new_points(*_: object) -> tuple[int, float]:
        nonlocal reported
        stored = map(History.from_folder, [folder] if config.tune.step == 1 else levels)
        points = curve([history for history in stored if history], settings)
        for step, score in points:
            if step > reported:
                report(result_at(config, step, score))
                reported = step
        return points[-1]

    try:
        if isinstance(plan, TrialPlan):
            plan.train(pool, shared=False)
            (score,) = pool.map(None, storm_error, [plan])
            report({"step": settings.steps, "score": score, "finished": True})
            return
        if config.tune.step == 1:
            task = step1.debias_task(plan, pool)
            coordinator.train(task, pool, config.resources, folder, report_new_points)
        elif config.step2.generative:
            step2.step2(plan, pool, folder, report_new_points)
        else:
            without_noise = Plan(with_values(config, {"step2.noise": False}), plan.inputs)
            step2.step2(without_noise, pool, folder, report_new_points)
        step, score = report_new_points()
        report({"step": step, "score": score, "finished": True})
    except RaywxError as error:
        report({"error": str(error)})
