"""Any `torch.nn.Module` as a network, with its gradient from autograd."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from raywx.models.networks.contract import UserModule, examine, named_tensors
from raywx.models.networks.inputs import ConeInputs, Tile
from raywx.models.networks.network import DEFAULT_TILE_BYTES, Backend, Network, Tape, Weights

# The name of the weight that multiplies the output of a module which does not start at zero.
GAIN = "raywx.output_gain"


@contextmanager
def _without_tf32() -> Iterator[None]:
    """Keep float32 in cuDNN's layers, which by default round to three digits on recent GPUs."""
    cudnn: Any = torch.backends.cudnn
    before = cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision
    cudnn.conv.fp32_precision = cudnn.rnn.fp32_precision = "ieee"
    try:
        yield
    finally:
        cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision = before


class ModuleNetwork(Network):
    """Runs a user's module on one group of weights and one tile of windows at a time.

    No tape is kept: `backward` runs each tile forward again, so only one tile's graph is alive.

    Validation takes the score of the initial weights for that of the linear model alone, so the
    initial output has to be zero. If the module's is not, each output is multiplied by a trained
    gain that starts at zero.

    Args:
        name: The module's class, as `package.module:Class`.
        inputs: The number of input features, which is the class's first argument.
        outputs: The number of output features, which is its second.
        tile_bytes: Roughly the most working memory to use.

    Raises:
        ConfigError: The class cannot be imported, or breaks the contract in CONTRIBUTING.md.
    """

    def __init__(
        self, name: str, inputs: int, outputs: int, *, tile_bytes: int = DEFAULT_TILE_BYTES
    ) -> None:
        self._user = UserModule(name, inputs, outputs)
        with torch.inference_mode(False):  # the trial needs autograd, whatever the caller has set
            self._findings = examine(self._user)
        self.burn_in = self._findings.burn_in
        gain = {} if self._findings.starts_at_zero else {GAIN: (outputs,)}
        super().__init__(inputs, outputs, self._findings.shapes | gain, tile_bytes)

    @torch.no_grad()
    def initial(self, seeds: Sequence[int]) -> Weights:
        weights = {name: torch.zeros(len(seeds), *shape) for name, shape in self.shapes.items()}
        for group, seed in enumerate(seeds):
            tensors = named_tensors(self._user.build(seed))
            for name in self._findings.shapes:
                weights[name][group] = tensors[name]
        return weights

    def backend(self, device: torch.device | str) -> Backend:
        return "autograd"

    @torch.no_grad()
    @_without_tf32()
    def forward(
        self, weights: Weights, inputs: ConeInputs, *, keep_bytes: int = 0
    ) -> tuple[Tensor, Tape | None]:
        self._check(weights, inputs)
        outputs = inputs.series.new_empty(self._output_shape(inputs))
        module, tensors = self._instance(inputs.series)
        for tile in self._tiles(weights, inputs):
            values = [
                self._run(module, tensors, x) for _, x in _by_group(tile, inputs, weights, tensors)
            ]
            tile.write(outputs, torch.stack(values))
        return outputs, None

    @torch.enable_grad()
    @_without_tf32()
    def backward(
        self, weights: Weights, inputs: ConeInputs, grad_output: Tensor, tape: Tape | None = None
    ) -> Weights:
        self._check(weights, inputs, grad_output)
        module, tensors = self._instance(inputs.series)
        # Buffers and frozen parameters keep a gradient of zero, which Adam leaves unchanged.
        trained = {name: tensor for name, tensor in tensors.items() if tensor.requires_grad}
        totals = {name: torch.zeros_like(weights[name]) for name in self.shapes}
        for tile in self._tiles(weights, inputs):
            groups = _by_group(tile, inputs, weights, tensors)
            for (group, x), grad in zip(groups, tile.read(grad_output), strict=True):
                found = torch.autograd.grad(
                    self._run(module, tensors, x), [*trained.values()], grad, materialize_grads=True
                )
                for name, gradient in zip(trained, found, strict=True):
                    totals[name][group] += gradient
        return totals

    def _working_floats(self) -> int:
        return self._findings.working_floats

    def _instance(self, like: Tensor) -> tuple[nn.Module, Weights]:
        """Build a module on the device of `like`. Also return the tensors that take the weights."""
        module = self._user.build(0).to(like.device, like.dtype)
        tensors = named_tensors(module) | {GAIN: like.new_zeros(self.outputs).requires_grad_()}
        return module, {name: tensors[name] for name in self.shapes}

    def _run(self, module: nn.Module, tensors: Weights, x: Tensor) -> Tensor:
        """Map (step, window, input) to (kept step, window, output)."""
        y = self._user.run(module, x.transpose(0, 1))[:, self.burn_in :].transpose(0, 1)
        return y * tensors[GAIN] if GAIN in tensors else y


def _by_group(
    tile: Tile, inputs: ConeInputs, weights: Weights, tensors: Weights
) -> Iterator[tuple[int, Tensor]]:
    """Copy each group's weights into `tensors` in turn, and yield its number and its inputs."""
    for group, x in enumerate(tile.gather(inputs).contiguous(), tile.groups.start):
        with torch.no_grad():
            for name, tensor in tensors.items():
                tensor.copy_(weights[name][group])
        yield group, x
