"""A shard's weights and optimiser."""

from collections.abc import Mapping

import numpy as np
import torch

from raywx.models.networks import Weights

_BETAS, _EPSILON = (0.9, 0.999), 1e-8
_PARTS = ("weights", "best", "mean", "square")


class State:
    """The weights, the best ones so far, and Adam's moments. Each has a leading group axis."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.best = {name: value.clone() for name, value in weights.items()}
        self.mean = {name: torch.zeros_like(value) for name, value in weights.items()}
        self.square = {name: torch.zeros_like(value) for name, value in weights.items()}

    def update(self, gradient: Weights, step: int, rate: float) -> None:
        """Adam's update number `step`, from 0."""
        first, second = (1 - beta ** (step + 1) for beta in _BETAS)
        for name, value in self.weights.items():
            self.mean[name].lerp_(gradient[name], 1 - _BETAS[0])
            self.square[name].mul_(_BETAS[1]).addcmul_(
                gradient[name], gradient[name], value=1 - _BETAS[1]
            )
            spread = (self.square[name] / second).sqrt_().add_(_EPSILON)
            value.sub_(self.mean[name] / spread * (rate / first))

    def keep_best(self) -> None:
        for name, value in self.weights.items():
            self.best[name].copy_(value)

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            f"{part}.{name}": value.cpu().numpy()
            for part in _PARTS
            for name, value in getattr(self, part).items()
        }

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        for part in _PARTS:
            for name, value in getattr(self, part).items():
                value.copy_(torch.from_numpy(arrays[f"{part}.{name}"]))
