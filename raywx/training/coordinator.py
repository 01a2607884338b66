"""The coordinator: it steps the shards together, validates, checkpoints, and recovers.

It handles object references and one number a center. The outputs that it broadcasts go from shard
to shard through Ray's object store, so its memory does not grow with the data.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from raywx.config.schema import Resources
from raywx.config.training import Training
from raywx.errors import DamageError, TrainingError
from raywx.execution.pool import WorkerPool
from raywx.progress import Advance, log, progress
from raywx.store.history import Checkpoints, History, WeightFile
from raywx.store.storage import Location
from raywx.training.partition import Partition
from raywx.training.tasks import Role, TrainingTask

Watcher = Callable[[History], None]
# A smaller gain than this, as a share of the score, does not pay for running the networks.
_LEAST_GAIN = 1e-3


def settled(folder: Location, name: str, settings: Training) -> bool:
    """Whether the training in `folder` is over. One of no steps is over as soon as it is asked."""
    if not settings.steps:
        History(name, 0, finished=True).write(folder / "training.json")
    history = History.from_folder(folder)
    return history is not None and history.finished


def train(
    problem: TrainingTask,
    pool: WorkerPool,
    resources: Resources,
    folder: Location,
    watcher: Watcher | None = None,
) -> History:
    """Train from the last checkpoint in `folder`, and leave the best weights there."""
    history = History.from_folder(folder)
    if history and history.finished:
        return history
    return Coordinator(problem, pool, resources).train(folder, watcher)


class Coordinator:
    def __init__(self, problem: TrainingTask, pool: WorkerPool, resources: Resources) -> None:
        self.problem, self._pool, self._resources = problem, pool, resources
        self._block_mb = pool.block_mb
        self.partition = Partition.from_batcher(problem, pool.size, self._block_mb)
        self._neighbors = [self.partition.neighbors(i) for i in range(len(self.partition))]
        self.busy: list[float] = []  # each shard's seconds of computing in the last step

    def load(self) -> None:
        """Give every actor its shard, with initial weights."""
        self._actors = self._pool.actors()[: len(self.partition)]
        arguments = self._pool.put(self.problem), self.partition, self._block_mb
        loading = [actor.load.remote(i, *arguments) for i, actor in enumerate(self._actors)]
        self._devices = "; ".join(sorted(set(self._pool.get(loading))))

    def _each(self, method: str, *arguments: Any) -> list[Any]:
        return self._pool.get([actor.call.remote(method, *arguments) for actor in self._actors])

    def _broadcast(self, role: Role, step: int) -> list[list[Any]]:
        """Start the gradient-free pass. Gives, for each shard, references to what it imports."""
        exports = [actor.call.remote("forward", role, step) for actor in self._actors]
        # A shard's own export comes first, so that a failure of its pass surfaces in the next call.
        return [[exports[j] for j in (i, *others)] for i, others in enumerate(self._neighbors)]

    def validate(self, step: int) -> float:
        """The validation score of the present weights."""
        pairs = zip(self._actors, self._broadcast("validation", step), strict=True)
        scores = self._pool.get([actor.call.remote("score", *imports) for actor, imports in pairs])
        return self._mean(scores, "validation score", step)

    def gradient(self, step: int) -> float:
        """Have the shards find the gradient of the present weights. Gives the loss."""
        results = [
            actor.call.options(num_returns=2).remote("backward", *imports)
            for actor, imports in zip(self._actors, self._broadcast("train", step), strict=True)
        ]
        shared = self.problem.spec.settings.share_weights
        self._shares = [share for _, share in results] if shared else []
        losses, busy = zip(*self._pool.get([loss for loss, _ in results]), strict=True)
        self.busy = list(busy)
        return self._mean(list(losses), "loss", step)

    def update(self, step: int) -> None:
        self._each("update", step, *self._shares)

    def _mean(self, values: list[np.ndarray], what: str, step: int) -> float:
        joined, spec = np.concatenate(values), self.problem.spec
        if len(bad := np.flatnonzero(~np.isfinite(joined))):
            others = f" and {len(bad) - 1} more" if len(bad) > 1 else ""
            # Infinity marks a center's own fault, and NaN one that it has from a partner.
            culprit = spec.centers[bad[np.isinf(joined[bad]).argmax()]]
            raise TrainingError(
                f"{self.problem.name}: the {what} is not finite at step {step} at "
                f"{spec.layout.describe(culprit)}{others}"
            )
        return float(joined.mean(dtype=np.float64))

    def train(self, folder: Location, watcher: Watcher | None = None) -> History:
        history = self._pool.retry_on_worker_loss(lambda: self._attempt(folder, watcher))
        for actor in self._actors:
            actor.unload.remote()
        kept = f"step {history.best_step}" if history.best_step else "the start"
        log.info(
            "%s: kept %s, validation score %.4f (%.4f at the start)",
            history.name,
            kept,
            history.best_score,
            history.scores[0][1],
        )
        if not history.best_step and not self.problem.spec.settings.closed_form:
            log.warning(
                "%s: no step beat the untrained networks, and there is no closed-form start, so "
                "this part corrects nothing; try more steps or another learning_rate",
                history.name,
            )
        return history

    def _attempt(self, folder: Location, watcher: Watcher | None) -> History:
        self.load()
        history = self._resume(Checkpoints(folder))
        name, settings = self.problem.name, self.problem.spec.settings
        shards = f"{len(self._actors)} shard" + "s" * (len(self._actors) > 1)
        centers = len(self.problem.spec.centers)
        log.info("%s: %d centers on %s (%s)", name, centers, shards, self._devices)
        try:
            with progress(name, settings.steps, history.step) as advance:
                self._loop(history, folder, advance, watcher)
        except TrainingError as error:
            history.pieces = self._save(folder / "networks", only_best=True)
            history.write(folder / "training.json")
            raise TrainingError(
                f"{error}; the last good state (step {history.best_step}) is kept in {folder}; "
                "lower the learning_rate or the loss weights"
            ) from None
        if history.best_step:
            history.pieces = self._save(folder / "networks", only_best=True)
        history.finished = True
        history.write(folder / "training.json")
        Checkpoints(folder).root.remove()
        return history

    def _loop(
        self, history: History, folder: Location, advance: Advance, watcher: Watcher | None
    ) -> None:
        settings, checkpoints = self.problem.spec.settings, Checkpoints(folder)
        saved, resumed = time.monotonic(), history.step
        origin = saved - (history.seconds[-1] if history.seconds else 0)
        while True:
            step, last = history.step, history.step >= settings.steps
            if (last or step % settings.validate_every == 0) and step not in dict(history.scores):
                history.scores.append((step, score := self.validate(step)))
                history.seconds.append(time.monotonic() - origin)
                if score < history.best_score * (1 - _LEAST_GAIN):
                    history.best_step = step
                    self._each("keep_best")
                history.write(folder / "training.json")
                if watcher:
                    watcher(history)
            if last or history.scores_since_best >= settings.patience:
                return
            loss = self.gradient(step)
            # Between the gradient and the update, the weights are known to give a finite loss.
            if time.monotonic() - saved >= self._resources.checkpoint_seconds:
                target = checkpoints.begin(step)
                checkpoints.commit(target, replace(history, pieces=self._save(target, False)))
                if step > resumed:  # dying again and again at one step is no progress
                    self._pool.progressed()
                saved = time.monotonic()
            self.update(step)
            history.losses.append((step, loss))
            history.step += 1
            advance(history.step, f"loss {loss:.4f}, best score {history.best_score:.4f}")

    def _save(self, folder: Location, only_best: bool) -> list[WeightFile]:
        return [piece for piece in self._each("save", folder, only_best) if piece]

    def _resume(self, checkpoints: Checkpoints) -> History:
        for folder in checkpoints.complete():
            try:
                history = History.read(folder / "checkpoint.json", "checkpoint")
                self._each("restore", folder, history.pieces)
            except DamageError as error:
                # Only damage is passed over: an outage or a newer format must not cost the work.
                log.warning("%s. Going back to an earlier state", str(error).split(";")[0])
                self.load()
                continue
            log.info("%s: resuming from step %d", history.name, history.step)
            return replace(history, pieces=[])
        return History(self.problem.name, self.problem.seed)
