"""Trials on Ray Tune: each a sharded training in its own placement group, under ASHA."""

import io
import logging
import os
import time
import uuid
import warnings
from collections.abc import Callable
from contextlib import closing, redirect_stdout
from functools import partial
from types import SimpleNamespace
from typing import Any

from raywx.config.loading import with_values
from raywx.config.schema import Config
from raywx.execution.nodes import unavailable
from raywx.execution.pool import WorkerPool
from raywx.pipeline.plan import Plan
from raywx.progress import Advance, log, progress
from raywx.store.storage import Location
from raywx.training.actor import ShardActor
from raywx.tuning import sweep
from raywx.tuning.sweep import Trial
from raywx.tuning.trial import result_at, run_trial

_MOST_AT_ONCE = 4
_RETRIES = 3  # of a trial whose own process dies; its shards are replaced without a retry


def _train(
    parameters: dict[str, int], plans: dict[int, Plan], folder: Location, gpus: float
) -> None:
    """Run one trial in its own Tune process. Its actors land in the trial's placement group."""
    from ray import tune

    plan = plans[parameters["trial"]]
    resources = plan.config.resources.model_copy(update={"gpus": gpus})
    files = Trial(parameters["trial"], {}).folder(folder) / "training"
    with closing(WorkerPool(plan.config.shards or 1, resources, actor_class=ShardActor)) as pool:
        run_trial(plan, files, pool, tune.report)


def search(
    config: Config, folder: Location, trials: list[Trial], plans: dict[int, Plan], pool: WorkerPool
) -> None:
    """Run the pending trials, and keep their records in `trials` and on disk up to date.

    Args:
        config: The sweep's config.
        folder: The sweep's folder.
        trials: Every trial of the sweep, including those that ended before an interruption.
        plans: The plan of each trial to run, by its number.
        pool: A connected pool, which tells what a shard needs and how many have room.
    """
    os.environ.update(TUNE_DISABLE_SIGINT_HANDLER="1", TUNE_DISABLE_STRICT_METRIC_CHECKING="1")
    from ray import tune

    for name in ("ray.tune", "ray.train", "ray.air"):
        logging.getLogger(name).setLevel(logging.CRITICAL)

    # Tune pickles `group` with the trial's function, so it must not hold the worker pool.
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
    pool.close()  # From here on the trials' placement groups ask for the nodes.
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
    """Return options that send Tune's logs through fsspec, with raywx's endpoint settings."""
    if location.is_local:
        return {"storage_path": location.url}
    from pyarrow.fs import FSSpecHandler, PyFileSystem

    with location.reaching("write") as (fs, path):
        return {"storage_path": path, "storage_filesystem": PyFileSystem(FSSpecHandler(fs))}


def _scheduler(config: Config, trials: list[Trial]) -> Any:
    """Return an ASHA scheduler that knows the trials which ended before an interruption."""
    from ray.tune.schedulers import ASHAScheduler

    # A trial's own step limit ends it, so ASHA's is set out of reach.
    scheduler: Any = ASHAScheduler(
        "step", "judged", "min", 10**7, config.tune.grace, reduction_factor=2
    )
    for trial in trials:
        if trial.status != "pending":
            stand_in = SimpleNamespace(trial_id=f"earlier-{trial.number}")
            scheduler.on_trial_add(None, stand_in)
            trial_config = with_values(config, trial.values)
            for step, score in trial.curve:
                scheduler.on_trial_result(None, stand_in, result_at(trial_config, step, score))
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
                ours.add_point(result["step"], result["score"])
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
