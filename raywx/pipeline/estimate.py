"""What a run will need, from its sizes alone. `jobs/benchmark.py --scale` tests the figures."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path

import psutil

from raywx.errors import ConfigError
from raywx.execution.cluster import cores, in_submitted_job
from raywx.inference.parts import debias_spec, downscale_spec
from raywx.pipeline.calibrate import sample_steps
from raywx.pipeline.generator import level_spec, sampled_members
from raywx.pipeline.plan import Plan
from raywx.pipeline.prepare import stores
from raywx.progress import log
from raywx.store.wavelets import CHUNK_CENTERS, center_chunks
from raywx.training.partition import Partition
from raywx.training.tasks import GeneratorBatcher, WindowBatcher
from raywx.training.tiles import scored_centers

_PROCESS = 330 * 2**20  # a process that has imported torch and raywx, measured
_TILE_SERIES = 48  # the series that the storm loss keeps for each point that it scores, measured
_COMPRESSED = 0.95  # of float32 weather under Blosc, measured on the SPEEDY case's outputs
_MOST_POINTS = 721 * 1440
# Past these, a run on S3 draws a warning.
_MANY_OBJECTS = 1_000_000
_MANY_REQUESTS = 1_000_000
_LARGE_WEIGHTS = 8e9  # bytes: half the memory of a small GPU node


@dataclass(frozen=True)
class Need:
    """What one training needs.

    Attributes:
        stage: "step1" or "step2".
        name: The training's name in logs.
        centers: How many centers have networks.
        shards: How many shards share them.
        memory: The peak bytes of the largest shard.
        weights: The bytes of all its networks' weights.
    """

    stage: str
    name: str
    centers: int
    shards: int
    memory: int
    weights: int


def need(batcher: WindowBatcher, truth: int, shards: int, block: float) -> Need:
    """Estimate one training.

    Args:
        batcher: The training's networks and input members.
        truth: The number of times in the reference.
        shards: The most shards that may be used.
        block: `resources.block_mb`.
    """
    spec = batcher.spec
    partition = Partition.from_batcher(batcher, shards, block)
    series = 4 * spec.variables
    train, validation = batcher.windows["train"], batcher.windows["validation"]
    longest = sum(len(member.times) for member in batcher.inputs)
    batch = batcher.batch_windows * train.valid.shape[1]
    sampled = batcher.resamples * batcher.batch_windows / len(train)
    paired = spec.levels.start > spec.layout.coarse_level
    shared = spec.settings.share_weights
    has_tiles = spec.settings.storm_weight or isinstance(batcher, GeneratorBatcher)
    level = spec.levels.start if paired else spec.levels.stop
    on_tiles = _TILE_SERIES * len(scored_centers(spec, level)) * batch if has_tiles else 0

    def memory(shard: int) -> float:
        owned = partition.owned(shard)
        count, loaded = owned.stop - owned.start, len(spec.needs(owned))
        near = count + len(partition.imports(shard))
        inputs = (loaded * spec.channels / spec.variables) * (
            train.index.size * (1 + sampled) + validation.index.size
        )
        targets = near * truth * (1 + (getattr(spec.settings, "loss", "") == "output_weighted"))
        kept = inputs + (targets if paired else 2 * count * validation.valid.size)
        loading = 6 * min(CHUNK_CENTERS, loaded) * max(longest, truth)
        state = 4 * 6 * spec.network.size * (1 if shared else count)
        working = min(2 * block * 2**20, 2000 * count * batch)
        working += series * on_tiles * count / len(spec.centers)
        return (
            _PROCESS
            + state
            + max(series * (max(kept, targets) + loading), series * (kept + near * batch) + working)
        )

    weights = 4 * spec.network.size * (int(spec.groups[-1]) + 1)
    return Need(
        "step2" if paired else "step1",
        f"step 2, level {spec.levels.start}" if paired else "step 1",
        len(spec.centers),
        len(partition),
        int(max(map(memory, range(len(partition))))),
        weights,
    )


def needs(plan: Plan) -> list[Need]:
    """Step 1's needs, then each fine level's. The default is one shard for each core here."""
    config, variables = plan.config, len(plan.config.variables)
    shards = config.shards or max(cores() // config.resources.cpus, 1)
    batchers: list[WindowBatcher] = []
    if config.step1.steps:
        batchers.append(
            WindowBatcher(debias_spec(plan.layout, variables, config.step1), 0, plan.gcm)
        )
    for level in plan.layout.fine_levels if config.step2.steps else ():
        if config.step2.generative:
            members = sampled_members(plan, level)
            batchers.append(GeneratorBatcher(level_spec(plan, level), 0, members))
        else:
            spec = downscale_spec(plan.layout, variables, config.step2, level)
            batchers.append(WindowBatcher(spec, 0, [plan.reference]))
    truth, block = len(plan.reference.times), config.resources.block(config.resources.gpus or 0)
    return [need(batcher, truth, shards, block) for batcher in batchers]


def storage(plan: Plan, trainings: list[Need]) -> dict[str, int]:
    """Bytes in the finished run folder."""
    inputs, layout, manifest = plan.inputs, plan.layout, plan.manifest()
    variables, channels = len(manifest.variables), len(manifest.outputs)
    coarse = sum(len(reader.times) for reader in [*inputs.gcm, *inputs.gcm_test]) * len(
        layout.coarse
    )
    fine = (
        len(inputs.reference.times)
        + len(inputs.reference_test.times if inputs.reference_test else ())
    ) * len(layout)
    fields = sum(len(reader.times) for reader in inputs.gcm_test) * (
        1 + plan.config.output.realisations
    )
    noise = sum(
        4 * columns * rings * variables * (rings * variables + 45)
        for rings, columns in (layout.patches[level].shape for level in layout.fine_levels)
    )
    fitted = 4 * (
        60 * variables * len(layout)
        + (160 * channels + 300 * len(manifest.to_cells)) * manifest.points
    )
    return {
        "wavelet stores": 4 * variables * (coarse + fine),
        "network weights": sum(one.weights for one in trainings),
        "rest of the model": fitted + noise * plan.config.step2.noise,
        "outputs": int(4 * _COMPRESSED * channels * manifest.points * fields),
    }


def objects(plan: Plan) -> dict[str, int]:
    """Files, or S3 objects, in the two large parts of the finished run folder."""
    prepared = {store.location: store.object_count() for _, _, store in stores(plan, True)}
    manifest, output = plan.manifest(), plan.config.output
    steps = output.chunk_steps or manifest.chunk_steps
    chunks = sum(math.ceil(len(reader.times) / steps) for reader in plan.inputs.gcm_test)
    return {
        "wavelet stores": sum(prepared.values()),
        "outputs": chunks * len(manifest.outputs) * (1 + output.realisations),
    }


def s3_warnings(plan: Plan, trainings: list[Need]) -> list[str]:
    """Warnings of what may make a run fail or be slow on a cluster, whatever its nodes' sizes."""
    warnings = []
    if (weights := sum(one.weights for one in trainings)) > _LARGE_WEIGHTS:
        warnings.append(
            f"the networks have {size(weights)} of weights, and every worker that calibrates or "
            "generates must hold them all in memory; set step1.share_weights and "
            "step2.share_weights to true, narrow the region or lower fine_level"
        )
    if (count := sum(objects(plan).values())) > _MANY_OBJECTS:
        warnings.append(
            f"the run will write about {count:,} objects; raise output.chunk_steps, or use fewer "
            "members or realisations"
        )
    reference = plan.reference.store
    if (requests := len(center_chunks(reference.centers)) * len(reference.parts)) > _MANY_REQUESTS:
        warnings.append(
            f"training reads the reference several times, at about {requests:,} requests each "
            "time; narrow the region, lower fine_level or shorten reference.train"
        )
    return warnings


