"""The coordinator steps the shards together, validates, checkpoints and recovers from failures.

It handles only object references and a few numbers for each center. Outputs go from shard to shard
through Ray's object store, so the coordinator's memory does not grow with the data.

A training may be killed between any two writes. These rules keep a resume exact:

- Only a checkpoint is resumed from. It holds its own copy of the history, and counts once its
  manifest is written. Until the training is finished, training.json just reports progress, and it
  may be ahead of the last checkpoint.
- The final weights are written first, then training.json is marked finished, and only then are the
  checkpoints removed.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from raywx.config.schema import Resources
from raywx.config.training import Training
from raywx.errors import DamageError, TrainingError
from raywx.execution.pool import WorkerPool
from raywx.progress import Advance, log, progress
from raywx.store.history import Checkpoints, History, WeightFile
from raywx.store.storage import Location
from raywx.training.actor import ShardActor
from raywx.training.partition import Partition
from raywx.training.passes import Arrays, CenterValues, Export
from raywx.training.remote import Ref, by_reference
from raywx.training.schedule import kept_step
from raywx.training.tasks import Role, TrainingTask

Result = TypeVar("Result")
Watcher = Callable[[History], object]


def is_finished(folder: Location, name: str, settings: Training) -> bool:
    """Say whether the training in `folder` is finished.

    If `settings.steps` is 0, record a finished training called `name`, and return True.
    """
    if not settings.steps:
        History(name, 0, finished=True).write(folder / "training.json")
    return _finished_history(folder) is not None


def train(
    task: TrainingTask,
    pool: WorkerPool,
    resources: Resources,
    folder: Location,
    watcher: Watcher | None = None,
) -> History:
    """Train a task's networks, resuming from the last checkpoint if there is one.

    Args:
        task: What the networks read and what they should match.
        pool: The workers. Its actors must be `ShardActor`s.
        resources: Gives the time between checkpoints.
        folder: Holds training.json, the checkpoints and, in the end, the best weights.
        watcher: Called after each validation. After a resume, it sees again the validations that
            followed the checkpoint. It is not called if the training was already finished.

    Returns:
        The finished history. A `best_step` of 0 means that the networks did not help, and that no
        weights were stored.

    Raises:
        TrainingError: A loss, a score or a gradient is not finite.
        ClusterError: Workers cannot be had, or are lost again and again.
    """
    return _finished_history(folder) or Coordinator(task, pool, resources).train(folder, watcher)


def _finished_history(folder: Location) -> History | None:
    history = History.from_folder(folder)
    if history is None or not history.finished:
        return None
    Checkpoints(folder).root.remove()  # a kill just after the last write leaves them behind
    return history


class Coordinator:
    """Runs one training. The arguments are those of `train`.

    Attributes:
        busy: The seconds that each shard spent computing in the last step.
    """

    def __init__(self, task: TrainingTask, pool: WorkerPool, resources: Resources) -> None:
        self.task, self._pool, self._resources = task, pool, resources
        self._block_mb = pool.block_mb
        self.partition = Partition.from_batcher(task, pool.size, self._block_mb)
        self._neighbors = [self.partition.neighbors(i) for i in range(len(self.partition))]
        self._actors: list[ShardActor] = []  # Ray's handles to them
        self.busy: list[float] = []

    def load(self) -> None:
        """Give every actor its shard, with initial weights."""
        self._actors = self._pool.actors()[: len(self.partition)]
        task: TrainingTask = by_reference(self._pool.put(self.task))
        loading = [
            actor.load.remote(index, task, self.partition, self._block_mb)
            for index, actor in enumerate(self._actors)
        ]
        self._devices = "; ".join(sorted(set(self._get(loading))))

    def validate(self, step: int) -> float:
        """Return the validation score of the present weights."""
        pairs = zip(self._actors, self._forward("validation", step), strict=True)
        scores = self._get([actor.score.remote(*exports) for actor, exports in pairs])
        return self._checked_mean(scores, "validation score", step)

    def gradient(self, step: int) -> float:
        """Have the shards compute the gradient on the batch of `step`, and return the loss."""
        pairs = zip(self._actors, self._forward("train", step), strict=True)
        results = self._get([actor.backward.remote(*exports) for actor, exports in pairs])
        self.busy = [seconds for _, seconds in results]
        return self._checked_mean([losses for losses, _ in results], "loss", step)

    def update(self, step: int) -> None:
        """Have the shards apply the gradient that they have just computed."""
        terms: list[Arrays] = []
        if self.task.spec.settings.share_weights:
            terms = [by_reference(actor.gradient_term.remote()) for actor in self._actors]
        self._get([actor.update.remote(step, *terms) for actor in self._actors])

    def _get(self, references: list[Ref[Result]]) -> list[Result]:
        return self._pool.get(references)

    def _forward(self, role: Role, step: int) -> list[list[Export]]:
        """Start the forward passes, and any loss on fields. Return the last phase's arguments."""
        actors = self._actors
        exports = self._broadcast([by_reference(a.forward.remote(role, step)) for a in actors])
        if role not in self.task.field_roles:
            return exports
        sums = [by_reference(a.measure.remote(*e)) for a, e in zip(actors, exports, strict=True)]
        returns = self._broadcast([by_reference(a.differentiate.remote(*sums)) for a in actors])
        pairs = zip(actors, returns, strict=True)
        return [[by_reference(actor.add_returns.remote(*given))] for actor, given in pairs]

    def _broadcast(self, results: list[Export]) -> list[list[Export]]:
        """Return, for each shard, its own result and then its neighbors'."""
        return [[results[j] for j in (i, *others)] for i, others in enumerate(self._neighbors)]

    def _checked_mean(self, shards: list[CenterValues], what: str, step: int) -> float:
        """Return the mean over all centers, or raise an error that names the center at fault."""
        centers, spec = CenterValues.concatenate(shards), self.task.spec
        if len(faulty := centers.faulty()):
            if centers.output_is_finite.all() and np.isfinite(centers.values).all():
                what = "gradient"
            others = f" and {len(faulty) - 1} more" if len(faulty) > 1 else ""
            raise TrainingError(
                f"{self.task.name}: the {what} is not finite at step {step} at "
                f"{spec.layout.describe(spec.centers[faulty[0]])}{others}"
            )
        return float(centers.values.mean(dtype=np.float64))

    def train(self, folder: Location, watcher: Watcher | None = None) -> History:
        """Train to the end, replacing any lost workers, and log the outcome."""
        history = self._pool.retry_on_worker_loss(lambda: self._attempt(folder, watcher))
        for actor in self._actors:
            actor.unload.remote()
        if history.best_step:
            log.info(
                "%s: kept step %d, validation score %.4f (%.4f before training)",
                history.name,
                history.best_step,
                history.best_score,
                history.scores[0][1],
            )
        elif self.task.spec.settings.closed_form:
            log.info(
                "%s: training did not improve the validation score of %.4f; "
                "using the linear model alone",
                history.name,
                history.best_score,
            )
        else:
            log.warning(
                "%s: training did not improve the validation score of %.4f, and closed_form is "
                "off, so this part corrects nothing; try more steps or another learning_rate",
                history.name,
                history.best_score,
            )
        return history

    def _attempt(self, folder: Location, watcher: Watcher | None) -> History:
        """Train from the last checkpoint to the end, unless a worker is lost."""
        self.load()
        history = self._resume(folder)
        name = self.task.name
        shards = f"{len(self._actors)} shard" + "s" * (len(self._actors) > 1)
        centers = len(self.task.spec.centers)
        log.info("%s: %d centers on %s (%s)", name, centers, shards, self._devices)
        try:
            with progress(name, self.task.steps, history.step) as advance:
                self._loop(history, folder, advance, watcher)
        except TrainingError as error:
            history.pieces = self._save(folder / "networks", only_best=True)
            history.write(folder / "training.json")
            raise TrainingError(
                f"{error}; the last good state (step {history.best_step}) is kept in {folder}; "
                "lower the learning_rate or the loss weights"
            ) from None
        (folder / "networks").remove()  # an earlier attempt may have had other shards
        if history.best_step:
            history.pieces = self._save(folder / "networks", only_best=True)
        history.finished = True
        history.write(folder / "training.json")
        Checkpoints(folder).root.remove()
        return history

    def _loop(
        self, history: History, folder: Location, advance: Advance, watcher: Watcher | None
    ) -> None:
        """Validate, compute the gradient, checkpoint and update, until the training stops."""
        settings, checkpoints = self.task.spec.settings, Checkpoints(folder)
        saved, resumed = time.monotonic(), history.step
        origin = saved - (history.seconds[-1] if history.seconds else 0)
        while True:
            step, last = history.step, history.step >= self.task.steps
            if (last or step % settings.validate_every == 0) and step not in dict(history.scores):
                history.scores.append((step, self.validate(step)))
                history.seconds.append(time.monotonic() - origin)
                if step and kept_step(settings, history.scores) == step:
                    history.best_step = step
                    self._get([actor.keep_best.remote() for actor in self._actors])
                history.write(folder / "training.json")
                if watcher:
                    watcher(history)
            if last or history.scores_since_best >= settings.patience:
                return
            loss = self.gradient(step)
            # Between the gradient and the update, the weights are known to give a finite loss.
            if time.monotonic() - saved >= self._resources.checkpoint_seconds:
                target = checkpoints.begin(step)
                files = self._save(target, only_best=False)
                checkpoints.commit(target, replace(history, pieces=files))
                if step > resumed:  # repeated failures at one step must not reset their count
                    self._pool.progressed()
                saved = time.monotonic()
            self.update(step)
            history.losses.append((step, loss))
            history.step += 1
            advance(history.step, f"loss {loss:.4f}, best score {history.best_score:.4f}")

    def _save(self, folder: Location, only_best: bool) -> list[WeightFile]:
        files = self._get([actor.save.remote(folder, only_best) for actor in self._actors])
        return [file for file in files if file]

    def _resume(self, folder: Location) -> History:
        """Load the newest intact checkpoint and return its history, or return a new history."""
        for checkpoint in Checkpoints(folder).complete():
            manifest = checkpoint / "checkpoint.json"
            try:
                history = History.read(manifest, "checkpoint")
                self._get([a.restore.remote(checkpoint, history.pieces) for a in self._actors])
            except DamageError as error:
                # Only damage is passed over: an outage or a newer format must not cost the work.
                log.warning("%s. Going back to an earlier state", str(error).split(";")[0])
                manifest.remove()  # or pruning would keep this checkpoint in place of a good one
                self.load()
                continue
            log.info("%s: resuming from step %d", history.name, history.step)
            history.pieces = []
            history.write(folder / "training.json")  # it may have been ahead of the checkpoint
            return history
        return History(self.task.name, self.task.seed)
