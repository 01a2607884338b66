"""Trials on Ray Tune: each a sharded training in its own placement group, under ASHA."""

import io
import logging
import os
import time
import uuid
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from types import SimpleNamespace
from typing import Any

from raywx.config.loading import with_values
from raywx.config.schema import Config
from raywx.errors import RaywxError
from raywx.execution.nodes import unavailable
from raywx.execution.pool import WorkerPool
from raywx.inference.parts import level_folder
from raywx.pipeline import step1, step2
from raywx.pipeline.plan import Plan
from raywx.progress import Advance, log, progress
from raywx.store.history import History
from raywx.store.storage import Location
from raywx.training.actor import ShardActor
from raywx.training.coordinator import train
from raywx.tuning import sweep
from raywx.tuning.sweep import Trial

_MOST_AT_ONCE = 4
_RETRIES = 3  # of a trial whose own process dies; its shards are replaced without a retry


def _train(
    parameters: dict[str, int], plans: dict[int, Plan], folder: Location, gpus: float
) -> None:
    """One trial, in Tune's process for it. Its actors land in the trial's placement group."""
    from ray import tune

    plan = plans[parameters["trial"]]
    config, files = plan.config, Trial(parameters["trial"], {}).folder(folder) / "training"
    pool = WorkerPool(
        config.shards or 1,
        config.resources.model_copy(update={"gpus": gpus}),
        actor_class=ShardActor,
    )
    levels = [level_folder(files, level) for level in plan.layout.fine_levels]

    def report(*_: object, done: bool = False) -> None:
        # In Step 2, steps count on through the levels, and the score is the levels' mean so far.
        begun = [
            h for h in map(History.from_folder, [files] if config.tune.step == 1 else levels) if h
        ]
        step = (len(begun) - 1) * (config.step2.steps + 1) + begun[-1].scores[-1][0]
        score = sum(history.best_score for history in begun) / len(begun)
        # Levels differ in score and stop at different steps, so ASHA sees only the first.
        # Nor does it see a Step 1 that has reached its end, and would only count as stopped.
        over = config.tune.step == 1 and step >= config.step1.steps
        judged = {"judged": score} if len(begun) == 1 and not over else {}
        tune.report({"step": step, "score": score, "finished": done, **judged})

    try:
        if config.tune.step == 1:
            train(step1.problem(plan, pool), pool, config.resources, files, report)
        else:
            step2.step2(
                Plan(with_values(config, {"step2.noise": False}), plan.inputs), pool, files, report
            )
        report(done=True)
    except RaywxError as error:
        tune.report({"error": str(error)})
    finally:
        pool.close()


