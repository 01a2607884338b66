"""Fit one level of the generative Step 2: its ridge regression, its noise and its networks.

The level trains on a sample of the reference's times and of the GCM's, which is kept in scratch
stores. In the GCM's sample the coarser fine levels are drawn, as they are in generation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from raywx.data.split import SplitMasks, spread
from raywx.execution.pool import WorkerPool
from raywx.inference import parts
from raywx.inference.parts import read_fitted, write_fitted
from raywx.inference.predictor import open_predictor
from raywx.models.arrays import join, select
from raywx.models.downscale.downscaler import Standardizer
from raywx.models.downscale.generator import LinearLevel
from raywx.models.downscale.generator_spec import GeneratorSpec
from raywx.models.downscale.noise import SteadyNoise
from raywx.models.downscale.ridge import fit_ridge
from raywx.pipeline.plan import Plan
from raywx.store.storage import Location
from raywx.store.wavelets import WaveletStore, center_chunks
from raywx.training.tasks import GeneratorTask, Member

SCRATCH = "samples"
_SAMPLE_VALUES, _SAMPLE_STEPS = 2**26, (2920, 58_400)  # centers by times, and limits on the times
_NOISE_VALUES, _NOISE_STEPS = 2**24, (256, 8192)
_PIECE, _PIECES_IN_A_PART = 1024, 2
_CYCLE_PENALTY = 0.01  # it takes 2% off a cycle that the reference covers whole
_TRAINING_MEMBER = 2**35  # added to a member's number, so that no output repeats this noise


@dataclass(frozen=True)
class _Sample:
    """Some gap-free pieces of a member's times, and the store that holds their inputs."""

    source: Member
    pieces: list[tuple[int, int]]
    member: Member

    def pieces_of(self, part: int) -> list[tuple[int, int]]:
        return self.pieces[part * _PIECES_IN_A_PART : (part + 1) * _PIECES_IN_A_PART]


def generator_task(
    plan: Plan, pool: WorkerPool, folder: Location, units: Standardizer, level: int
) -> GeneratorTask:
    """Fit a level's linear part, write its samples, and return what the shards train on.

    Args:
        plan: The run's config and inputs. Its Step 1 must be finished.
        pool: The workers.
        folder: Step 2's folder, in which the coarser levels are finished.
        units: The reference's mean and scale at every center.
        level: The fine level.
    """
    spec, files, name = (
        level_spec(plan, level),
        parts.level_folder(folder, level),
        f"step 2, level {level}",
    )
    units = select(units, plan.layout.span(level))
    reference, *gcm = _samples(plan, spec, files)
    store = reference.member.store
    held_out = WaveletStore(
        files / SCRATCH / "ridge.zarr",
        store.times,
        store.centers,
        tuple(plan.config.variables),
        ((0, len(store.times)),),
        by_centers=True,
    ).as_stored()

    write = partial(_write_reference, plan, level, units, reference)
    pool.map(f"{name}, the reference's inputs", write, store.unwritten())
    if not held_out.is_complete():
        fit = partial(_fit_ridge, plan, level, store, held_out)
        found = pool.map(f"{name}, ridge regression", fit, center_chunks(store.centers))
        (noise,) = pool.map(f"{name}, noise", partial(_fit_noise, plan, store, held_out), [level])
        guides, weights = zip(*found, strict=True)
        write_fitted(files, "linear", LinearLevel(join(guides), np.concatenate(weights), noise))
        held_out.publish()
    items = [(i, part) for i, sample in enumerate(gcm) for part in sample.member.store.unwritten()]
    pool.map(f"{name}, the GCM's inputs", partial(_write_gcm, plan, folder, level, gcm), items)

    members = [sample.member for sample in (reference, *gcm)]
    linear = read_fitted(LinearLevel, files, "linear")
    return GeneratorTask(spec, plan.config.seed, members, name, members[0], linear, held_out, units)


def level_spec(plan: Plan, level: int) -> GeneratorSpec:
    return parts.generator_spec(plan.layout, plan.config.variables, plan.config.step2, level)


def sampled_members(plan: Plan, level: int) -> list[Member]:
    """The reference's sample and then the GCM's, with no claim that their stores are written."""
    return [sample.member for sample in _samples(plan, level_spec(plan, level), None)]


