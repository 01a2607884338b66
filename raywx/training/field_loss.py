"""The losses on synthesised fields, which are pooled over all shards.

Each shard adds up statistics over its own tiles. The loss is a function of all shards' totals, so
every shard then finds the same loss, and its own tiles' part of the gradient. Tiles are added in
float64, so the result does not depend on which shard holds them.

A small batch holds only a few storms. The squared error of their statistics would be mostly noise,
and would reward weak storms. So the error is taken from running sums over the last few batches,
and the present batch alone says how the statistics change with the weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from raywx.models.losses.batch import Batch
from raywx.models.losses.energy import energy_scores
from raywx.models.losses.storms import StormSums, shape_error, strength_error
from raywx.models.stencils import CROSS
from raywx.sphere.regions import ring_spacing

Sums = dict[str, Tensor]
_OTHER_VARIABLES = 0.03  # their weight beside vorticity, by which storms are known
_LONGEST_MEMORY = 5
_STORM_SPEED = 0.5  # degrees an hour


def storm_memory(batches_in_an_epoch: float) -> float:
    """The batches that running sums should hold. More would lag too far behind the weights."""
    return min(batches_in_an_epoch, _LONGEST_MEMORY)


def storm_lag(level: int, step_seconds: int) -> int:
    """The steps in which a storm crosses two of a level's ring spacings: 12 hours at level 6."""
    hours = 2 * ring_spacing(level) / _STORM_SPEED
    return int(np.clip(round(hours * 3600 / step_seconds), 1, 4))


def variable_weights(names: Sequence[str]) -> list[float]:
    """The weight of each variable in the storm loss."""
    if "vorticity" in names:
        return [1.0 if name == "vorticity" else _OTHER_VARIABLES for name in names]
    return [1 / len(names)] * len(names)


@dataclass(frozen=True)
class TileLoss:
    """A tile's storm statistics.

    Attributes:
        band: The tile's band of latitude.
        centers: The outputs that it reads, among a shard's own and imported ones.
        kernel: (variable, point, center). Takes those outputs to fields.
        storms: The statistics, with the reference's.
    """

    band: int
    centers: Tensor
    kernel: Tensor
    storms: StormSums

    def sums(self, outputs: Tensor, batch: Batch) -> Sums:
        """Add up the statistics of `outputs` (center, variable, window, step)."""
        return {"storms": self.storms(synthesised(self.kernel, outputs), batch.weights > 0)}


@dataclass(frozen=True)
class PairedTileLoss(TileLoss):
    """Also the energy score. A batch has `paired` reference windows twice, and then the GCM's.

    Attributes:
        paired: The number of reference windows in a batch.
        patches: (scored point, member). The points of each patch of the energy score.
        truth: (point, variable, window, step). What the outputs should give in the reference's
            windows, in units of `spread`.
        spread: (point, variable, 1, 1).
        background: (point, variable, window, step). The rest of the field in the GCM's windows.
    """

    paired: int
    patches: Tensor
    truth: Tensor
    spread: Tensor
    background: Tensor

    def sums(self, outputs: Tensor, batch: Batch) -> Sums:
        assert batch.windows is not None
        sizes = [self.paired, self.paired, len(batch.windows) - 2 * self.paired]
        first, second, driven = synthesised(self.kernel, outputs).split(sizes, 2)
        windows, _, gcm_windows = batch.windows.split(sizes)
        valid, _, gcm_valid = (batch.weights > 0).split(sizes)
        truth = self.truth.index_select(2, windows)
        patches = self.patches[:, : len(CROSS)]
        scores = energy_scores(first / self.spread, second / self.spread, truth, patches)
        counted = valid[:, 1::2].to(scores.dtype).expand_as(scores)
        driven = driven + self.background.index_select(2, gcm_windows - self.truth.shape[2])
        return {
            "energy": torch.stack([(scores * counted).sum(), counted.sum()]),
            "storms": self.storms(driven, gcm_valid),
        }