def scratch(plan: Plan) -> int:
    """The peak bytes of temporary data: Step 2's predictions, or a calibration's sample."""
    manifest, layout, truth = plan.manifest(), plan.layout, len(plan.reference.times)
    predictions = 2 * (len(layout) - len(layout.coarse)) * len(manifest.variables) * truth
    sides = truth, sum(len(member.times) for member in plan.gcm)
    sample = (
        sum(min(side, sample_steps(manifest)) for side in sides)
        * manifest.points
        * (len(manifest.outputs) + 2 * len(manifest.to_cells))
    )
    return 4 * max(predictions, sample * manifest.calibrate)


def size(count: float) -> str:
    """A number of bytes as text, such as "1.5 GB"."""
    for unit in ("kB", "MB", "GB"):
        count /= 1000
        if count < 999.5:
            return f"{count:.3g} {unit}"
    return f"{count / 1000:,.1f} TB"


def machine_memory() -> int:
    """This machine's memory, or its container's share of it."""
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else ""
    return min(psutil.virtual_memory().total, int(text) if text.isdigit() else 2**62)


def refuse_too_large(plan: Plan, trainings: list[Need]) -> None:
    """Refuse a run that cannot fit on this machine, and warn of one that is too large for S3.

    Raises:
        ConfigError: If the output grid is too large, or if the run folder is local and the run
            needs more memory or disk than this machine has.
    """
    if (points := plan.manifest().points) > _MOST_POINTS:
        raise ConfigError(
            f"the output grid has {points:,} points, past the limit of {_MOST_POINTS:,} "
            "(the globe at 0.25 degrees); raise output.resolution or narrow the region"
        )
    if not plan.root.is_local:
        for warning in s3_warnings(plan, trainings):
            log.warning("%s", warning)
    if not plan.root.is_local or in_submitted_job():
        return
    for one in trainings:
        if one.memory * one.shards > machine_memory():
            raise ConfigError(
                f"{one.name} needs about {size(one.memory * one.shards)} of memory for "
                f"{one.centers:,} centers, and this machine has {size(machine_memory())}; narrow "
                "the region, lower fine_level, share weights, or use a cluster with an S3 run_dir"
            )
    existing = next(
        path for path in (Path(plan.root.url), *Path(plan.root.url).parents) if path.exists()
    )
    wanted = sum(storage(plan, trainings).values()) + scratch(plan)
    free = shutil.disk_usage(existing).free
    if wanted > free and not (plan.root / "run.json").exists():
        raise ConfigError(
            f"{plan.root}: the run needs about {size(wanted)}, and its disk has {size(free)} free; "
            "use another run_dir, or fewer members or realisations"
        )
