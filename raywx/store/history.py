"""The record of a training, and its checkpoints. Reading these needs neither torch nor Ray."""

import uuid
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from raywx.store.storage import Location

_CHECKPOINTS_KEPT = 2


@dataclass(frozen=True)
class WeightFile:
    """One shard's file, which holds the sets of weights from `start` to `stop`."""

    file: str
    start: int
    stop: int


def read_pieces(
    folder: Location, pieces: Sequence[WeightFile], groups: slice
) -> dict[str, np.ndarray]:
    """Read the sets of weights in `groups`, from whichever of the files `pieces` hold them."""
    parts = [
        {
            name: array[max(groups.start - piece.start, 0) : groups.stop - piece.start]
            for name, array in (folder / piece.file).read_arrays().items()
        }
        for piece in pieces
        if piece.start < groups.stop and groups.start < piece.stop
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@dataclass
class History:
    """The state of a training. `step` counts the updates that the weights have had.

    Batches and initial weights depend only on `seed` and `step`, so no other random state is
    stored.
    """

    name: str
    seed: int
    step: int = 0
    best_step: int = 0
    losses: list[tuple[int, float]] = field(default_factory=list)
    scores: list[tuple[int, float]] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)  # of training, up to each score
    finished: bool = False
    pieces: list[WeightFile] = field(default_factory=list)

    @property
    def best_score(self) -> float:
        return dict(self.scores)[self.best_step]

    @property
    def scores_since_best(self) -> int:
        return sum(step > self.best_step for step, _ in self.scores)

    def write(self, location: Location, kind: str = "training") -> None:
        location.write_record(kind, asdict(self))

    @classmethod
    def read(cls, location: Location, kind: str = "training") -> "History":
        values: dict[str, Any] = location.read_record(kind)
        values["pieces"] = [WeightFile(**piece) for piece in values["pieces"]]
        for name in ("losses", "scores"):
            values[name] = [tuple(pair) for pair in values[name]]
        return cls(**values)

    @classmethod
    def from_folder(cls, folder: Location) -> "History | None":
        """The history of the training in `folder`, finished or not, if it has begun."""
        record = folder / "training.json"
        return cls.read(record) if record.exists() else None


class Checkpoints:
    """A training's checkpoints. Each is a new folder, complete once it has a checkpoint.json."""

    def __init__(self, training: Location) -> None:
        self.root = training / "checkpoints"

    def begin(self, step: int) -> Location:
        # A worker that was given up for lost may still write, so each attempt has its own folder.
        return self.root / f"{step:08d}-{uuid.uuid4().hex[:8]}"

    def commit(self, folder: Location, history: History) -> None:
        """Publish a checkpoint, and prune older and unfinished ones."""
        history.write(folder / "checkpoint.json", "checkpoint")
        others = [other for other in self.complete() if other != folder]
        kept = [folder, *others[: _CHECKPOINTS_KEPT - 1]]
        for name in self.root.names():
            if self.root / name not in kept:
                (self.root / name / "checkpoint.json").remove()
                (self.root / name).remove()

    def complete(self) -> list[Location]:
        """The complete checkpoints, newest first."""
        folders = [self.root / name for name in reversed(self.root.names())]
        return [folder for folder in folders if (folder / "checkpoint.json").exists()]