def synthesised(kernel: Tensor, outputs: Tensor) -> Tensor:
    """Map (center, variable, window, step) to (point, variable, window, step)."""
    fields = kernel @ outputs.transpose(0, 1).flatten(2)
    return fields.unflatten(2, outputs.shape[2:]).transpose(0, 1)


def _pooled(error: Callable[[Tensor, Tensor], Tensor], sums: Tensor, target: Tensor) -> Tensor:
    """Average each variable's error over some areas, by their numbers of values."""
    counts = target[:, :, 0, 0].sum(1)
    return counts / counts.sum().clamp(min=1) @ torch.vmap(error)(sums, target)


@dataclass(frozen=True)
class Measurement:
    """A shard's sums, and for each tile the graph from its outputs to its own sums."""

    totals: Sums
    tiles: list[tuple[Tensor, Sums]]


@dataclass(frozen=True)
class FieldLoss:
    """The energy score, if the tiles have one, plus the weighted storm loss.

    Attributes:
        tiles: The shard's tiles. There may be none.
        zones: (zone, band), in float64. 1 where the band of latitude lies in the zone.
        weights: Each variable's weight in the storm loss.
        memory: About how many batches the running sums hold. With 1, there are none.
    """

    tiles: Sequence[TileLoss]
    zones: Tensor
    weights: Sequence[float]
    memory: float = 1

    def measure(self, outputs: Tensor, batch: Batch, differentiable: bool) -> Measurement:
        """Add up the shard's tiles. Each total has a leading axis of bands."""
        totals: Sums = {}
        graphs = []
        for tile in self.tiles:
            read = outputs.index_select(0, tile.centers).requires_grad_(differentiable)
            sums = tile.sums(read, batch)
            if differentiable:  # tiles overlap, so together they read the outputs many times over
                graphs.append((read, sums))
            for name, value in (sums | {"target": tile.storms.target}).items():
                zeros = value.new_zeros(self.zones.shape[1], *value.shape, dtype=torch.float64)
                totals.setdefault(name, zeros)[tile.band] += value.detach()
        return Measurement(totals, graphs)

    def value(self, totals: Sums, running: Tensor | None) -> Tensor:
        """Return the loss, from all shards' totals and the running sums of the storms."""
        storms, target = totals["storms"], totals["target"]
        if running is not None:
            pooled = storms.detach() + (1 - 1 / self.memory) * running
            batches = pooled[..., :1] / storms[..., :1].detach().clamp(min=1)
            pooled = pooled + batches * (storms - storms.detach())
            # One batch gives the two moments well enough, and a lag in them would make them swing.
            storms = torch.cat([batches * storms[..., :3], pooled[..., 3:]], -1)
        loss = storms.new_zeros(())
        if "energy" in totals:
            scores, count = totals["energy"].sum(0)
            loss = loss + scores / count.clamp(min=1)
        if any(self.weights):
            by_zone = (torch.tensordot(self.zones, sums, 1) for sums in (storms, target))
            errors = _pooled(shape_error, *by_zone) + _pooled(strength_error, storms, target)
            loss = loss + errors @ storms.new_tensor(self.weights)
        return loss

    def remembered(self, totals: Sums, running: Tensor | None) -> Tensor | None:
        """Return the running sums for the next batch."""
        if self.memory <= 1:
            return None
        storms = totals["storms"].detach()
        return storms if running is None else storms + (1 - 1 / self.memory) * running

    def output_gradient(self, measurement: Measurement, slopes: Sums, like: Tensor) -> Tensor:
        """Take the loss's `slopes` by the totals back to the outputs, whose shape `like` has."""
        gradient = torch.zeros_like(like, dtype=torch.float64)
        for tile, (read, sums) in zip(self.tiles, measurement.tiles, strict=True):
            terms = [
                (value * slopes[name][tile.band].to(value)).sum() for name, value in sums.items()
            ]
            (found,) = torch.autograd.grad(torch.stack(terms).sum(), read)
            gradient.index_add_(0, tile.centers, found.double())
        return gradient