def _samples(plan: Plan, spec: GeneratorSpec, files: Location | None) -> list[_Sample]:
    most = int(np.clip(_SAMPLE_VALUES // len(spec.patch), *_SAMPLE_STEPS))
    channels = tuple(f"channel {number}" for number in range(spec.channels))
    samples: list[_Sample] = []
    for members in ([plan.reference], plan.gcm):
        total = sum(int(member.roles.both.sum()) for member in members)
        for i, member in enumerate(members):
            roles, share = member.roles, min(most / total, 1)
            # A thinned record must keep both roles, so each is thinned by itself.
            pieces = sorted(
                piece
                for mask in ([roles.both] if share == 1 else [roles.train, roles.validation])
                for piece in spread(
                    roles.times, mask, _PIECE, int(np.ceil(share * mask.sum())), i / len(members)
                )
            )
            if not pieces:
                continue
            index = np.concatenate([np.arange(*piece) for piece in pieces])
            ends = np.cumsum([0, *(stop - start for start, stop in pieces)]).tolist()
            starts = ends[:-1:_PIECES_IN_A_PART]
            store = WaveletStore(
                (files or plan.root) / SCRATCH / f"{len(samples)}.zarr",
                roles.times[index],
                len(spec.patch),
                channels,
                tuple(zip(starts, [*starts[1:], ends[-1]], strict=True)),
            )
            kept = SplitMasks(store.times, roles.train[index], roles.validation[index])
            samples.append(_Sample(member, pieces, Member(store, kept)))
    return samples


def _write_reference(
    plan: Plan, level: int, units: Standardizer, sample: _Sample, part: int, device: torch.device
) -> None:
    spec, span = level_spec(plan, level), plan.layout.span(level)

    def batches() -> Iterator[np.ndarray]:
        for piece in sample.pieces_of(part):
            values = sample.source.store.read(slice(span.stop), *piece)
            yield np.concatenate([spec.guides(values), units.standardise(values[span])], axis=1)

    sample.member.store.write_part(part, batches())


def _fit_ridge(
    plan: Plan,
    level: int,
    store: WaveletStore,
    held_out: WaveletStore,
    chunk: slice,
    device: torch.device,
) -> tuple[Standardizer, np.ndarray]:
    """The mean and scale of a chunk's guides, and its regressions' weights."""
    spec = level_spec(plan, level)
    cones = spec.ridge_cones[chunk]
    loaded = np.unique(cones)
    guides, truth = np.split(store.read(loaded), [spec.guides.channels], axis=1)
    units, own = Standardizer.from_samples(guides), np.searchsorted(loaded, cones[:, 0])
    inputs = spec.ridge_inputs(units.standardise(guides))
    weights, predictions = fit_ridge(truth[own], inputs, loaded, cones, store.times, _CYCLE_PENALTY)
    held_out.write_centers(chunk, predictions)
    return select(units, own), weights


def _fit_noise(
    plan: Plan, store: WaveletStore, held_out: WaveletStore, level: int, device: torch.device
) -> SteadyNoise:
    patch, count = plan.layout.patches[level], len(plan.config.variables)
    wanted = int(np.clip(_NOISE_VALUES // len(patch), *_NOISE_STEPS))
    pieces = spread(store.times, np.ones(len(store.times), bool), 128, wanted)
    errors = [
        store.read(slice(None), *piece)[:, -count:] - held_out.read(slice(None), *piece)
        for piece in pieces
    ]
    times = store.times[np.concatenate([np.arange(*piece) for piece in pieces])]
    return SteadyNoise.fit(np.concatenate(errors, -1).reshape(*patch.shape, count, -1), times)


def _write_gcm(
    plan: Plan,
    folder: Location,
    level: int,
    samples: list[_Sample],
    item: tuple[int, int],
    device: torch.device,
) -> None:
    (number, part), config = item, plan.config
    sample, spec = samples[number], level_spec(plan, level)
    predictor = open_predictor(plan.root, plan.manifest("step1"), device)
    above = range(config.coarse_level + 1, level)
    generator = parts.read_generator(folder, plan.layout, config.variables, config.step2, above)
    linear = read_fitted(LinearLevel, parts.level_folder(folder, level), "linear")
    read, key = (
        partial(sample.source.store.read, slice(None)),
        (config.seed, _TRAINING_MEMBER + number),
    )

    def batches() -> Iterator[np.ndarray]:
        for piece in sample.pieces_of(part):
            stretch = predictor.debias(read, sample.source.times, *piece, "debiased")
            # The reference's fields, which the storms are compared with, have their trend too.
            (levels,) = generator(stretch.debiased + stretch.trend, stretch.times, [key], device)
            yield linear.series(spec, levels[..., stretch.keep], stretch.times[stretch.keep])

    sample.member.store.write_part(part, batches())
