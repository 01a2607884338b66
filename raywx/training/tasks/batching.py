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
        masks = [(m.times, getattr(m.roles, role)) for m in members]
        return Windows.cut(masks, self.spec.window, self.spec.network.burn_in)

    def _seasons_of(
        self, members: Sequence[Member], role: Role, windows: Windows
    ) -> np.ndarray | None:
        if not self.spec.seasonal_quantiles or role != "train":
            return None
        return windows.kept(np.concatenate([m.times.season() for m in members]))
