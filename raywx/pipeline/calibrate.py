"""After each step: run the model on the training GCM, and calibrate its fields at grid points."""

from dataclasses import astuple
from functools import partial
from itertools import pairwise

import numpy as np
import torch

from raywx.data.split import spread
from raywx.execution.pool import WorkerPool
from raywx.inference.gridded import require_finite
from raywx.inference.levels import LevelVariance
from raywx.inference.manifest import Manifest, Stage
from raywx.inference.parts import arrays_file, write_fitted
from raywx.inference.predictor import open_predictor
from raywx.inference.training_range import TrainingRange
from raywx.pipeline.plan import Plan
from raywx.pipeline.point_fit import HOLE, Sample, fit_points
from raywx.store import summaries
from raywx.store.wavelets import WaveletStore
from raywx.training.tasks import Member

_SAMPLE_VALUES, _SAMPLE_STEPS = 2**30, (1460, 29_200)
_LEVEL_GAINS = 0.5, 2.0  # limits on a wavelet level's factor; a larger error is not one of scale
_TRAINING_MEMBER = 2**32  # added to a member's number, so that no output repeats this noise


def sample_steps(manifest: Manifest) -> int:
    """How many times to sample from each side: ten 3-hourly years, or fewer on a large grid."""
    channels = len(manifest.outputs) + 2 * len(manifest.to_cells)
    return int(np.clip(_SAMPLE_VALUES // (manifest.points * channels), *_SAMPLE_STEPS))


def calibrate(plan: Plan, pool: WorkerPool, stage: Stage) -> None:
    """Fit the calibration of one stage's output, or resume that work.

    Args:
        plan: The run's config and inputs.
        pool: The workers.
        stage: "debiased" after Step 1, or "full" after Step 2.
    """
    folder = plan.folder(stage)
    if not (folder / "done").exists():
        _fit_stage(plan, pool, stage)
        (folder / "done").write(b"")
    # This also runs on a resume, since a job may be killed before it has removed them all.
    (folder / "samples").remove()


def _fit_stage(plan: Plan, pool: WorkerPool, stage: Stage) -> None:
    folder = plan.folder(stage)
    manifest = plan.manifest("step1" if stage == "debiased" else "levels")
    if stage == "debiased":
        ranges = pool.map(None, partial(_training_range, plan, manifest), plan.gcm)
        counts = [len(member.times) for member in plan.gcm]
        write_fitted(folder, "extent", TrainingRange.merged(zip(ranges, counts, strict=True)))
        if manifest.domain or manifest.bounds:
            scales = summaries.read_whole(plan.gcm[0].store).scales
            sizes = {key: np.array(astuple(scale)) for key, scale in scales.items()}
            arrays_file(folder, "scales").write_arrays(sizes)
    elif manifest.calibrate and not arrays_file(folder, "levels").exists():
        wanted, made = pool.map(
            "full calibration, each level's variance", partial(_level_variance, plan), [True, False]
        )
        gains = np.sqrt(wanted / (made + 1e-60))[manifest.coarse_level :].clip(*_LEVEL_GAINS)
        arrays_file(folder, "levels").write_arrays({"gains": gains.astype(np.float32)})
    if manifest.calibrate:
        samples = _samples(plan, manifest, stage)
        items = [(i, part) for i, sample in enumerate(samples) for part in sample.store.unwritten()]
        pool.map(
            f"{stage} calibration, sample",
            partial(_write_sample, plan, manifest, stage, samples),
            items,
        )
        fit_points(manifest, samples, pool, stage, folder)


def _samples(plan: Plan, manifest: Manifest, stage: Stage) -> list[Sample]:
    """The reference's sample, then each GCM member's."""
    samples = []
    compared = sum(int(member.roles.both.sum()) for member in plan.gcm)
    for i, member in enumerate([plan.reference, *plan.gcm]):
        times = member.times
        most = sample_steps(manifest) * (len(times) / compared if i else 1)
        pieces = spread(
            times,
            np.ones(len(times), bool),
            max(manifest.chunk_steps, 64),
            max(int(most), 1),
            i / (len(plan.gcm) + 1),
        )
        ends = np.cumsum([0, *(stop - start for start, stop in pieces)]).tolist()
        chosen = times[np.concatenate([np.arange(*piece) for piece in pieces])]
        location = plan.folder(stage) / "samples" / f"{i}.zarr"
        kinds = ("trend", "raw") if i else ("cells",)
        variables = (*manifest.synthesised, *(f"{k} {v}" for k in kinds for v in manifest.to_cells))
        store = WaveletStore(location, chosen, manifest.points, variables, tuple(pairwise(ends)))
        samples.append(Sample(member, pieces, store.as_stored()))
    return samples


def _training_range(
    plan: Plan, manifest: Manifest, member: Member, device: torch.device
) -> TrainingRange:
    predictor, size = open_predictor(plan.root, manifest, device), manifest.chunk_steps
    pieces = spread(member.times, np.ones(len(member.times), bool), size, len(member.times))
    return TrainingRange.merged(
        (
            TrainingRange.from_fields(
                predictor.raw_fields(member.store.read(slice(None), start, stop))
            ),
            stop - start,
        )
        for start, stop in pieces
    )


def _level_variance(plan: Plan, of_reference: bool, device: torch.device) -> np.ndarray:
    """The variance (level, variable) over the region, of the reference or of the model.

    Step 2 was trained on the reference's coarse levels. A GCM's are weaker at their highest
    degrees, so with them Step 2 gives less variance than it did in training.
    """
    predictor, seed = open_predictor(plan.root, plan.manifest("step2"), device), plan.config.seed
    members = [
        (m.store, m.roles.both, (seed, _TRAINING_MEMBER + i)) for i, m in enumerate(plan.gcm, 1)
    ]
    sizes = (
        LevelVariance.from_reference(predictor, plan.reference.store)
        if of_reference
        else LevelVariance.from_model(predictor, members)
    )
    return sizes.variance.mean(1)[:, : len(plan.config.variables)]


def _write_sample(
    plan: Plan,
    manifest: Manifest,
    stage: Stage,
    samples: list[Sample],
    item: tuple[int, int],
    device: torch.device,
) -> None:
    predictor = open_predictor(plan.root, manifest, device)
    number, part = item
    member, (start, stop) = samples[number].member, samples[number].pieces[part]
    gridder = predictor.gridder
    if number:
        stretch = predictor.debias(
            partial(member.store.read, slice(None)), member.times, start, stop, stage
        )
        key = manifest.seed, _TRAINING_MEMBER + number
        (levels,) = predictor.coefficients(stretch, stage, [key])
        trend, own = gridder.uncalibrated(stretch.trend[..., stretch.keep]), manifest.to_cells
        fields = [gridder.uncalibrated(levels)[..., stretch.keep] + trend]
        require_finite(fields[0], stretch.times[stretch.keep])
        if own:
            fields += [trend[:, own], gridder.raw_fields(stretch.raw[..., stretch.keep])[:, own]]
    else:
        centers = len(plan.layout if stage == "full" else plan.layout.coarse)
        fields = [gridder.uncalibrated(member.store.read(slice(centers), start, stop))]
        cells = gridder.cells(plan.inputs.reference.select(slice(start, stop)))
        fields.append(np.nan_to_num(cells, nan=HOLE))
    samples[number].store.write_part(part, [np.concatenate(fields, axis=1)])
