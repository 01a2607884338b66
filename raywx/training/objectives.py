"""The losses that a shard minimises, and the validation scores that choose the best weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from raywx.config.training import Training
from raywx.data.split import SEGMENT
from raywx.models.losses.batch import Batch
from raywx.models.losses.quantile import QuantileLoss, quantile_probabilities
from raywx.models.losses.spectrum import CrossSpectra, pair_power, spectra, spectrum_errors

_SCORED_QUANTILES = np.array([0.005, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.995])
_SCORED_LAGS = (-4, -2, 0, 2, 4)
# These give the three terms of the score a similar size on the SPEEDY pair's validation data.
_SPECTRUM_SHARE, _PROPAGATION_SHARE = 0.25, 4.0
# A center and its four neighbors. The same divisor everywhere keeps both sides of a pair equal.
_USUAL_PARTNERS = 5


def by_block(blocks: list[slice], work: Callable[[slice], Sequence[Tensor]]) -> list[Tensor]:
    """Call `work` on each block of centers, and join its results along the center axis.

    Each result is copied into place and freed at once. Small tensors that outlive a block's large
    ones fragment the C heap, which cost gigabytes on ten-year members.
    """
    joined: list[Tensor] = []
    for block in blocks:
        parts = work(block)
        joined = joined or [part.new_empty(blocks[-1].stop, *part.shape[1:]) for part in parts]
        for whole, part in zip(joined, parts, strict=True):
            whole[block] = part
        del parts, part
    return joined


@dataclass(frozen=True)
class Neighborhood:
    """A shard's centers and their partners in the cross-spectrum loss.

    Attributes:
        blocks: The shard's own centers, cut into blocks.
        partners: (center, partner). It indexes series that hold the shard's own centers first,
            and then those imported from other shards.
        present: (center, partner). False where a center has fewer partners than the others.
    """

    blocks: list[slice]
    partners: Tensor
    present: Tensor

    def spectra(self, series: Tensor, block: slice, batch: Batch) -> Tensor:
        """Transform each center's partners in `series` (center, variable, window, step)."""
        partners = self.partners[block]
        chosen = series.index_select(0, partners.flatten())
        return spectra(chosen, batch).unflatten(0, partners.shape)

    def reference(self, series: Tensor, batch: Batch) -> tuple[CrossSpectra, Tensor]:
        """Return the cross-spectra of all the shard's centers, and their `pair_power`."""

        def describe(block: slice) -> tuple[Tensor, ...]:
            partners = self.spectra(series, block, batch)
            cross = CrossSpectra.from_transforms(partners[:, 0], partners)
            return cross.real, cross.imaginary, pair_power(partners)

        real, imaginary, power = by_block(self.blocks, describe)
        return CrossSpectra(real, imaginary), power


class Objective(ABC):
    """A loss or a validation score.

    Step 1 trains on `StatisticalLoss` and validates on `StatisticalScore`. A regression in Step 2
    does both on `PairedLoss`. A task's `FieldLoss`, if it has one, is added to them.

    Attributes:
        needs_partners: Whether `evaluate` reads `detached_outputs`, so that shards must exchange
            their outputs first.
    """

    needs_partners: bool

    @abstractmethod
    def evaluate(
        self, block: slice, output: Tensor, detached_outputs: Tensor, batch: Batch
    ) -> Tensor:
        """Return one value for each center of a block.

        Args:
            block: The centers, among the shard's own.
            output: Their output (center, variable, window, step). It may carry a gradient.
            detached_outputs: The outputs of the whole neighborhood, without gradients.
            batch: The windows that the outputs cover.
        """


class NoObjective(Objective):
    """For a task that is judged by its fields alone."""

    needs_partners = False

    def evaluate(
        self, block: slice, output: Tensor, detached_outputs: Tensor, batch: Batch
    ) -> Tensor:
        return output.new_zeros(len(output))


