"""What the built-in LSTM and TCN share: hand-written gradients, in torch or in a C kernel."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from raywx.models.networks.compiled import KernelCall
from raywx.models.networks.compiler import load_kernel
from raywx.models.networks.inputs import ConeInputs, Tile
from raywx.models.networks.memory import BufferPool
from raywx.models.networks.network import Backend, Network, Tape, Weights, count_bytes


class Parameter(NamedTuple):
    """One group's shape of a tensor, and the half-width of its uniform initialisation."""

    shape: tuple[int, ...]
    bound: float


class FastNetwork(Network):
    """A network that runs all groups in one batch, and needs no autograd.

    It computes what `ModuleNetwork` computes for the plain module that `as_module` returns. The C
    kernel reuses the memory of a dropped tape, so drop one step's tapes before the next step.

    Attributes:
        flops: Matrix-product FLOPs of the forward pass, for one center and one step.
        backward_flops: The same for the backward pass, without any recomputation.
    """

    flops: int
    backward_flops: int
    _kernel: str

    def __init__(
        self, inputs: int, outputs: int, body: dict[str, Parameter], width: int, tile_bytes: int
    ) -> None:
        if min(inputs, outputs, width) < 1:
            raise ValueError("a network needs at least one input, one output and one unit")
        self._tapes = BufferPool()
        self._parameters = body | {
            "head.weight": Parameter((outputs, width), 0.0),
            "head.bias": Parameter((outputs,), 0.0),
        }
        shapes = {name: parameter.shape for name, parameter in self._parameters.items()}
        super().__init__(inputs, outputs, shapes, tile_bytes)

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
        on_cpu = torch.device(device).type == "cpu"
        return "compiled" if on_cpu and load_kernel(self._kernel) else "torch"

    @torch.no_grad()
    def forward(
        self, weights: Weights, inputs: ConeInputs, *, keep_bytes: int = 0
    ) -> tuple[Tensor, Tape | None]:
        self._check(weights, inputs)
        outputs = inputs.series.new_empty(self._output_shape(inputs))
        if call := self._kernel_call(weights, inputs):
            buffer = call.forward(outputs, keep_bytes, self._tapes)
            return outputs, None if buffer is None else Tape([[buffer]], "compiled", outputs.shape)
        kept: list[list[Tensor]] = []
        for tile in self._tiles(weights, inputs):
            selected = _select(weights, tile)
            keep = keep_bytes > 0
            features, saved = self._features(selected, tile.gather(inputs), keep)
            tile.write(outputs, self._head(selected, features))
            keep_bytes -= count_bytes([features, *saved])
            if keep and keep_bytes >= 0:
                kept.append([features, *saved])
        return outputs, Tape(kept, "torch", outputs.shape) if kept else None

    @torch.no_grad()
    def backward(
        self, weights: Weights, inputs: ConeInputs, grad_output: Tensor, tape: Tape | None = None
    ) -> Weights:
        self._check(weights, inputs, grad_output)
        call = self._kernel_call(weights, inputs)
        if tape and (tape.backend, tape.shape) != (
            "compiled" if call else "torch",
            grad_output.shape,
        ):
            raise ValueError("the tape comes from another network or other inputs")
        if call:
            gradients = call.backward(grad_output, tape.tiles[0][0] if tape else None)
            return dict(zip(self._parameters, gradients, strict=True))
        totals = {name: weights[name].new_zeros(weights[name].shape) for name in self._parameters}
        kept = iter(tape.tiles if tape else ())
        for tile in self._tiles(weights, inputs):
            selected, total = _select(weights, tile), _select(totals, tile)
            if not (saved := next(kept, None)):
                features, others = self._features(selected, tile.gather(inputs), True)
                saved = [features, *others]
            d_outputs = tile.read(grad_output).to(inputs.series.dtype)
            self._add_gradients(selected, saved, d_outputs, total)
        return totals

    def as_module(self, weights: Weights, group: int) -> nn.Module:
        """Return a copy of one group's network, made of plain torch.nn layers."""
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
    def _features(self, weights: Weights, x: Tensor, keep: bool) -> tuple[Tensor, list[Tensor]]:
        """Map (group, step, batch, input) to the last layer's input at the kept steps.

        With `keep`, also return what else `_add_gradients` needs.
        """

    @abstractmethod
    def _head(self, weights: Weights, features: Tensor) -> Tensor:
        """Apply the last layer to (group, kept step, batch, unit)."""

    @abstractmethod
    def _add_gradients(
        self, weights: Weights, saved: list[Tensor], d_outputs: Tensor, totals: Weights
    ) -> None:
        """Add to `totals`, given both results of `_features` and the outputs' gradient."""

    @abstractmethod
    def _module(self) -> nn.Module:
        """Build the plain network, with any weights."""

    @abstractmethod
    def _views(self, tensors: dict[str, Tensor]) -> Weights:
        """View the plain network's named tensors in the layout of one group."""

    def _kernel_call(self, weights: Weights, inputs: ConeInputs) -> KernelCall | None:
        ordered = [weights[name] for name in self._parameters]
        suitable = all(t.is_cpu and t.dtype == torch.float32 for t in (inputs.series, *ordered))
        if suitable and inputs.centers and inputs.windows and (kernel := load_kernel(self._kernel)):
            return KernelCall(kernel, ordered, inputs, self.burn_in)
        return None


def _select(weights: Weights, tile: Tile) -> Weights:
    return {name: tensor[tile.groups] for name, tensor in weights.items()}
