"""Generate: every test member through both steps, one chunk of the outputs at a time."""

import json
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from functools import partial

import torch

from raywx.errors import ConfigError
from raywx.execution.pool import WorkerPool
from raywx.inference.manifest import Manifest, Stage
from raywx.inference.predictor import open_predictor
from raywx.inference.training_range import RangeExceedance, caveats
from raywx.pipeline.plan import Plan
from raywx.progress import log
from raywx.store.outputs import ZarrOutput, common_axis
from raywx.store.run_folder import RunFolder, key_of
from raywx.store.storage import Location
from raywx.store.wavelets import WaveletStore

STAGES: tuple[Stage, ...] = ("debiased", "full")


@dataclass(frozen=True)
class _GenerateJob:
    """What a worker needs to write any chunk of the outputs."""

    root: Location
    manifest: Manifest
    stores: list[WaveletStore]
    outputs: dict[Stage, ZarrOutput]
    marks: Location  # one file for each finished chunk, holding its RangeExceedance


def planned_outputs(plan: Plan) -> dict[Stage, ZarrOutput]:
    """The run's two outputs, whether or not they are written yet."""
    config, readers = plan.config, plan.inputs.gcm_test
    if not readers:
        raise ConfigError("gcm.test is empty, so there is nothing to generate; list a member there")
    times = common_axis([r.times for r in readers], [r.name for r in readers])
    seeds = range(config.seed, config.seed + config.output.realisations)
    described = times, range(len(readers)), seeds, readers, config.output.chunk_steps
    return {
        stage: ZarrOutput(
            plan.root / f"output/{stage}.zarr", plan.manifest().product(stage, *described)
        )
        for stage in STAGES
    }


def generate(plan: Plan, pool: WorkerPool) -> None:
    """Write the outputs that the run folder lacks, going on from the last finished chunks."""
    folder, readers = RunFolder(plan.root), plan.inputs.gcm_test
    outputs = {
        s: out for s, out in planned_outputs(plan).items() if not folder.has(f"output/{s}.zarr")
    }
    if not outputs:
        (plan.root / "generate").remove()  # left by a job that was killed at its very end
        return
    product = next(iter(outputs.values())).product
    # A job killed between finishing its two outputs has marked the chunks of both.
    marks = _marks(plan, STAGES, product.chunk_steps)
    if not (marks / "begun").exists():
        marks = _marks(plan, outputs, product.chunk_steps)
    if not (marks / "begun").exists() or not all(out.location.exists() for out in outputs.values()):
        marks.parent.remove()
        marks = _marks(plan, outputs, product.chunk_steps)
        for output in outputs.values():
            output.discard()
            output.create()
        (marks / "begun").write(b"")

    manifest = plan.manifest()
    stores = [plan.store(reader, plan.layout.coarse) for reader in readers]
    written = set(marks.names())
    pieces = [
        (member, start, stop)
        for member, reader in enumerate(readers)
        for start, stop, _ in product.pieces(reader.times)
    ]
    job = _GenerateJob(plan.root, manifest, stores, outputs, marks)
    found = pool.map(
        "generate", partial(_write, job), [p for p in pieces if _mark(p) not in written]
    )
    found += [
        RangeExceedance(*json.loads((marks / _mark(p)).read()))
        for p in pieces
        if _mark(p) in written
    ]

    messages, attributes = caveats(
        manifest, [reader.times for reader in readers], sum(found, RangeExceedance())
    )
    for message in messages:
        log.warning("%s", message)
    for output in outputs.values():
        output.finish(attributes)
    marks.parent.remove()


def _marks(plan: Plan, stages: Iterable[Stage], chunk_steps: int) -> Location:
    """The folder that marks the chunks which are finished in all of `stages`."""
    keys = [plan.keys[f"output/{stage}.zarr"] for stage in stages]
    return plan.root / "generate" / key_of(keys, chunk_steps)


def _mark(piece: tuple[int, int, int]) -> str:
    return "{}-{}-{}.json".format(*piece)


def _write(job: _GenerateJob, piece: tuple[int, int, int], device: torch.device) -> RangeExceedance:
    member, start, stop = piece
    predictor, store = open_predictor(job.root, job.manifest, device), job.stores[member]
    stretch = predictor.debias(partial(store.read, slice(None)), store.times, start, stop, "full")
    for stage, output in job.outputs.items():
        labels = output.product.members
        rows = [row for row, (source, _) in enumerate(labels) if source == member]
        keys = [(labels[row][1] or 0, member) for row in rows]
        places = output.product.places(store.times[start:stop])
        for row, fields in zip(rows, predictor.outputs(stretch, stage, keys), strict=True):
            output.write(row, places, fields)
    exceedance = predictor.excess(stretch)
    (job.marks / _mark(piece)).write(json.dumps(astuple(exceedance)).encode())
    return exceedance
