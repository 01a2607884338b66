"""The two things that shards are trained on. A problem is small, and says where its data is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from raywx.config.training import Step1, Step2
from raywx.data.split import SplitMasks
from raywx.data.times import TimeAxis
from raywx.models.arrays import select
from raywx.models.debias.linear import LinearCorrection, standardise
from raywx.models.downscale.downscaler import Standardizer
from raywx.models.losses import Batch, inverse_density
from raywx.models.network_spec import NetworkSpec
from raywx.models.windows import Windows
from raywx.sphere.regions import Layout
from raywx.store.wavelets import CHUNK_CENTERS, WaveletStore
from raywx.training.objectives import (
    Neighborhood,
    Objective,
    PairedLoss,
    StatisticalLoss,
    StatisticalScore,
    by_block,
)

Role = Literal["train", "validation"]
ROLES: tuple[Role, ...] = ("train", "validation")


@dataclass(frozen=True)
class Member:
    """A prepared member, and what its times are for."""

    store: WaveletStore
    roles: SplitMasks

    @property
    def times(self) -> TimeAxis:
        return self.roles.times


def by_chunk(centers: np.ndarray) -> list[np.ndarray]:
    """Positions in `centers`, grouped by the store's chunk that holds them."""
    chunk = centers // CHUNK_CENTERS
    return [np.flatnonzero(chunk == one) for one in np.unique(chunk)]


@dataclass(frozen=True)
class WindowBatcher:
    """How the networks' input members are cut into windows and batches."""

    spec: NetworkSpec
    seed: int
    inputs: Sequence[Member]

    @property
    def seasonal(self) -> bool:
        return isinstance(self.spec.settings, Step1) and self.spec.settings.seasonal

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
        """The windows of one optimisation step. They depend on the seed and the step alone."""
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
        if not self.seasonal or role != "train":
            return None
        return windows.kept(np.concatenate([m.times.season() for m in members]))


@dataclass(frozen=True)
class TrainingTask(WindowBatcher, ABC):
    name: str
    reference: Member

    @abstractmethod
    def read_inputs(self, centers: np.ndarray) -> np.ndarray:
        """Standardised series (center, variable, time), the members laid end to end."""

    @abstractmethod
    def objectives(
        self, centers: np.ndarray, near: Neighborhood, device: torch.device
    ) -> dict[Role, Objective]:
        """The loss and the score of a shard. `centers` are its own, then its neighbors'."""

    def scoring_units(self, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Offset and factor (center, variable, window, step) for validation outputs, if any."""
        return None

    def _truth(
        self,
        centers: np.ndarray,
        read: Callable[[np.ndarray], Sequence[np.ndarray]],
        device: torch.device,
    ) -> list[tuple[Tensor, Batch]]:
        """The reference (center, variable, window, step) in each role. `read` gives both series."""
        windows = [self._cut([self.reference], role) for role in ROLES]
        folded = [torch.empty(len(centers), self.spec.variables, *w.valid.shape) for w in windows]
        for part in by_chunk(centers):
            for series, cut, out in zip(read(centers[part]), windows, folded, strict=True):
                out[part] = torch.from_numpy(cut.kept(series))
        return [
            (out.to(device), Batch(w.valid, self._seasons_of([self.reference], role, w), device))
            for role, w, out in zip(ROLES, windows, folded, strict=True)
        ]


@dataclass(frozen=True)
class DebiasTask(TrainingTask):
    """Step 1: the GCM's z should have the statistics of the reference's."""

    held: np.ndarray  # the sorted centers that `start` and `units` describe
    start: LinearCorrection
    units: Standardizer  # validation is in these, so that its score does not depend on the start
    reach: int

    def _of(self, centers: np.ndarray) -> tuple[LinearCorrection, Standardizer]:
        places = np.searchsorted(self.held, centers)
        return select(self.start, places), select(self.units, places)

    def read_inputs(self, centers: np.ndarray) -> np.ndarray:
        start, _ = self._of(centers)
        z = [start.standardise(m.store.read(centers), m.times, self.reach)[0] for m in self.inputs]
        return np.concatenate(z, axis=-1)

    def scoring_units(self, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets, factors = [], []
        for part in by_chunk(centers):
            (start, units), offset, factor = self._of(centers[part]), [], []
            for member in self.inputs:
                mean = start.reference.mean_at(member.times)
                if self.reach and member.roles.validation.any():
                    values = member.store.read(centers[part])
                    mean += standardise(start.gcm, values, member.times, self.reach)[1]
                offset.append(units.standardise(mean))
                factor.append(start.reference.scale_at(member.times) / units.scale)
            offsets.append(self.windows["validation"].kept(np.concatenate(offset, axis=-1)))
            factors.append(self.windows["validation"].kept(np.concatenate(factor, axis=-1)))
        return np.concatenate(offsets), np.concatenate(factors)

    def objectives(
        self, centers: np.ndarray, near: Neighborhood, device: torch.device
    ) -> dict[Role, Objective]:
        def read(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, (start, units) = self.reference.store.read(some), self._of(some)
            z, _ = standardise(start.reference, values, self.reference.times, self.reach)
            return z, units.standardise(values)

        train, validation = self._truth(centers, read, device)
        return {
            "train": StatisticalLoss(
                self.spec.settings, near, *train, self.batch("train", 0, device)
            ),
            "validation": StatisticalScore(near, *validation, self.batch("validation", 0, device)),
        }


@dataclass(frozen=True)
class Levels:
    """The reference in standard units, with some fine levels replaced by predictions."""

    layout: Layout
    reference: WaveletStore
    units: Standardizer
    predicted: dict[int, WaveletStore | None]  # None stands for a prediction of zero

    def truth(self, centers: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self.units.standardise(self.reference.read(centers, start, stop), centers)

    def read(self, centers: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
        """(center, variable, time)"""
        level = self.layout.level[centers]
        true = ~np.isin(level, list(self.predicted))
        known = self.truth(centers[true], start, stop)
        result = np.zeros((len(centers), *known.shape[1:]), np.float32)
        result[true] = known
        for j, store in self.predicted.items():
            if store is not None:
                within = centers[level == j] - self.layout.span(j).start
                result[level == j] = store.read(within, start, stop)
        return result


@dataclass(frozen=True)
class DownscaleTask(TrainingTask):
    """Step 2, one level: the output should be the reference's own at the same time."""

    levels: Levels

    def read_inputs(self, centers: np.ndarray) -> np.ndarray:
        return self.levels.read(centers)

    def objectives(
        self, centers: np.ndarray, near: Neighborhood, device: torch.device
    ) -> dict[Role, Objective]:
        settings = self.spec.settings
        assert isinstance(settings, Step2)
        (target, whole), (held_out, _) = self._truth(
            centers, lambda c: [self.levels.truth(c)] * 2, device
        )
        weights = regulariser = None
        if settings.loss == "output_weighted":
            (weights,) = by_block(near.blocks, lambda b: [inverse_density(target[b], whole)])
        if settings.quantile_weight or settings.spectrum_weight:
            regulariser = StatisticalLoss(
                settings, near, target, whole, self.batch("train", 0, device)
            )
        return {
            "train": PairedLoss(target, weights, regulariser),
            "validation": PairedLoss(held_out),
        }
