"""Ranking trials by a storm score, for which each trial trains a whole model and generates with it.

The model runs on the GCM's validation times, and its storms are compared with those of the
reference's validation times. Test data is never read.
"""

from dataclasses import dataclass

import numpy as np
import torch

from raywx.data.split import spread
from raywx.errors import ConfigError, TrainingError
from raywx.evaluation.data import Fields
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.kinds import kind_of
from raywx.evaluation.seasons import covered_days
from raywx.evaluation.storms.composites import StormFrame
from raywx.evaluation.storms.scores import (
    PERIODS,
    StormDraws,
    describe,
    too_few_storms,
    too_few_years,
)
from raywx.evaluation.storms.tally import StormTally, Years, tally
from raywx.evaluation.storms.variables import StormDefinition, storm_variables
from raywx.execution.pool import WorkerPool
from raywx.inference.predictor import open_predictor
from raywx.pipeline.calibrate import calibrate
from raywx.pipeline.field_sources import model_source, reference_source
from raywx.pipeline.plan import Plan
from raywx.pipeline.step1 import step1
from raywx.pipeline.step2 import step2

_VALIDATION_MEMBER = 2**33  # added to a member's number, so that no output repeats this noise
# The thresholds come from at most this many values of the reference, in stretches of these steps.
_SAMPLE_VALUES, _SAMPLE_STRETCH = 2**27, 256


@dataclass(frozen=True)
class TrialPlan(Plan):
    """A plan whose model lies in a trial's own folder, but for the parts that all trials share."""

    own_folder: str = ""
    shared: frozenset[str] = frozenset()

    @classmethod
    def in_sweep(cls, plan: Plan, base: Plan, own_folder: str) -> "TrialPlan":
        """A trial shares the step that is not swept, unless its values change that step too."""
        others = ["step1", "debiased"]
        if base.config.tune.step == 1:
            # A generative Step 2 trains on the output of the trial's own Step 1.
            others = [] if plan.config.step2.generative else ["step2"]
        shared = frozenset(name for name in others if plan.keys[name] == base.keys[name])
        return cls(plan.config, plan.inputs, own_folder=own_folder, shared=shared)

    def part(self, name: str) -> str:
        usual = super().part(name)
        return usual if name in self.shared else f"{self.own_folder}/{usual}"

    def train(self, pool: WorkerPool, *, shared: bool) -> None:
        """Fit the shared parts, which must come first, or else the trial's own."""
        fits = {
            "step1": lambda: step1(self, pool),
            "debiased": lambda: calibrate(self, pool, "debiased"),
            "step2": lambda: step2(self, pool, self.folder("step2")),
            "full": lambda: calibrate(self, pool, "full"),
        }
        for name, fit in fits.items():
            if (name in self.shared) == shared:
                fit()


def check_validation_data(plan: Plan) -> None:
    """Refuse a metric that the validation data is too short for, or the grid too small."""
    metric, step = plan.config.tune.metric, plan.reference.times.step
    if metric == "storm_shape" and not StormFrame.for_grid(OutputGrid(*plan.manifest().grid), step):
        raise ConfigError(
            "tune.metric: storm_shape needs an output grid of 4 by 4 points; widen the region"
        )
    records = {
        "reference": int(plan.reference.roles.validation.sum()),
        "gcm": sum(int(member.roles.validation.sum()) for member in plan.gcm),
    }
    for name, steps in records.items():
        years = Years.from_steps(steps, step, _year_days(plan))
        reasons = {
            "storm_shape": too_few_storms(years.storms),
            "storm_severity": too_few_years(years.count),
            "return_levels": too_few_years(years.count, PERIODS[0]),
        }
        if reasons[metric]:
            raise ConfigError(
                f"tune.metric: for {metric}, the {name}'s validation data has {reasons[metric]}; "
                f"give {name}.validation more years, or use tune.metric=validation"
            )


def _year_days(plan: Plan) -> int:
    return len(covered_days([plan.reference.times]))


def storm_error(plan: Plan, device: torch.device) -> float:
    """`tune.metric` for a trained model: the mean over its storm variables. Lower is better.

    Raises:
        TrainingError: The model or the reference has no storm to score.
    """
    manifest, reference = plan.manifest(), plan.reference
    predictor = open_predictor(plan.root, manifest, device)
    observed = reference_source(predictor, reference.store, plan.inputs.reference, "full")
    most = _SAMPLE_VALUES // (manifest.points * len(manifest.outputs))
    ranges = spread(reference.times, reference.roles.train, _SAMPLE_STRETCH, max(most, 1))
    sample = Fields(
        np.concatenate([observed.read(*pair) for pair in ranges]),
        reference.times[np.concatenate([np.arange(*pair) for pair in ranges])],
    )
    variables = storm_variables(
        list(manifest.outputs),
        [kind_of(name, plan.inputs.reference) for name in manifest.outputs],
        [attributes["units"] for attributes in manifest.outputs.values()],
        manifest.step_seconds,
    )
    grid = OutputGrid(*manifest.grid)
    definitions = [StormDefinition.from_reference(v, grid, sample) for v in variables]
    generated = [
        model_source(predictor, member.store, (manifest.seed, _VALIDATION_MEMBER + number)).at(mask)
        for number, member in enumerate(plan.gcm)
        if (mask := member.roles.validation).any()
    ]
    ours, theirs = (
        tally(definitions, members, _year_days(plan))
        for members in (generated, [observed.at(reference.roles.validation)])
    )
    metric = plan.config.tune.metric
    return float(np.mean([_error(metric, *pair) for pair in zip(ours, theirs, strict=True)]))


def _error(metric: str, own: StormTally, reference: StormTally) -> float:
    """One variable's error, as a pure number so that those of several can be averaged."""
    rng, definition = np.random.default_rng(0), own.definition
    scores = describe(StormDraws(own, 0, rng), StormDraws(reference, 0, rng))
    if metric == "storm_shape":
        error = scores["shape"]["value"]
    elif metric == "storm_severity":
        ratio = scores["severity"]["total"]["ratio"]["value"]
        error = abs(np.log(ratio)) if ratio else None
    else:
        rms = scores["levels"][0]["rms"]["value"]
        error = rms and rms / np.average(definition.scale, weights=definition.area)
    if error is None:
        raise TrainingError(
            f"{metric} has no value, because the validation times of the model or the reference "
            f"hold no storm in {definition.variable.name}"
        )
    return float(error)
