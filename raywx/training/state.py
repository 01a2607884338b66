"""A shard's weights and the state of its optimiser, Adam."""

from collections.abc import Mapping

import numpy as np
import torch

from raywx.models.networks import Weights

_BETA, _EPSILON = 0.9, 1e-8


class State:
    """All that a checkpoint holds. Every tensor has a leading group axis.

    Attributes:
        weights: The present weights.
        best: The weights that are kept so far, as `schedule.kept_step` chooses.
        exp_avg: Adam's moving average of the gradient.
        exp_avg_sq: Adam's moving average of the squared gradient.
    """

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.best = {name: value.clone() for name, value in weights.items()}
        self.exp_avg = {name: torch.zeros_like(value) for name, value in weights.items()}
        self.exp_avg_sq = {name: torch.zeros_like(value) for name, value in weights.items()}

    def update(
        self, gradient: Weights, step: int, learning_rate: float, beta_sq: float = 0.999
    ) -> None:
        """Apply Adam's update number `step`, counted from 0. `beta_sq` is its second beta."""
        correction, correction_sq = (1 - beta ** (step + 1) for beta in (_BETA, beta_sq))
        for name, value in self.weights.items():
            self.exp_avg[name].lerp_(gradient[name], 1 - _BETA)
            self.exp_avg_sq[name].mul_(beta_sq).addcmul_(
                gradient[name], gradient[name], value=1 - beta_sq
            )
            denominator = (self.exp_avg_sq[name] / correction_sq).sqrt_().add_(_EPSILON)
            value.sub_(self.exp_avg[name] / denominator * (learning_rate / correction))

    def keep_best(self) -> None:
        """Record the present weights as the best."""
        for name, value in self.weights.items():
            self.best[name].copy_(value)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the state as a checkpoint stores it."""
        return {key: value.cpu().numpy() for key, value in self._by_stored_key().items()}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Load the result of `arrays`."""
        for key, value in self._by_stored_key().items():
            value.copy_(torch.from_numpy(arrays[key]))

    def _by_stored_key(self) -> Weights:
        # These prefixes are part of the checkpoint format.
        parts = {
            "weights": self.weights,
            "best": self.best,
            "mean": self.exp_avg,
            "square": self.exp_avg_sq,
        }
        return {
            f"{prefix}.{name}": value
            for prefix, tensors in parts.items()
            for name, value in tensors.items()
        }
