"""The interface between a network and the code that trains or applies it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from raywx.models.networks.inputs import ConeInputs, Tile, tiles

Weights = dict[str, Tensor]
Backend = Literal["compiled", "torch", "autograd"]

DEFAULT_TILE_BYTES = 256 * 2**20


@dataclass(frozen=True)
class Tape:
    """Activations kept for `backward`, for as many leading windows as the memory limit allows."""

    tiles: list[list[Tensor]]
    backend: Backend
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        return sum(count_bytes(saved) for saved in self.tiles)


class Network(ABC):
    """Many small causal networks of one architecture, run as a batch.

    A network holds no weights. They are passed in, and each tensor has a leading *group* axis:
    one group for each center, or a single group that all centers share.

    Attributes:
        inputs: The number of input features at each time step.
        outputs: The number of output features, one for each variable.
        shapes: The shape of each weight tensor, without the group axis.
        tile_bytes: Roughly the most working memory that a call uses, beyond its results.
        burn_in: The leading steps of each window, which give context and no output.
        input_limit: Inputs are clipped to this many standard deviations, which bounds the output.
            An event far beyond the training range is then carried by the linear model alone.
        finite_memory: Whether an output is known to depend on at most `burn_in` earlier steps.
    """

    burn_in: int
    input_limit: float | None = 12
    finite_memory = False
    # Measured from 4 to 64 MB on an EPYC core: smaller tiles lose to the cost of each torch call.
    _cpu_tile_bytes = 32 * 2**20

    def __init__(
        self, inputs: int, outputs: int, shapes: dict[str, tuple[int, ...]], tile_bytes: int
    ) -> None:
        self.inputs, self.outputs, self.shapes = inputs, outputs, shapes
        self.tile_bytes = tile_bytes

    @property
    def size(self) -> int:
        """The number of weights in one group."""
        return sum(math.prod(shape) for shape in self.shapes.values())

    @abstractmethod
    def initial(self, seeds: Sequence[int]) -> Weights:
        """Return one group of weights for each seed. With them, the output is zero."""

    @abstractmethod
    def backend(self, device: torch.device | str) -> Backend:
        """Name the implementation that runs float32 tensors on `device`."""

    @abstractmethod
    def forward(
        self, weights: Weights, inputs: ConeInputs, *, keep_bytes: int = 0
    ) -> tuple[Tensor, Tape | None]:
        """Run the networks without building an autograd graph.

        Args:
            weights: One group for each center of `inputs`, or one for all.
            inputs: What each center reads.
            keep_bytes: The most memory that the tape may take.

        Returns:
            The outputs (center, output, window, kept step), and a tape if anything was kept.
        """

    @abstractmethod
    def backward(
        self, weights: Weights, inputs: ConeInputs, grad_output: Tensor, tape: Tape | None = None
    ) -> Weights:
        """Return the gradient of a loss with respect to `weights`.

        Args:
            weights: As for `forward`.
            inputs: As for `forward`.
            grad_output: The loss's gradient with respect to the outputs, in their shape.
            tape: From `forward` on the same weights and inputs. It is left unchanged, and the
                activations that it lacks are recomputed.
        """

    def mismatch(self, stored: Mapping[str, np.ndarray]) -> str | None:
        """Say how stored weights (group, ...) differ from this network's, or return None."""
        for name in sorted(self.shapes.keys() | stored.keys()):
            found = stored[name].shape[1:] if name in stored else "absent"
            if found != (wanted := self.shapes.get(name, "absent")):
                return f"{name} is {found} in the stored weights and {wanted} in the network"
        return None

    @abstractmethod
    def _working_floats(self) -> int:
        """Count the values alive in the backward pass, for one step of one window."""

    def _output_shape(self, inputs: ConeInputs) -> tuple[int, int, int, int]:
        return inputs.centers, self.outputs, inputs.windows, inputs.steps - self.burn_in

    def _tiles(self, weights: Weights, inputs: ConeInputs) -> list[Tile]:
        budget = self.tile_bytes
        if inputs.series.device.type == "cpu":
            budget = min(budget, self._cpu_tile_bytes)
        window_bytes = inputs.steps * self._working_floats() * inputs.series.element_size()
        return list(tiles(inputs, budget // window_bytes, _count_groups(weights) == 1))

    def _check(
        self, weights: Weights, inputs: ConeInputs, grad_output: Tensor | None = None
    ) -> None:
        given = inputs.rows.shape[1] + inputs.static.shape[1]
        if given != self.inputs or len(inputs.static) != inputs.centers:
            raise ValueError(
                f"rows {tuple(inputs.rows.shape)} and static {tuple(inputs.static.shape)} "
                f"do not give each center {self.inputs} inputs"
            )
        if inputs.steps <= self.burn_in:
            raise ValueError(f"{inputs.steps} steps leave none after a burn-in of {self.burn_in}")
        groups = _count_groups(weights)
        if groups not in (1, inputs.centers):
            raise ValueError(f"{groups} groups of weights cannot serve {inputs.centers} centers")
        for name, shape in self.shapes.items():
            if weights[name].shape != (groups, *shape):
                raise ValueError(f"{name} is {tuple(weights[name].shape)}, not {(groups, *shape)}")
        if grad_output is not None and grad_output.shape != (wanted := self._output_shape(inputs)):
            raise ValueError(f"the gradient is {tuple(grad_output.shape)}, the outputs {wanted}")


def _count_groups(weights: Weights) -> int:
    return len(next(iter(weights.values())))


def count_bytes(tensors: list[Tensor]) -> int:
    """Count the memory that the tensors keep alive, each buffer once."""
    owners = (tensor if tensor._base is None else tensor._base for tensor in tensors)
    return sum({id(owner): owner.nbytes for owner in owners}.values())