class StatisticalLoss(Objective):
    """Eq. 1: the squared error between statistics of the output and of an unpaired reference.

    It is the weighted sum of the quantile loss and the cross-spectrum loss. A center's loss counts
    every pair that it is in, with the partner's output held constant. Partners are mutual, so the
    gradient of that is the exact gradient of the total loss, in which each pair counts once.

    Args:
        settings: The loss weights, the quantiles and the form of the cross-spectrum loss.
        neighborhood: The shard's centers and their partners.
        reference: The neighborhood's reference series, as (center, variable, window, step).
        reference_batch: The windows of `reference`.
        batch: A typical batch of the output.
    """

    def __init__(
        self,
        settings: Training,
        neighborhood: Neighborhood,
        reference: Tensor,
        reference_batch: Batch,
        batch: Batch,
    ) -> None:
        self._settings, self._neighborhood = settings, neighborhood
        self.needs_partners = settings.spectrum_weight > 0
        if settings.quantile_weight:
            self._quantile = QuantileLoss(
                quantile_probabilities(settings.quantiles), batch, reference_batch
            )
            (self._quantiles,) = by_block(
                neighborhood.blocks, lambda b: [self._quantile.target(reference[b])]
            )
        if self.needs_partners:
            self._cross, self._power = neighborhood.reference(reference, reference_batch)

    def evaluate(
        self, block: slice, output: Tensor, detached_outputs: Tensor, batch: Batch
    ) -> Tensor:
        loss = output.new_zeros(len(output))
        if weight := self._settings.quantile_weight:
            loss = loss + weight * self._quantile.evaluate(output, self._quantiles[block], batch)
        if self.needs_partners and batch.has_segments:
            partners = self._neighborhood.spectra(detached_outputs, block, batch)
            cross = CrossSpectra.from_transforms(spectra(output, batch), partners)
            errors = spectrum_errors(
                self._settings.spectrum_form, cross, self._cross[block], self._power[block]
            )
            total = self._settings.spectrum_weight * (
                errors * self._neighborhood.present[block]
            ).sum(1)
            loss = loss + total / _USUAL_PARTNERS
        return loss


class StatisticalScore(Objective):
    """Step 1's validation score: errors of quantiles, log spectra and lagged correlations.

    No setting changes it, so trainings with different losses can be compared. The arguments are
    those of `StatisticalLoss`.
    """

    needs_partners = True

    def __init__(
        self, neighborhood: Neighborhood, reference: Tensor, reference_batch: Batch, batch: Batch
    ) -> None:
        self._neighborhood = neighborhood
        self._quantile = QuantileLoss(_SCORED_QUANTILES, batch, reference_batch)
        (self._quantiles,) = by_block(
            neighborhood.blocks, lambda b: [self._quantile.target(reference[b])]
        )
        angle = 2 * np.pi / SEGMENT * np.outer(np.arange(1, SEGMENT // 2 + 1), _SCORED_LAGS)
        self._lag_basis = torch.tensor(np.array([np.cos(angle), np.sin(angle)])).to(reference)
        self._power, self._correlation = by_block(
            neighborhood.blocks,
            lambda b: self._describe(neighborhood.spectra(reference, b, reference_batch)),
        )

    def _describe(self, partners: Tensor) -> tuple[Tensor, Tensor]:
        """Power (center, frequency, variable) and correlation (center, partner, variable, lag)."""
        power = partners.square().sum((-2, -1)).clamp(min=1e-12)
        cross = CrossSpectra.from_transforms(partners[:, 0], partners)
        real, imaginary = (
            part.diagonal(dim1=-2, dim2=-1).mT for part in (cross.real, cross.imaginary)
        )
        variance = power.sum(2)
        covariance = real @ self._lag_basis[0] + imaginary @ self._lag_basis[1]
        return power[:, 0], covariance / (variance[:, :1] * variance).sqrt()[..., None]

    def evaluate(
        self, block: slice, output: Tensor, detached_outputs: Tensor, batch: Batch
    ) -> Tensor:
        power, correlation = self._describe(
            self._neighborhood.spectra(detached_outputs, block, batch)
        )
        # Averaging over bands before the logarithm reduces the bias from having few segments.
        bands = (self._power[block] / power).unflatten(1, (4, -1)).mean(2)
        present = self._neighborhood.present[block]
        correlation_errors = (correlation - self._correlation[block]).square().mean((2, 3))
        return (
            self._quantile.evaluate(output, self._quantiles[block], batch)
            + _SPECTRUM_SHARE * bands.log().square().mean((1, 2))
            + _PROPAGATION_SHARE * (correlation_errors * present).sum(1) / present.sum(1)
        )


class PairedLoss(Objective):
    """Step 2's loss: the squared error against the reference at the same times.

    Args:
        target: The reference, as (center, variable, window, step).
        weights: A weight for each value of `target`, or None for equal weights.
        regulariser: A loss to add, or None.
    """

    def __init__(
        self, target: Tensor, weights: Tensor | None = None, regulariser: Objective | None = None
    ) -> None:
        self._target, self._weights, self._regulariser = target, weights, regulariser
        self.needs_partners = regulariser is not None and regulariser.needs_partners

    def evaluate(
        self, block: slice, output: Tensor, detached_outputs: Tensor, batch: Batch
    ) -> Tensor:
        errors = (output - batch.take(self._target[block])).square()
        if self._weights is not None:
            errors = errors * batch.take(self._weights[block])
        loss = (errors * batch.weights).sum((2, 3)).mean(1)
        if self._regulariser is None:
            return loss
        return loss + self._regulariser.evaluate(block, output, detached_outputs, batch)
