"""A causal temporal convolutional network (Bai et al., 2018), batched over centers."""

import torch
from torch import Tensor, nn

from raywx.models.networks.fast import FastNetwork, Parameter
from raywx.models.networks.network import DEFAULT_TILE_BYTES, Weights

_relu_backward = torch.ops.aten.threshold_backward.grad_input


class Tcn(FastNetwork):
    """Residual blocks of two kernel-2 convolutions, then a linear layer.

    Residual block i has dilation 2**i and computes relu(skip(x) + relu(conv(relu(conv(x))))). The
    skip is a 1x1 convolution in the first block and the identity after it. A convolution's weight
    is (tap, input, output), with the earlier step first. Nothing is padded: each convolution
    shortens the window by its dilation, and together they use up the burn-in.
    """

    finite_memory = True
    _kernel = "tcn"

    def __init__(
        self,
        inputs: int,
        outputs: int,
        channels: int,
        blocks: int,
        *,
        tile_bytes: int = DEFAULT_TILE_BYTES,
    ) -> None:
        if min(inputs, channels, blocks) < 1:
            raise ValueError("a TCN needs at least one input, one channel and one block")
        body = {}  # The kernel relies on the order.
        layers = [("skip", 1, inputs)]
        layers += [(f"conv{i}", 2, channels if i else inputs) for i in range(2 * blocks)]
        for name, taps, width in layers:
            bound = (taps * width) ** -0.5
            body[f"{name}.weight"] = Parameter((taps, width, channels), bound)
            body[f"{name}.bias"] = Parameter((channels,), bound)
        super().__init__(inputs, outputs, body, channels, tile_bytes)
        self.channels = channels
        self.blocks = blocks
        self.burn_in = 2 * (2**blocks - 1)
        self.flops = 2 * channels * (sum(taps * width for _, taps, width in layers) + outputs)
        self.backward_flops = 2 * self.flops - 6 * channels * inputs

    def _features(self, weights: Weights, x: Tensor, keep: bool) -> tuple[Tensor, list[Tensor]]:
        saved, x = [], x.contiguous()
        for block in range(self.blocks):
            dilation = 2**block
            inner = _convolve(weights, f"conv{2 * block}", x, dilation).relu_()
            outer = _convolve(weights, f"conv{2 * block + 1}", inner, dilation).relu_()
            skip = x[:, 2 * dilation :]
            saved += [x, inner, outer] if keep else []
            # After the first block both terms are non-negative, so the last ReLU does nothing.
            x = skip + outer if block else _convolve(weights, "skip", skip, 0).add_(outer).relu_()
        return x, [*saved, x]

    def _head(self, weights: Weights, features: Tensor) -> Tensor:
        bias, weight = weights["head.bias"][:, None], weights["head.weight"].mT
        return torch.baddbmm(bias, features.flatten(1, 2), weight).unflatten(1, features.shape[1:3])

    def _add_gradients(
        self, weights: Weights, saved: list[Tensor], d_outputs: Tensor, totals: Weights
    ) -> None:
        (features, *saved), d_outputs = saved, d_outputs.flatten(1, 2)
        totals["head.weight"].baddbmm_(d_outputs.mT, features.flatten(1, 2))
        totals["head.bias"] += d_outputs.sum(1)
        d_result = torch.bmm(d_outputs, weights["head.weight"]).view(features.shape)
        for block in reversed(range(self.blocks)):
            dilation = 2**block
            first, second = f"conv{2 * block}", f"conv{2 * block + 1}"
            x, inner, outer, result = saved[3 * block : 3 * block + 4]
            if not block:
                _relu_backward(d_result, result, 0, grad_input=d_result)
                _add_layer_gradient(totals, "skip", x[:, 2:], d_result, 0)
            d_outer = _relu_backward(d_result, outer, 0, grad_input=torch.empty_like(outer))
            _add_layer_gradient(totals, second, inner, d_outer, dilation)
            d_inner = _convolve_back(weights, second, d_outer, dilation)
            _relu_backward(d_inner, inner, 0, grad_input=d_inner)
            _add_layer_gradient(totals, first, x, d_inner, dilation)
            if block:
                d_x = _convolve_back(weights, first, d_inner, dilation)
                d_x[:, 2 * dilation :].add_(d_result)
                d_result = d_x

    def _working_floats(self) -> int:
        return 2 * self.inputs + (3 * self.blocks + 6) * self.channels + self.outputs

    def _module(self) -> nn.Module:
        return TcnModule(self.inputs, self.outputs, self.channels, self.blocks)

    def _views(self, tensors: dict[str, Tensor]) -> Weights:
        return {
            name.replace("convs.", "conv"): tensor.permute(2, 1, 0) if tensor.ndim == 3 else tensor
            for name, tensor in tensors.items()
        }


def _taps(x: Tensor, dilation: int) -> list[Tensor]:
    """View (group, step, batch, channel) as each tap sees it; dilation 0 means a single tap."""
    parts = (x[:, :-dilation], x[:, dilation:]) if dilation else (x,)
    return [part.flatten(1, 2) for part in parts]


def _convolve(weights: Weights, layer: str, x: Tensor, dilation: int) -> Tensor:
    taps, weight = _taps(x, dilation), weights[f"{layer}.weight"]
    result = torch.baddbmm(weights[f"{layer}.bias"][:, None], taps[0], weight[:, 0])
    if dilation:
        result.baddbmm_(taps[1], weight[:, 1])
    return result.unflatten(1, (-1, x.shape[2]))


def _convolve_back(weights: Weights, layer: str, d_result: Tensor, dilation: int) -> Tensor:
    """Return the gradient of a convolution's input, which is longer by the dilation."""
    groups, steps, batch, _ = d_result.shape
    weight = weights[f"{layer}.weight"]
    d_x = d_result.new_zeros(groups, steps + dilation, batch, weight.shape[2])
    for index, tap in enumerate(_taps(d_x, dilation)):
        tap.baddbmm_(d_result.flatten(1, 2), weight[:, index].mT)
    return d_x


def _add_layer_gradient(
    totals: Weights, layer: str, x: Tensor, d_result: Tensor, dilation: int
) -> None:
    d_result = d_result.flatten(1, 2)
    for index, tap in enumerate(_taps(x, dilation)):
        totals[f"{layer}.weight"][:, index].add_(torch.bmm(tap.mT, d_result))
    totals[f"{layer}.bias"] += d_result.sum(1)


class TcnModule(nn.Module):
    """The network that `Tcn` computes, in plain torch. It is a valid `step2.network`."""

    def __init__(self, inputs: int, outputs: int, channels: int = 32, blocks: int = 2) -> None:
        super().__init__()
        self.burn_in = 2 * (2**blocks - 1)
        self.skip = nn.Conv1d(inputs, channels, 1)
        dilations = [2 ** (i // 2) for i in range(2 * blocks)]
        self.convs = nn.ModuleList(
            nn.Conv1d(channels if i else inputs, channels, 2, dilation=dilation, padding=dilation)
            for i, dilation in enumerate(dilations)
        )
        self.head = nn.Linear(channels, outputs)

    def forward(self, x: Tensor) -> Tensor:
        """Map (window, step, input) to (window, step, output)."""
        steps, x = x.shape[1], x.mT
        for index in range(0, len(self.convs), 2):
            inner = self.convs[index](x)[:, :, :steps].relu()
            outer = self.convs[index + 1](inner)[:, :, :steps].relu()
            x = (outer + (x if index else self.skip(x))).relu()
        return self.head(x.mT)
