"""What a shard minimises, and the fixed scores by which its states are compared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from raywx.config.training import Training
from raywx.data.split import SEGMENT
from raywx.models import losses
from raywx.models.losses import Batch, CrossSpectra, QuantileLoss

_SCORED_QUANTILES = np.array([0.005, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.995])
_SCORED_LAGS = (-4, -2, 0, 2, 4)
# These bring the three errors of the score to a like size on the SPEEDY pair's validation data.
_SPECTRUM_SHARE, _PROPAGATION_SHARE = 0.25, 4.0


def by_block(blocks: list[slice], work: Callable[[slice], Sequence[Tensor]]) -> list[Tensor]:
    """Join each block's results along the center axis.

    They are copied into place and let go. Small tensors that outlive a block's large ones split the
    C heap so that it cannot be reused, which cost gigabytes on ten-year members.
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
    """A shard's own centers, cut into `blocks`, and their partners.

    Series of the shard's own centers come first and those of its neighbors' after. `partners`
    (center, partner) points among them, and `present` is 0 where that is only padding.
    """

    blocks: list[slice]
    partners: Tensor
    present: Tensor

    def spectra(self, series: Tensor, block: slice, batch: Batch) -> Tensor:
        """Partners' transforms (center, partner, ...), from (center, variable, window, step)."""
        partners = self.partners[block]
        chosen = series.index_select(0, partners.flatten())
        return losses.spectra(chosen, batch).unflatten(0, partners.shape)

    def reference(self, series: Tensor, batch: Batch) -> tuple[CrossSpectra, Tensor]:
        """Cross-spectra of all own centers, and their pairs' power."""

        def describe(block: slice) -> tuple[Tensor, ...]:
            partners = self.spectra(series, block, batch)
            cross = CrossSpectra.from_transforms(partners[:, 0], partners)
            return cross.real, cross.imaginary, losses.pair_power(partners)

        real, imaginary, power = by_block(self.blocks, describe)
        return CrossSpectra(real, imaginary), power


class Objective(Protocol):
    """Gives one value for each center of a block.

    `own` (center, variable, window, step) is the block's output, and may carry a gradient.
    `everyone` holds the gradient-free outputs of the neighborhood, if `exchanges` asks for them.
    """

    exchanges: bool

    def __call__(self, block: slice, own: Tensor, everyone: Tensor, batch: Batch) -> Tensor: ...


class StatisticalLoss:
    """The quantile and cross-spectrum losses, against a reference that need not be paired.

    A center's loss counts every pair that it is in, with the partner's output held constant. As
    partners are mutual, the gradient of that is the exact gradient of the total, in which each
    pair counts once.
    """

    def __init__(
        self, settings: Training, near: Neighborhood, reference: Tensor, truth: Batch, batch: Batch
    ) -> None:
        self._settings, self._near = settings, near
        self.exchanges = settings.spectrum_weight > 0
        if settings.quantile_weight:
            self._quantile = QuantileLoss(losses.probabilities(settings.quantiles), batch, truth)
            (self._quantiles,) = by_block(
                near.blocks, lambda b: [self._quantile.target(reference[b])]
            )
        if self.exchanges:
            self._cross, self._power = near.reference(reference, truth)

    def __call__(self, block: slice, own: Tensor, everyone: Tensor, batch: Batch) -> Tensor:
        loss = own.new_zeros(len(own))
        if weight := self._settings.quantile_weight:
            loss = loss + weight * self._quantile(own, self._quantiles[block], batch)
        if self.exchanges and batch.has_segments:
            partners = self._near.spectra(everyone, block, batch)
            cross = CrossSpectra.from_transforms(losses.spectra(own, batch), partners)
            errors = losses.spectrum_errors(
                self._settings.spectrum_form, cross, self._cross[block], self._power[block]
            )
            # A fixed divisor, the usual number of partners, keeps the two sides of a pair equal.
            loss = (
                loss
                + self._settings.spectrum_weight * (errors * self._near.present[block]).sum(1) / 5
            )
        return loss


class StatisticalScore:
    """Step 1's validation score: errors of quantiles, log spectra and lagged correlations."""

    exchanges = True

    def __init__(self, near: Neighborhood, reference: Tensor, truth: Batch, batch: Batch) -> None:
        self._near = near
        self._quantile = QuantileLoss(_SCORED_QUANTILES, batch, truth)
        (self._quantiles,) = by_block(near.blocks, lambda b: [self._quantile.target(reference[b])])
        angle = 2 * np.pi / SEGMENT * np.outer(np.arange(1, SEGMENT // 2 + 1), _SCORED_LAGS)
        self._turn = torch.tensor(np.array([np.cos(angle), np.sin(angle)])).to(reference)
        self._power, self._correlation = by_block(
            near.blocks, lambda b: self._describe(near.spectra(reference, b, truth))
        )

    def _describe(self, partners: Tensor) -> tuple[Tensor, Tensor]:
        """Power (center, frequency, variable) and correlation (center, partner, variable, lag)."""
        power = partners.square().sum((-2, -1)).clamp(min=1e-12)
        cross = CrossSpectra.from_transforms(partners[:, 0], partners)
        real, imaginary = (
            part.diagonal(dim1=-2, dim2=-1).mT for part in (cross.real, cross.imaginary)
        )
        variance = power.sum(2)
        covariance = real @ self._turn[0] + imaginary @ self._turn[1]
        return power[:, 0], covariance / (variance[:, :1] * variance).sqrt()[..., None]

    def __call__(self, block: slice, own: Tensor, everyone: Tensor, batch: Batch) -> Tensor:
        power, correlation = self._describe(self._near.spectra(everyone, block, batch))
        # Averaging over bands before the logarithm keeps a few segments' scatter from biasing it.
        bands = (self._power[block] / power).unflatten(1, (4, -1)).mean(2)
        present = self._near.present[block]
        drift = (correlation - self._correlation[block]).square().mean((2, 3))
        return (
            self._quantile(own, self._quantiles[block], batch)
            + _SPECTRUM_SHARE * bands.log().square().mean((1, 2))
            + _PROPAGATION_SHARE * (drift * present).sum(1) / present.sum(1)
        )


class PairedLoss:
    """Squared error against `target` (center, variable, window, step), plus any regulariser."""

    def __init__(
        self, target: Tensor, weights: Tensor | None = None, regulariser: Objective | None = None
    ) -> None:
        self._target, self._weights, self._regulariser = target, weights, regulariser
        self.exchanges = regulariser is not None and regulariser.exchanges

    def __call__(self, block: slice, own: Tensor, everyone: Tensor, batch: Batch) -> Tensor:
        errors = (own - batch.take(self._target[block])).square()
        if self._weights is not None:
            errors = errors * batch.take(self._weights[block])
        loss = (errors * batch.weights).sum((2, 3)).mean(1)
        return loss + self._regulariser(block, own, everyone, batch) if self._regulariser else loss
