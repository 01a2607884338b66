"""One LSTM layer and a linear layer, batched over centers."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from raywx.models.networks.fast import FastNetwork, Parameter
from raywx.models.networks.network import DEFAULT_TILE_BYTES, Weights

_sigmoid_backward = torch.ops.aten.sigmoid_backward.grad_input
_tanh_backward = torch.ops.aten.tanh_backward.grad_input
_onednn_linear = getattr(torch.ops.mkldnn, "_linear_pointwise", None)
_CPU_RUN_VALUES = 2**17  # what stays in a core's own cache


def _product(a: Tensor, b: Tensor) -> Tensor:
    """`torch.bmm`. On a CPU it uses oneDNN as `nn.LSTM` does, since MKL is half as fast on AMD."""
    if _onednn_linear and len(a) == 1 and a.is_cpu and a.dtype == torch.float32:
        return _onednn_linear(a[0], b[0].T, None, "none", [], "")[None]
    return torch.bmm(a, b)


class Lstm(FastNetwork):
    """An LSTM whose state is zero at the start of each window.

    The gates are in torch's order (input, forget_gate, candidate, output) and have one bias, where
    `nn.LSTM` has two that it adds.
    """

    burn_in = 8
    input_limit = None  # the state is bounded, whatever the inputs
    _kernel = "lstm"
    _cpu_tile_bytes = 128 * 2**20  # each call takes one step of a tile, so tiles must be large

    def __init__(
        self, inputs: int, outputs: int, hidden: int, *, tile_bytes: int = DEFAULT_TILE_BYTES
    ) -> None:
        bound = max(hidden, 1) ** -0.5
        # The kernel relies on this order.
        body = {
            "input.weight": Parameter((inputs, 4 * hidden), bound),
            "gates.bias": Parameter((4 * hidden,), bound),
            "recurrent.weight": Parameter((hidden, 4 * hidden), bound),
        }
        super().__init__(inputs, outputs, body, hidden, tile_bytes)
        self.hidden = hidden
        self.flops = 2 * hidden * (4 * (inputs + hidden) + outputs)
        self.backward_flops = 2 * self.flops - 8 * hidden * inputs

    def _features(self, weights: Weights, x: Tensor, keep: bool) -> tuple[Tensor, list[Tensor]]:
        # The batch is the last axis in memory, so that each gate of a step is one block.
        groups, steps, batch, _ = x.shape
        hidden, start = self.hidden, self.inputs + 1
        # A step's gates are one product with its operands: the inputs, a one, and the state.
        operands = x.new_empty(steps + 1, groups, start + hidden, batch)
        operands[:steps, :, : self.inputs].copy_(x.permute(1, 0, 3, 2))
        operands[:, :, self.inputs].fill_(1)
        states = operands[:, :, start:]
        states[0].zero_()
        parts = weights["input.weight"], weights["gates.bias"][:, None], weights["recurrent.weight"]
        matrix = torch.cat([part.mT for part in parts], 2)
        # tanh(v) = 2 sigmoid(2 v) - 1, so the candidate's weights and the cell are held doubled.
        # torch's own tanh took a fifth of the time, measured on an AMD CPU.
        matrix[:, 2 * hidden : 3 * hidden].mul_(2)
        minus_one = x.new_full((), -1)

        def record(count: int, rows: int) -> Tensor:
            """Room for each step's values. Unless they are kept, all steps share one place."""
            return x.new_empty(count if keep else 1, groups, rows, batch).expand(count, -1, -1, -1)

        gates, squashed = record(steps, 4 * hidden), record(steps, hidden)
        cells = record(steps + 1, hidden)
        cells[0].zero_()
        for operand, gate, before, cell, tanh, state in zip(
            operands[:-1], gates, cells[:-1], cells[1:], squashed, states[1:], strict=True
        ):
            torch.sigmoid(_product(matrix, operand), out=gate)
            input_gate, forget_gate, candidate, output_gate = gate.chunk(4, 1)
            torch.add(minus_one, candidate, alpha=2, out=candidate)
            torch.mul(forget_gate, before, out=cell).addcmul_(input_gate, candidate, value=2)
            torch.add(minus_one, torch.sigmoid(cell, out=tanh), alpha=2, out=tanh)
            torch.mul(output_gate, tanh, out=state)
        return states[self.burn_in + 1 :].permute(1, 0, 3, 2), [operands, gates, cells, squashed]

    def _head(self, weights: Weights, features: Tensor) -> Tensor:
        values = weights["head.weight"] @ features.permute(1, 0, 3, 2)
        return values.add_(weights["head.bias"][..., None]).permute(1, 0, 3, 2)

    def _add_gradients(
        self, weights: Weights, saved: list[Tensor], d_outputs: Tensor, totals: Weights
    ) -> None:
        features, operands, gates, doubled_cells, squashed = saved
        (steps, groups, _, batch), hidden = gates.shape, self.hidden
        d_outputs = d_outputs.permute(1, 0, 3, 2).contiguous()
        totals["head.weight"] += (d_outputs @ features.transpose(0, 1)).sum(0)
        totals["head.bias"] += d_outputs.sum((0, 3))
        d_outputs = pad(d_outputs, (0, 0, 0, 0, 0, 0, self.burn_in + 1, 0))
        # The gradients of a step's gates, and of the outputs before it, give that of the state.
        back = torch.cat([weights["recurrent.weight"], weights["head.weight"].mT], 2)
        back[..., hidden : 2 * hidden].mul_(0.5)  # the forget gate's is doubled, as the cell is
        d_state, d_cell = back[..., 4 * hidden :] @ d_outputs[-1], torch.zeros_like(squashed[0])
        d_matrix = gates.new_zeros(groups, operands.shape[2], 4 * hidden)

        # Each gate's gradient is a local factor times the cell's or the state's. The factors are
        # found for a run of steps at once, which leaves few operations in the sequential loop.
        room = _CPU_RUN_VALUES if gates.is_cpu else self.tile_bytes // 16
        length = min(max(room // (gates[0].numel() + d_matrix.numel()), 1), steps)
        buffer = gates.new_empty(length, groups, back.shape[2], batch)
        for start in reversed(range(0, steps, length)):
            run = slice(start, min(start + length, steps))
            d_both = buffer[: run.stop - start]
            d_gates, d_earlier = d_both.split([4 * hidden, self.outputs], 2)
            input_gate, forget_gate, candidate, output_gate = gates[run].chunk(4, 2)
            d_input, d_forget, d_candidate, d_output = d_gates.chunk(4, 2)
            d_earlier.copy_(d_outputs[run])
            _sigmoid_backward(candidate, input_gate, grad_input=d_input)
            _sigmoid_backward(doubled_cells[run], forget_gate, grad_input=d_forget)
            _tanh_backward(input_gate, candidate, grad_input=d_candidate)
            _sigmoid_backward(squashed[run], output_gate, grad_input=d_output)
            to_cell = torch.ops.aten.tanh_backward(output_gate, squashed[run])
            by_cell = d_gates.unflatten(2, (4, -1))[:, :, :3]
            for step in reversed(range(len(d_both))):
                d_cell.addcmul_(d_state, to_cell[step])
                by_cell[step].mul_(d_cell[:, None])
                d_output[step].mul_(d_state)
                d_cell *= forget_gate[step]
                d_state = _product(back, d_both[step])
            terms = _product(operands[run].flatten(0, 1), d_gates.flatten(0, 1).mT)
            d_matrix += terms if len(d_both) == 1 else terms.unflatten(0, (-1, groups)).sum(0)
        d_matrix[..., hidden : 2 * hidden].mul_(0.5)
        totals["input.weight"] += d_matrix[:, : self.inputs]
        totals["gates.bias"] += d_matrix[:, self.inputs]
        totals["recurrent.weight"] += d_matrix[:, self.inputs + 1 :]

    def _working_floats(self) -> int:
        return 3 * self.inputs + 8 * self.hidden + 3 * self.outputs

    def _module(self) -> nn.Module:
        return LstmModule(self.inputs, self.outputs, self.hidden)

    def _views(self, tensors: dict[str, Tensor]) -> Weights:
        return {
            "input.weight": tensors["lstm.weight_ih_l0"].T,
            "recurrent.weight": tensors["lstm.weight_hh_l0"].T,
            "gates.bias": tensors["lstm.bias_ih_l0"],
            "head.weight": tensors["head.weight"],
            "head.bias": tensors["head.bias"],
        }


class LstmModule(nn.Module):
    """The network that `Lstm` computes, in plain torch. It is a valid `step1.network`."""

    burn_in = Lstm.burn_in

    def __init__(self, inputs: int, outputs: int, hidden: int = 32) -> None:
        super().__init__()
        self.lstm = nn.LSTM(inputs, hidden, batch_first=True)
        self.head = nn.Linear(hidden, outputs)

    def forward(self, x: Tensor) -> Tensor:
        """Map (window, step, input) to (window, step, output)."""
        return self.head(self.lstm(x)[0])
