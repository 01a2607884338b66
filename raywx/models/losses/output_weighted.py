"""Weights for the output-weighted squared error of Rudy and Sapsis (2021)."""

import torch
from torch import Tensor

from raywx.models.losses.batch import Batch

_DENSITY_BINS = 24
_MAX_WEIGHT = 50.0


def inverse_density(target: Tensor, batch: Batch) -> Tensor:
    """Return weights 1 / p(target), of mean 1, for (center, variable, window, step).

    p is a histogram. The weights are capped, so that one outlier cannot dominate the loss.
    """
    values, share = target.flatten(-2), batch.weights.flatten().to(target.dtype)
    low, high = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
    bins = (
        ((values - low) / (high - low + 1e-12) * _DENSITY_BINS).long().clamp(0, _DENSITY_BINS - 1)
    )
    mass = values.new_zeros(*values.shape[:-1], _DENSITY_BINS)
    mass.scatter_add_(-1, bins, share.expand_as(values))
    weights = 1 / torch.maximum(mass, mass.amax(-1, keepdim=True) / _MAX_WEIGHT).gather(-1, bins)
    return (weights / (weights * share).sum(-1, keepdim=True)).view_as(target)
