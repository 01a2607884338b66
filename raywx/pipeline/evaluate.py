"""Evaluate: gather the test data on the output grid, then write scores.json and report.html."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from raywx.data.split import Seasons
from raywx.data.times import TimeAxis
from raywx.evaluation.data import (
    EvaluationData,
    Fields,
    FieldSource,
    StageFields,
    Step2Alone,
    TrainingCurve,
    WaveletLevel,
    WholeRecords,
)
from raywx.evaluation.kinds import kind_of
from raywx.evaluation.masks import masked
from raywx.execution.pool import WorkerPool
from raywx.inference.levels import LevelVariance
from raywx.inference.manifest import Stage
from raywx.inference.parts import level_folder
from raywx.inference.predictor import Predictor
from raywx.models.downscale.downscaler import Downscaler, Key
from raywx.models.downscale.generator import Generator
from raywx.pipeline.field_sources import chunks, gcm_source, on_grid, reference_source
from raywx.pipeline.generate import STAGES, planned_outputs
from raywx.pipeline.plan import Plan
from raywx.progress import log
from raywx.store.history import History
from raywx.store.run_folder import RunFolder

_ENSEMBLE = 8  # realisations for the CRPS of Step 2 alone
_PAIRED_STEPS = 2920  # for Step 2 alone, whose scores converge within a year
# Records held in memory besides Step 2's ensemble: five for each of the two stages.
_RECORDS = 10


def evaluate(plan: Plan, pool: WorkerPool) -> None:
    """Write scores.json and report.html on a worker, unless the run folder has both."""
    folder = RunFolder(plan.root)
    if not (folder.has("scores.json") and folder.has("report.html")):
        log.info("evaluate: scoring and drawing the report, which takes a minute or more")
        pool.tasks("evaluate", _write, [plan])


def _write(plan: Plan) -> None:
    # These load matplotlib and SciPy, which the driver does not need.
    from raywx.evaluation.report.page import render
    from raywx.evaluation.scoring import score

    data, settings = masked(gather(plan)), plan.config.evaluate
    scores = score(data, settings, plan.config.seed)
    (plan.root / "report.html").write(render(data, scores, settings).encode())
    (plan.root / "scores.json").write(json.dumps(scores, indent=1, allow_nan=False).encode())


def max_steps(plan: Plan) -> int:
    """How many times of each data set fit in `evaluate.memory_gb`."""
    manifest = plan.manifest()
    bytes_per_step = 4 * manifest.points * len(manifest.outputs) * (_RECORDS + _ENSEMBLE / 2)
    return max(int(plan.config.evaluate.memory_gb * 2**30 / bytes_per_step), 64)


def gather(plan: Plan) -> EvaluationData:
    """Read everything that the scores and the report need from a run that has its outputs."""
    manifest = plan.manifest()
    reader = _FieldReader(plan, Predictor(plan.root, manifest, torch.device("cpu")))
    debiased, full = (reader.stage_fields(stage) for stage in STAGES)
    folders = [
        plan.folder("step1"),
        *(level_folder(plan.folder("step2"), j) for j in plan.layout.fine_levels),
    ]
    histories = [
        history for history in map(History.from_folder, folders) if history and history.scores
    ]
    root = json.loads((plan.root / "output/full.zarr/zarr.json").read())
    notes = [
        f"{line[0].upper()}{line[1:]}."
        for line in root["attributes"].get("raywx_warnings", "").splitlines()
    ]
    if any(
        "synthetic" in str(member.attrs.get("source", "")).lower() for member in plan.inputs.records
    ):
        notes.insert(
            0,
            "The data is synthetic: it shows the method at work, not real weather.",
        )
    if manifest.sites.cells.curvilinear:
        notes.append(
            "The output's grid is curvilinear. It is scored and drawn on a latitude-longitude "
            "grid as fine, whose points take the values of their nearest cells."
        )
    if reader.shortened:
        notes.append(
            f"Only the first {reader.max_steps} times of each data set are used, except for the "
            "storm scores. This also limits the sampling floor and the baselines' training data, "
            "so raywx may have been trained on more. Raise evaluate.memory_gb for a fair "
            "comparison."
        )
    return EvaluationData(
        title=plan.root.name,
        lat=manifest.grid[0],
        lon=manifest.grid[1],
        variables=list(manifest.outputs),
        modelled=len(manifest.variables),
        units=[attributes["units"] for attributes in manifest.outputs.values()],
        kinds=[kind_of(name, plan.inputs.reference) for name in manifest.outputs],
        coarse_level=manifest.coarse_level,
        fine_level=manifest.fine_level,
        debiased=debiased,
        full=full,
        step2_alone=reader.step2_alone() if plan.layout.fine_levels else None,
        levels=reader.levels(),
        curves=[TrainingCurve(h.name, h.losses, h.scores, h.best_step) for h in histories],
        notes=notes,
        whole=reader.whole_records() if reader.shortened else None,
    )


class _FieldReader:
    """Reads data sets onto the output grid. `shortened` says whether any was cut to fit memory."""

    def __init__(self, plan: Plan, predictor: Predictor) -> None:
        assert plan.inputs.reference_test
        self._plan, self._predictor, self._manifest = plan, predictor, predictor.manifest
        self._test_reader = plan.inputs.reference_test
        self._test = plan.store(self._test_reader, plan.layout)
        self.max_steps, self.shortened = max_steps(plan), False

    def _counts(self, lengths: list[int]) -> list[int]:
        """How many times to take from each member: whole ones, in order, while there is room."""
        before = np.cumsum([0, *lengths[:-1]])
        self.shortened |= sum(lengths) > self.max_steps
        return [int(count) for count in np.minimum(lengths, self.max_steps - before) if count > 1]

    def whole_records(self, stage: Stage = "full") -> WholeRecords:
        """A stage's test data and the reference, none of it read yet."""
        plan, output = self._plan, planned_outputs(self._plan)[stage]
        sources = [source for source, _ in output.product.members]

        def generated(member: int, times: TimeAxis, start: int, stop: int) -> np.ndarray:
            # The first realisation, so that every method is scored on the same times.
            fields = output.read(sources.index(member), output.product.places(times[start:stop]))
            if not self._manifest.sites.cells.curvilinear:
                return fields
            points = self._manifest.sites.on_axes(fields.reshape(*fields.shape[:2], -1).T)
            return points.T.reshape(*fields.shape[:2], *map(len, self._manifest.grid))

        tests = [gcm_source(self._predictor, reader, stage) for reader in plan.inputs.gcm_test]
        return WholeRecords(
            tests,
            [FieldSource(partial(generated, i, m.times), m.times) for i, m in enumerate(tests)],
            reference_source(self._predictor, plan.reference.store, plan.inputs.reference, stage),
            reference_source(self._predictor, self._test, self._test_reader, stage),
        )

    def _loaded(self, members: list[FieldSource]) -> list[Fields]:
        """As much of the members as fits in memory."""
        counts = self._counts([len(member.times) for member in members]) or [1]
        return [Fields(m.read(0, n), m.times[:n]) for m, n in zip(members, counts, strict=False)]

    def stage_fields(self, stage: Stage) -> StageFields:
        whole = self.whole_records(stage)
        training = [gcm_source(self._predictor, reader, stage) for reader in self._plan.inputs.gcm]
        return StageFields(
            gcm_train=self._loaded(training),
            gcm_test=self._loaded(whole.gcm),
            reference_train=self._loaded([whole.reference_train])[0],
            reference_test=self._loaded([whole.reference_test])[0],
            raywx=self._loaded(whole.raywx),
        )

    def step2_alone(self) -> Step2Alone:
        downscaler, seed = self._predictor.downscaler, self._manifest.seed
        count = min(len(self._test.times), self.max_steps // 2, _PAIRED_STEPS)
        times = self._test.times[:count]
        coarse = self._test.read(slice(len(self._plan.layout.coarse)), 0, count)

        def run(model: Downscaler | Generator, keys: list[Key | None]) -> list[Fields]:
            parts = []
            for start, stop in chunks(self._manifest, 0, count):
                first, last = max(start - model.history, 0), min(stop + model.lookahead, count)
                results = model(
                    coarse[..., first:last], times[first:last], keys, self._predictor.device
                )
                parts.append(
                    [
                        on_grid(
                            self._manifest,
                            self._predictor.gridder.level_sum(r[..., start - first : stop - first]),
                        )
                        for r in results
                    ]
                )
            return [Fields(np.concatenate(member), times) for member in zip(*parts, strict=True)]

        keys: list[Key | None] = [
            (seed + i, 0) for i in range(_ENSEMBLE if downscaler.has_noise else 0)
        ]
        mean, *ensemble = run(downscaler, [None, *keys])
        ridge = run(replace(downscaler, networks={}), [None])[0] if downscaler.has_ridge else None
        return Step2Alone(ridge, mean, ensemble, self._level_sums(count))

    def _level_sums(self, count: int) -> tuple[Fields, Fields] | None:
        """The test reference's coarse and full levels, if the stages are scored on its cells."""
        manifest, gridder = self._manifest, self._predictor.gridder
        if not manifest.to_cells:
            return None

        def summed(centers: int) -> Fields:
            parts = (self._test.read(slice(centers), *part) for part in chunks(manifest, 0, count))
            fields = [on_grid(manifest, gridder.level_sum(part)) for part in parts]
            return Fields(np.concatenate(fields), self._test.times[:count])

        return summed(len(manifest.layout.coarse)), summed(len(manifest.layout))

    def levels(self) -> list[WaveletLevel]:
        """Each wavelet level before the grid-point calibration, in the test reference's seasons."""
        store = self._plan.store(self._plan.inputs.gcm_test[0], self._plan.layout.coarse)
        mask = Seasons.from_times(self._test.times).cover(store.times)
        member = store, mask | (mask.sum() < 2), (self._manifest.seed, 0)
        both = (
            LevelVariance.from_reference(self._predictor, self._test),
            LevelVariance.from_model(self._predictor, [member]),
        )
        spreads = [np.sqrt(sizes.variance, dtype=np.float32) for sizes in both]
        snapshots = [sizes.first for sizes in both]
        # The level axis takes the place of time, so that `on_grid` can reshape these too.
        maps = [
            on_grid(self._manifest, np.moveaxis(array, 0, -1)) for array in (*spreads, *snapshots)
        ]
        return [WaveletLevel(j, *(m[j - 1] for m in maps)) for j in self._plan.layout.patches]
