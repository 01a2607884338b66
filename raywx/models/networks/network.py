"""What the LSTM and the TCN share: parameters, the loop over tiles, and the choice of backend."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from raywx.models.networks.compiled import KernelCall
from raywx.models.networks.compiler import load_kernel
from raywx.models.networks.inputs import Inputs, Tile, tiles
from raywx.models.networks.memory import Pool

Weights = dict[str, Tensor]
Backend = Literal["compiled", "torch"]

DEFAULT_TILE_BYTES = 256 * 2**20
# Measured from 4 to 64 MB on an EPYC core: smaller tiles lose to the cost of each torch call.
_CPU_TILE_BYTES = 32 * 2**20


class Parameter(NamedTuple):
    """One group's shape of a tensor, and the half-width of its uniform initialisation."""

    shape: tuple[int, ...]
    bound: float


@dataclass(frozen=True)
class Tape:
    """Activations of as many leading windows as fitted; `backward` recomputes the others."""

    tiles: list[list[Tensor]]
    backend: Backend
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        return sum(_nbytes(saved) for saved in self.tiles)


class Network(ABC):
    """Many small causal networks of one shape, run as a batch.

    Every tensor of `Weights` has a leading group axis: one group a center, or a single group
    that all centers share.

    Attributes:
        tile_bytes: About the most working memory that the torch path uses, beyond its results.
        burn_in: Leading steps of each window that give context and no output.
        flops: Matrix-product FLOPs of the forward pass, for one center and one step.
        backward_flops: The same for the backward pass, without any recomputation.
    """

    burn_in: int
    flops: int
    backward_flops: int
    _kernel: str

    def __init__(
        self, inputs: int, outputs: int, body: dict[str, Parameter], width: int, tile_bytes: int
    ) -> None:
        if min(inputs, outputs, width) < 1:
            raise ValueError("a network needs at least one input, one output and one unit")
        self.inputs = inputs
        self.outputs = outputs
        self.tile_bytes = tile_bytes
        self._tapes = Pool()
        self._parameters = body | {
            "head.weight": Parameter((outputs, width), 0.0),
            "head.bias": Parameter((outputs,), 0.0),
        }

    @property
    def size(self) -> int:
        """The number of parameters in one group."""
        return sum(math.prod(shape) for shape, _ in self._parameters.values())

    def initial(self, seeds: Sequence[int]) -> Weights:
        """Return one group for each seed, drawn as torch.nn would, with a zero last layer."""
        # numpy's generator uses every bit of a seed; torch's CPU generator only the low 32.
        generators = [np.random.default_rng(int(seed)) for seed in seeds]
        weights = {}
        for name, (shape, bound) in self._parameters.items():
            values = np.zeros((len(seeds), *shape), np.float32)
            if bound:
                for generator, group in zip(generators, values, strict=True):
                    generator.random(dtype=np.float32, out=group)
                values -= 0.5
                values *= 2 * bound
            weights[name] = torch.from_numpy(values)
        return weights

    def backend(self, device: torch.device | str) -> Backend:
        """Name the implementation that float32 tensors on `device` get."""
        on_cpu = torch.device(device).type == "cpu"
        return "compiled" if on_cpu and load_kernel(self._kernel) else "torch"

    @torch.no_grad()
    def forward(
        self, weights: Weights, inputs: Inputs, *, keep_bytes: int = 0
    ) -> tuple[Tensor, Tape | None]:
        """Return the outputs (center, output, window, kept step) and a tape for `backward`.

        The tape takes at most `keep_bytes`. On the compiled path, the network holds on to a
        dropped tape's memory for the next one, so drop a step's tapes before the next step.
        """
        self._check(weights, inputs)
        outputs = inputs.series.new_empty(self._output_shape(inputs))
        if call := self._kernel_call(weights, inputs):
            block = call.forward(outputs, keep_bytes, self._tapes)
            return outputs, None if block is None else Tape([[block]], "compiled", outputs.shape)
        kept: list[list[Tensor]] = []
        for tile in self._tiles(weights, inputs):
            own = _select(weights, tile)
            features, saved = self._features(own, tile.gather(inputs))
            values = torch.baddbmm(
                own["head.bias"][:, None], features.flatten(1, 2), own["head.weight"].mT
            )
            tile.write(outputs, values.unflatten(1, features.shape[1:3]))
            keep_bytes -= _nbytes([features, *saved])
            if keep_bytes >= 0:
                kept.append([features, *saved])
        return outputs, Tape(kept, "torch", outputs.shape) if kept else None

    @torch.no_grad()
    def backward(
        self, weights: Weights, inputs: Inputs, gradient: Tensor, tape: Tape | None = None
    ) -> Weights:
        """Turn `gradient` (center, output, window, kept step) into the weights' gradient.

        A tape must come from `forward` on the same weights and inputs. It is left unchanged.
        """
        self._check(weights, inputs)
        if gradient.shape != self._output_shape(inputs):
            raise ValueError(
                f"the gradient is {tuple(gradient.shape)}, the outputs {self._output_shape(inputs)}"
            )
        call = self._kernel_call(weights, inputs)
        if tape and (tape.backend, tape.shape) != ("compiled" if call else "torch", gradient.shape):
            raise ValueError("the tape comes from another network or other inputs")
        if call:
            gradients = call.backward(gradient, tape.tiles[0][0] if tape else None)
            return dict(zip(self._parameters, gradients, strict=True))
        totals = {name: weights[name].new_zeros(weights[name].shape) for name in self._parameters}
        kept = iter(tape.tiles if tape else ())
        for tile in self._tiles(weights, inputs):
            own, total = _select(weights, tile), _select(totals, tile)
            if activations := next(kept, None):
                features, *saved = activations
            else:
                features, saved = self._features(own, tile.gather(inputs))
            d_outputs = tile.read(gradient).flatten(1, 2).to(features.dtype)
            total["head.weight"].baddbmm_(d_outputs.mT, features.flatten(1, 2))
            total["head.bias"] += d_outputs.sum(1)
            d_features = torch.bmm(d_outputs, own["head.weight"]).view(features.shape)
            self._add_gradients(own, saved, d_features, total)
        return totals

    def as_module(self, weights: Weights, group: int) -> nn.Module:
        """Return a copy of one group's network, made of stock torch.nn layers."""
        like = weights["head.bias"]
        with torch.device("meta"):
            module = self._module()
        module.to_empty(device=like.device).to(like.dtype)
        with torch.no_grad():
            for parameter in module.parameters():
                parameter.zero_()
            for name, view in self._views(dict(module.named_parameters())).items():
                view.copy_(weights[name][group])
        return module

    def module_weights(self, module: nn.Module, gradients: bool = False) -> Weights:
        """Return the weights of an `as_module` network, or their gradients, as one group."""
        tensors: dict[str, Tensor] = dict(module.named_parameters())
        if gradients:
            tensors = {
                name: torch.zeros_like(tensor) if tensor.grad is None else tensor.grad
                for name, tensor in tensors.items()
            }
        views = self._views(tensors)
        return {
            name: views[name].detach()[None].clone(memory_format=torch.contiguous_format)
            for name in self._parameters
        }

    @abstractmethod
    def _features(self, weights: Weights, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Map (group, step, batch, input) to the last layer's input at the kept steps.

        Also return what `_add_gradients` needs.
        """

    @abstractmethod
    def _add_gradients(
        self, weights: Weights, saved: list[Tensor], d_features: Tensor, totals: Weights
    ) -> None:
        """Add to `totals`, given `d_features` (group, kept step, batch, unit), which is used up."""

    @abstractmethod
    def _working_floats(self) -> int:
        """Count the values alive in the torch backward pass, for one step of one window."""

    @abstractmethod
    def _module(self) -> nn.Module:
        """Build the stock network, with any weights."""

    @abstractmethod
    def _views(self, tensors: dict[str, Tensor]) -> Weights:
        """View the stock network's named tensors in the layout of one group."""

    def _kernel_call(self, weights: Weights, inputs: Inputs) -> KernelCall | None:
        ordered = [weights[name] for name in self._parameters]
        suitable = all(t.is_cpu and t.dtype == torch.float32 for t in (inputs.series, *ordered))
        if suitable and inputs.centers and inputs.windows and (kernel := load_kernel(self._kernel)):
            return KernelCall(kernel, ordered, inputs, self.burn_in)
        return None

    def _output_shape(self, inputs: Inputs) -> tuple[int, int, int, int]:
        return inputs.centers, self.outputs, inputs.windows, inputs.steps - self.burn_in

    def _tiles(self, weights: Weights, inputs: Inputs) -> list[Tile]:
        budget = self.tile_bytes
        if inputs.series.device.type == "cpu":
            budget = min(budget, _CPU_TILE_BYTES)
        window_bytes = inputs.steps * self._working_floats() * inputs.series.element_size()
        return list(tiles(inputs, budget // window_bytes, len(weights["head.bias"]) == 1))

    def _check(self, weights: Weights, inputs: Inputs) -> None:
        given = inputs.rows.shape[1] + inputs.static.shape[1]
        if given != self.inputs or len(inputs.static) != inputs.centers:
            raise ValueError(
                f"rows {tuple(inputs.rows.shape)} and static {tuple(inputs.static.shape)} "
                f"do not give each center {self.inputs} inputs"
            )
        if inputs.steps <= self.burn_in:
            raise ValueError(f"{inputs.steps} steps leave none after a burn-in of {self.burn_in}")
        groups = len(weights["head.bias"])
        if groups not in (1, inputs.centers):
            raise ValueError(f"{groups} groups of weights cannot serve {inputs.centers} centers")
        for name, (shape, _) in self._parameters.items():
            if weights[name].shape != (groups, *shape):
                raise ValueError(f"{name} is {tuple(weights[name].shape)}, not {(groups, *shape)}")


def _select(weights: Weights, tile: Tile) -> Weights:
    return {name: tensor[tile.groups] for name, tensor in weights.items()}


def _nbytes(tensors: list[Tensor]) -> int:
    """Count the memory that the tensors keep alive, each buffer once."""
    owners = (tensor if tensor._base is None else tensor._base for tensor in tensors)
    return sum({id(owner): owner.nbytes for owner in owners}.values())
