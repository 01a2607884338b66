"""What the phases of one optimisation step hand to each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from raywx.models.losses.batch import Batch
from raywx.models.networks import Tape, Weights
from raywx.training.field_loss import Measurement
from raywx.training.tasks import Role

Arrays = dict[str, np.ndarray]
# The outputs (center, variable, window, step) that other shards need, or None if no loss does.
Export = np.ndarray | None


@dataclass
class ForwardPass:
    """The result of `Shard.forward`, which `Shard.backward` or `Shard.score` then uses up.

    If no loss needs other centers' outputs, the networks have not run yet: the next phase runs
    them a block of centers at a time, and `detached_outputs` and `tapes` are empty.

    Attributes:
        role: Whether the pass is on training or on validation data.
        batch: The windows of this pass.
        series: The networks' inputs on those windows, as (row, step, window).
        detached_outputs: (center, variable, window, step), without gradients. The shard's own
            centers come first. The rest is filled in from other shards' exports.
        tapes: The activations kept for each block of centers, by the block's first center.
        export: The outputs that other shards need.
        seconds: The time spent computing.
        measurement: The sums over the shard's tiles, if the role has a loss on fields.
        field_loss: That loss, which is the same on all shards.
        field_gradient: Its gradient by `detached_outputs`, in float64.
    """

    role: Role
    batch: Batch
    series: Tensor
    detached_outputs: Tensor
    tapes: dict[int, Tape | None]
    export: Export = None
    seconds: float = 0.0
    measurement: Measurement | None = None
    field_loss: Tensor | float = 0.0
    field_gradient: Tensor | None = None


@dataclass(frozen=True)
class CenterValues:
    """Each center's loss or score, with flags that trace a non-finite value to its source.

    Attributes:
        values: The loss or the score.
        output_is_finite: False where the center's own output is not finite. Its partners' values
            are then not finite either, though their flags are True.
        gradient_is_finite: False where the gradient of the center's weights is not finite. With
            shared weights, this marks the center's whole block.
    """

    values: np.ndarray
    output_is_finite: np.ndarray
    gradient_is_finite: np.ndarray

    @classmethod
    def concatenate(cls, parts: Sequence["CenterValues"]) -> "CenterValues":
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.output_is_finite for part in parts]),
            np.concatenate([part.gradient_is_finite for part in parts]),
        )

    def faulty(self) -> np.ndarray:
        """Return the centers that show the earliest fault: in an output, a value or a gradient."""
        for is_finite in (self.output_is_finite, np.isfinite(self.values), self.gradient_is_finite):
            if not is_finite.all():
                return np.flatnonzero(~is_finite)
        return np.empty(0, np.int64)


@dataclass(frozen=True)
class BackwardPass:
    """The result of `Shard.backward`.

    Attributes:
        losses: Each center's loss.
        gradient: The gradient of the shard's weights. For shared weights it is this shard's term
            of the sum, in float64.
        seconds: The time spent computing in both passes.
    """

    losses: CenterValues
    gradient: Weights
    seconds: float
