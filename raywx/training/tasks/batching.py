"""Cut the members that the networks read into windows and batches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import torch

from raywx.data.split import SplitMasks
from raywx.data.times import TimeAxis
from raywx.models.losses.batch import Batch
from raywx.models.network_spec import NetworkSpec
from raywx.models.windows import Windows
from raywx.store.wavelets import CHUNK_CENTERS, WaveletStore
from raywx.training.tiles import FieldTile

Role = Literal["train", "validation"]
ROLES: tuple[Role, ...] = ("train", "validation")


@dataclass(frozen=True)
class Member:
    """A prepared member's coefficients, and which of its times train and which validate."""

    store: WaveletStore
    roles: SplitMasks

    @property
    def times(self) -> TimeAxis:
        return self.roles.times


def by_chunk(centers: np.ndarray) -> list[np.ndarray]:
    """Group the positions in `centers` by the store's chunk that holds them."""
    chunk = centers // CHUNK_CENTERS
    return [np.flatnonzero(chunk == one) for one in np.unique(chunk)]


@dataclass(frozen=True)
class WindowBatcher:
    """The windows and batches of a training.

    Attributes:
        spec: The networks, which set the length of a window and of its burn-in.
        seed: The seed of the initial weights and of the order of the batches.
        inputs: The members that the networks read.
    """

    spec: NetworkSpec
    seed: int
    inputs: Sequence[Member]

    @cached_property
    def windows(self) -> dict[Role, Windows]:
        return {role: self._cut(self.inputs, role) for role in ROLES}

    @property
    def batches_in_an_epoch(self) -> int:
        windows, size = self.windows["train"], self.spec.settings.batch_steps
        return (
            1 if size is None else int(np.clip(round(windows.valid.sum() / size), 1, len(windows)))
        )

    @property
    def resamples(self) -> bool:
        """Whether the training batch changes from step to step."""
        return self.batches_in_an_epoch > 1

    @property
    def batch_windows(self) -> int:
        """About how many windows a training batch has."""
        return -(-len(self.windows["train"]) // self.batches_in_an_epoch)

    @property
    def steps(self) -> int:
        """The most optimisation steps that the training takes."""
        settings = self.spec.settings
        if settings.epochs is None:
            return settings.steps
        return min(settings.steps, settings.epochs * self.batches_in_an_epoch)

    @property
    def tiles(self) -> list[FieldTile]:
        """Where the outputs are scored as fields. Without tiles, they are not."""
        return []

    def batch(self, role: Role, step: int, device: torch.device) -> Batch:
        """Return one optimisation step's windows. They depend on the seed and the step alone."""
        windows, count, chosen = self.windows[role], self.batches_in_an_epoch, None
        if role == "train" and count > 1:
            order = np.random.default_rng([self.seed, step // count]).permutation(len(windows))
            chosen = np.sort(order[step % count :: count])
        return Batch(windows.valid, self._seasons[role], device, chosen)

    @cached_property
    def _seasons(self) -> dict[Role, np.ndarray | None]:
        return {role: self._seasons_of(self.inputs, role, self.windows[role]) for role in ROLES}

    def _cut(self, members: Sequence[Member], role: Role) -> Windows:
        return self.spec.cut([(m.times, getattr(m.roles, role)) for m in members])

    def _seasons_of(
        self, members: Sequence[Member], role: Role, windows: Windows
    ) -> np.ndarray | None:
        if not self.spec.seasonal_quantiles or role != "train":
            return None
        return windows.kept(np.concatenate([m.times.season() for m in members]))
