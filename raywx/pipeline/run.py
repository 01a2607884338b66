"""Run a stage, after any earlier stages that the run folder has not finished."""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from raywx.config.loading import dump_config
from raywx.config.schema import Config
from raywx.errors import ConfigError
from raywx.evaluation.report.summary import summary
from raywx.execution.pool import WorkerPool
from raywx.inference.parts import level_folder
from raywx.pipeline.calibrate import calibrate
from raywx.pipeline.catalogue.stage import CatalogueStage
from raywx.pipeline.estimate import needs, refuse_too_large
from raywx.pipeline.evaluate import evaluate
from raywx.pipeline.generate import generate, planned_outputs
from raywx.pipeline.plan import Plan
from raywx.pipeline.prepare import prepare, stores
from raywx.pipeline.step1 import step1
from raywx.pipeline.step2 import step2
from raywx.store.lock import Lock
from raywx.store.run_folder import RESULTS, RunFolder
from raywx.store.storage import Location
from raywx.training.actor import ShardActor

ORDER = ("prepare", "step1", "step2", "generate", "evaluate")


@contextmanager
def working_on(plan: Plan, command: str) -> Iterator[WorkerPool]:
    """Lock the run folder, create it if needed, and yield a worker pool for it."""
    with Lock(plan.root).held(f"raywx {command}") as lock:
        RunFolder(plan.root).create()
        if plan.headers:
            plan.headers.save()
        shared = (plan.root / "run.json").url if plan.root.is_local else None
        with closing(
            WorkerPool(
                plan.config.shards,
                plan.config.resources,
                lock.check,
                shared,
                actor_class=ShardActor,
            )
        ) as pool:
            yield pool


def open_plan(config: Config) -> Plan:
    """Make a config's plan, on Ray's workers if there are many remote files to open."""
    # A trained run may have nothing left to do, and then it must not need a cluster.
    if RunFolder(Location.from_path(config.run_dir)).has("model.json"):
        return Plan.from_config(config)
    # The run folder may not exist yet, so this pool asks for neither its lock nor a shared disk.
    with closing(WorkerPool(config.shards, config.resources)) as pool:
        return Plan.from_config(config, pool)


def run(config: Config, command: str, given_pool: WorkerPool | None = None) -> str:
    """Run the stages up to `command`, skipping those that are finished.

    Args:
        config: The run's config.
        command: A stage of ORDER, "run" for every stage that the config has data for, or
            "catalogue", which follows Step 2.
        given_pool: Workers to use in place of new ones.

    Returns:
        The text to print: the scores' summary, or which stage is done.

    Raises:
        RaywxError: If the config, an input, the run folder or the cluster cannot be used.
    """
    plan = Plan.from_config(config) if given_pool else open_plan(config)
    last = _last_stage(plan, command)
    catalogue = CatalogueStage.from_plan(plan) if command == "catalogue" else None
    stages, folder = ORDER[: ORDER.index(last) + 1], RunFolder(plan.root)
    refuse_too_large(plan, [need for need in needs(plan) if need.stage in stages])
    with working_on(plan, command) as new_pool:
        pool = given_pool or new_pool
        keys = {name: plan.keys[name] for name in RESULTS}
        folder.adopt(keys, _parts(plan), dump_config(plan.config))
        prepare(plan, pool, tests=last not in ("step1", "step2"))
        if "step1" in stages:
            step1(plan, pool)
            calibrate(plan, pool, "debiased")
            if not folder.has("model.json"):
                plan.manifest("debiased").write(plan.root)
        if "step2" in stages:
            step2(plan, pool, plan.folder("step2"))
            calibrate(plan, pool, "full")
            plan.manifest().write(plan.root)
        if "generate" in stages:
            generate(plan, pool)
        if "evaluate" in stages:
            evaluate(plan, pool)
        if catalogue:
            return catalogue.make(pool)
    if last != "evaluate":
        return f"{last} is done: {plan.root}"
    scores = json.loads((plan.root / "scores.json").read())
    return f"{summary(scores)}\n\nReport:  {plan.root}/report.html\nOutputs: {plan.root}/output"


def _parts(plan: Plan) -> dict[str, Any]:
    """Where `raywx status` finds this config's work."""
    return {
        "prepared": sorted(
            {f"prepared/{store.location.name}" for _, _, store in stores(plan, True)}
        ),
        "step1": plan.part("step1"),
        "step2": plan.part("step2"),
        "levels": [level_folder(plan.root, level).name for level in plan.layout.fine_levels],
    }


def _last_stage(plan: Plan, command: str) -> str:
    if command == "run":
        if not plan.inputs.gcm_test:
            return "step2"
        return "evaluate" if plan.inputs.reference_test else "generate"
    if command == "catalogue":
        return "step2"
    if command in ("generate", "evaluate"):
        planned_outputs(plan)
    if command == "evaluate" and not plan.inputs.reference_test:
        raise ConfigError(
            "reference.test is empty, so there is nothing to score against; give a period"
        )
    return command