def search(
    config: Config, folder: Location, trials: list[Trial], plans: dict[int, Plan], pool: WorkerPool
) -> None:
    os.environ.update(TUNE_DISABLE_SIGINT_HANDLER="1", TUNE_DISABLE_STRICT_METRIC_CHECKING="1")
    from ray import tune

    for name in ("ray.tune", "ray.train", "ray.air"):
        logging.getLogger(name).setLevel(logging.CRITICAL)

    # Tune pickles `group` with the trial's function, so it must not hold the team.
    bundles = {
        number: [pool.bundle | {"CPU": plan.config.resources.cpus}] * (plan.config.shards or 1)
        for number, plan in plans.items()
    }

    def group(parameters: dict[str, int]) -> Any:
        # The first bundle is the trial's own process, which only coordinates and needs nothing.
        return tune.PlacementGroupFactory([{}, *bundles[parameters["trial"]]])

    shards = max(plan.config.shards or 1 for plan in plans.values())
    at_once = config.tune.concurrency or min(max(pool.room // shards, 1), _MOST_AT_ONCE)
    log.info("tune: %d trials of %d shard(s), up to %d at once", len(plans), shards, at_once)
    function = tune.with_parameters(_train, plans=plans, folder=folder, gpus=pool.gpus)
    with (
        progress("tune", len(trials), len(trials) - len(plans)) as advance,
        warnings.catch_warnings(action="ignore"),
    ):
        recorder = _recorder(
            config, folder, trials, advance, partial(pool.request, shards), pool.guard
        )
        tuner = tune.Tuner(
            tune.with_resources(function, group),
            param_space={"trial": tune.grid_search(list(plans))},
            tune_config=tune.TuneConfig(
                scheduler=_scheduler(config, trials), max_concurrent_trials=at_once
            ),
            run_config=tune.RunConfig(
                name=uuid.uuid4().hex[:8],
                failure_config=tune.FailureConfig(max_failures=_RETRIES),
                callbacks=[recorder],
                verbose=0,
                **_storage(folder / "ray"),
            ),
        )
        with redirect_stdout(io.StringIO()):  # Tune prints tables however low its verbosity
            tuner.fit()


def _storage(location: Location) -> dict[str, Any]:
    """Tune's own logs go through fsspec like all else, and so obey the same endpoint settings."""
    if location.is_local:
        return {"storage_path": location.url}
    from pyarrow.fs import FSSpecHandler, PyFileSystem

    with location.reaching("write") as (fs, path):
        return {"storage_path": path, "storage_filesystem": PyFileSystem(FSSpecHandler(fs))}


def _scheduler(config: Config, trials: list[Trial]) -> Any:
    """ASHA, which has been told of the trials that ended before an interruption."""
    from ray.tune.schedulers import ASHAScheduler

    # A trial's own step limit ends it, so ASHA's is set out of reach.
    scheduler: Any = ASHAScheduler(
        "step", "judged", "min", 10**7, config.tune.grace, reduction_factor=2
    )
    for trial in trials:
        if trial.status != "pending":
            stand_in = SimpleNamespace(trial_id=f"earlier-{trial.number}")
            scheduler.on_trial_add(None, stand_in)
            for step, score in trial.curve:
                if config.tune.step == 1 or step <= config.step2.steps:
                    scheduler.on_trial_result(None, stand_in, {"step": step, "judged": score})
    return scheduler


def _recorder(
    config: Config,
    folder: Location,
    record: list[Trial],
    advance: Advance,
    request: Callable[[], str],
    guard: Callable[[], None],
) -> Any:
    from ray import tune

    class Recorder(tune.Callback):
        """Keeps raywx's record of the trials, and ends a wait for resources that never come."""

        active = time.monotonic()

        def __reduce__(self) -> tuple[Any, ...]:
            # Tune pickles its callbacks for a restore that raywx never asks for.
            return tune.Callback, ()

        def on_trial_result(
            self, iteration: int, trials: Any, trial: Any, result: Any, **info: Any
        ) -> None:
            ours = record[trial.config["trial"]]
            if "score" in result:
                earlier = [point for point in ours.curve if point[0] < result["step"]]
                ours.curve = [*earlier, [result["step"], result["score"]]]
                ours.write(folder)

        def on_trial_complete(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
            last = trial.last_result
            self.end(
                trial, "finished" if last.get("finished") else "stopped", last.get("error", "")
            )

        def on_trial_error(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
            self.end(trial, "failed", str(trial.get_error()).strip().splitlines()[-1])

        def end(self, trial: Any, status: sweep.Status, error: str) -> None:
            ours = record[trial.config["trial"]]
            ours.status, ours.error = "failed" if error else status, error
            ours.write(folder)
            log.info(
                "tune: trial %d %s: %s",
                ours.number,
                ours.status,
                error or f"score {ours.score:.4f}",
            )
            advance(sum(t.status != "pending" for t in record), "")

        def on_step_end(self, iteration: int, trials: Any, **info: Any) -> None:
            guard()
            if any(trial.status == "RUNNING" for trial in trials):
                self.active = time.monotonic()
            elif time.monotonic() - self.active > config.resources.wait_seconds:
                raise unavailable(request(), config.resources.wait_seconds)

    return Recorder()
