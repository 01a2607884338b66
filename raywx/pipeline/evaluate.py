"""Evaluate: gather the test data on the output grid, then write scores.json and report.html."""

import json
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from raywx.data.reader import MemberReader
from raywx.data.split import Seasons
from raywx.evaluation.data import (
    EvaluationData,
    Fields,
    StageFields,
    Step2Alone,
    TrainingCurve,
    WaveletLevel,
)
from raywx.execution.pool import WorkerPool
from raywx.inference.levels import LevelVariance
from raywx.inference.manifest import Stage
from raywx.inference.parts import level_folder
from raywx.inference.predictor import Predictor, with_speed
from raywx.models.downscale.downscaler import Downscaler, Key
from raywx.pipeline.generate import STAGES, planned_outputs
from raywx.pipeline.plan import Plan
from raywx.progress import log
from raywx.sphere import harmonics
from raywx.sphere.frame import cutoff
from raywx.store.history import History
from raywx.store.run_folder import RunFolder
from raywx.store.wavelets import WaveletStore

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

    data, settings = gather(plan), plan.config.evaluate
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
    if reader.shortened:
        notes.append(
            f"Only the first {reader.max_steps} times of each data set are used. This also limits "
            "the sampling floor and the baselines' training data, so raywx may have been trained "
            "on more. Raise evaluate.memory_gb for a fair comparison."
        )
    return EvaluationData(
        title=plan.root.name,
        lat=manifest.grid[0],
        lon=manifest.grid[1],
        variables=list(manifest.outputs),
        modelled=len(manifest.variables),
        units=[attributes["units"] for attributes in manifest.outputs.values()],
        coarse_level=manifest.coarse_level,
        fine_level=manifest.fine_level,
        debiased=debiased,
        full=full,
        step2_alone=reader.step2_alone() if plan.layout.fine_levels else None,
        levels=reader.levels(),
        curves=[TrainingCurve(h.name, h.losses, h.scores, h.best_step) for h in histories],
        notes=notes,
    )


class _FieldReader:
    """Reads data sets onto the output grid. `shortened` says whether any was cut to fit memory."""

    def __init__(self, plan: Plan, predictor: Predictor) -> None:
        assert plan.inputs.reference_test
        self._plan, self._predictor, self._manifest = plan, predictor, predictor.manifest
        self._test = plan.store(plan.inputs.reference_test, plan.layout)
        self.max_steps, self.shortened = max_steps(plan), False

    def _counts(self, lengths: list[int]) -> list[int]:
        """How many times to take from each member: whole ones, in order, while there is room."""
        before = np.cumsum([0, *lengths[:-1]])
        self.shortened |= sum(lengths) > self.max_steps
        return [int(count) for count in np.minimum(lengths, self.max_steps - before) if count > 1]

    def _ranges(self, count: int) -> Iterator[tuple[int, int]]:
        size = self._manifest.chunk_steps
        return ((start, min(start + size, count)) for start in range(0, count, size))

    def _on_grid(self, fields: np.ndarray) -> np.ndarray:
        """(point, variable, time) to (time, variable, lat, lon), with any wind speed."""
        fields = (with_speed(fields) if self._manifest.winds else fields).T
        return np.ascontiguousarray(fields).reshape(
            *fields.shape[:2], *map(len, self._manifest.grid)
        )

    def _reference(self, store: WaveletStore, stage: Stage) -> Fields:
        (count,) = self._counts([len(store.times)]) or [1]
        centers = slice(len(self._plan.layout if stage == "full" else self._plan.layout.coarse))
        parts = [
            self._on_grid(self._predictor.synthesis(store.read(centers, *r)))
            for r in self._ranges(count)
        ]
        return Fields(np.concatenate(parts), store.times[:count])

    def _gcm(self, readers: list[MemberReader], stage: Stage) -> list[Fields]:
        """Read the GCM from its files, because its wavelet stores lack the finer scales."""
        manifest, members = self._manifest, []
        top = 2 ** (manifest.fine_level if stage == "full" else manifest.coarse_level)
        for reader, count in zip(
            readers, self._counts([len(r.times) for r in readers]), strict=False
        ):
            limit, parts = min(top, reader.band_limit), []
            gain = cutoff(np.arange(limit) / top)[harmonics.degrees(limit)]
            for batch in reader.harmonics(0, count, limit):
                fields = harmonics.synthesize(batch * gain, *manifest.grid)
                if sources := manifest.wind_sources:
                    vorticity, divergence = (batch[:, i] * gain for i in sources)
                    u, v = harmonics.synthesize_winds(vorticity, divergence, *manifest.grid)
                    fields = with_speed(np.concatenate([fields, u[:, None], v[:, None]], axis=1))
                parts.append(fields.astype(np.float32))
            members.append(Fields(np.concatenate(parts), reader.times[:count]))
        return members

    def stage_fields(self, stage: Stage) -> StageFields:
        plan, output = self._plan, planned_outputs(self._plan)[stage]
        tests = self._gcm(plan.inputs.gcm_test, stage)
        # The first realisation of each member, so that every method is scored on the same times.
        sources = [source for source, _ in output.product.members]
        generated = [
            Fields(output.read(sources.index(i), output.product.places(member.times)), member.times)
            for i, member in enumerate(tests)
        ]
        trained, tested = (
            self._reference(store, stage) for store in (plan.reference.store, self._test)
        )
        return StageFields(self._gcm(plan.inputs.gcm, stage), tests, trained, tested, generated)

    def step2_alone(self) -> Step2Alone:
        downscaler, seed = self._predictor.downscaler, self._manifest.seed
        count = min(len(self._test.times), self.max_steps // 2, _PAIRED_STEPS)
        times = self._test.times[:count]
        coarse = self._test.read(slice(len(self._plan.layout.coarse)), 0, count)

        def run(model: Downscaler, keys: list[Key | None]) -> list[Fields]:
            parts = []
            for start, stop in self._ranges(count):
                first = max(start - model.history, 0)
                results = model(
                    coarse[..., first:stop], times[first:stop], keys, self._predictor.device
                )
                parts.append(
                    [
                        self._on_grid(self._predictor.synthesis(r[..., start - first :]))
                        for r in results
                    ]
                )
            return [Fields(np.concatenate(member), times) for member in zip(*parts, strict=True)]

        keys: list[Key | None] = [
            (seed + i, 0) for i in range(_ENSEMBLE if downscaler.noises else 0)
        ]
        mean, *ensemble = run(downscaler, [None, *keys])
        ridge = run(replace(downscaler, networks={}), [None])[0] if downscaler.ridges else None
        return Step2Alone(ridge, mean, ensemble)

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
        # The level axis takes the place of time, so that `_on_grid` can reshape these too.
        maps = [self._on_grid(np.moveaxis(array, 0, -1)) for array in (*spreads, *snapshots)]
        return [WaveletLevel(j, *(m[j - 1] for m in maps)) for j in self._plan.layout.patches]
