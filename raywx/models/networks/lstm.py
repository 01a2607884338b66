"""One LSTM layer and a linear layer, batched over centers."""

import torch
from torch import Tensor, nn

from raywx.models.networks.fast import FastNetwork, Parameter
from raywx.models.networks.network import DEFAULT_TILE_BYTES, Weights

_sigmoid_backward = torch.ops.aten.sigmoid_backward.grad_input
_tanh_backward = torch.ops.aten.tanh_backward.grad_input


class Lstm(FastNetwork):
    """An LSTM whose state is zero at the start of each window.

    The gates are in torch's order (input, forget_gate, candidate, output) and have one bias, where
    `nn.LSTM` has two that it adds.
    """

    burn_in = 8
    input_limit = None  # the state is bounded, whatever the inputs
    _kernel = "lstm"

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

    def _features(self, weights: Weights, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        groups, steps, batch, _ = x.shape
        hidden, start = self.hidden, self.inputs + 1
        # A step's gates are one product with its operands: the inputs, a one, and the state.
        operands = x.new_empty(groups, steps + 1, batch, start + hidden)
        operands[:, :steps, :, : self.inputs].copy_(x)
        operands[..., self.inputs].fill_(1)
        states = operands[..., start:]
        states[:, 0].zero_()
        matrix = torch.cat(
            [weights["input.weight"], weights["gates.bias"][:, None], weights["recurrent.weight"]],
            1,
        )
        # tanh(v) = 2 sigmoid(2 v) - 1, so the candidate's weights and the cell are held doubled.
        # torch's own tanh took a fifth of the time, measured on an AMD CPU.
        matrix[..., 2 * hidden : 3 * hidden].mul_(2)
        minus_one = x.new_full((), -1)
        gates = x.new_empty(steps, groups, batch, 4 * hidden)
        cells = x.new_empty(steps + 1, groups, batch, hidden)
        cells[0].zero_()
        squashed = torch.empty_like(cells[1:])
        for operand, gate, before, cell, tanh, state in zip(
            operands[:, :-1].unbind(1),
            gates,
            cells[:-1],
            cells[1:],
            squashed,
            states[:, 1:].unbind(1),
            strict=True,
        ):
            torch.bmm(operand, matrix, out=gate)
            input_gate, forget_gate, candidate, output_gate = gate.sigmoid_().chunk(4, 2)
            torch.add(minus_one, candidate, alpha=2, out=candidate)
            torch.mul(forget_gate, before, out=cell).addcmul_(input_gate, candidate, value=2)
            torch.add(minus_one, torch.sigmoid(cell, out=tanh), alpha=2, out=tanh)
            torch.mul(output_gate, tanh, out=state)
        return states[:, self.burn_in + 1 :], [operands, gates, cells, squashed]

    def _add_gradients(
        self, weights: Weights, saved: list[Tensor], d_features: Tensor, totals: Weights
    ) -> None:
        operands, gates, doubled_cells, squashed = saved
        steps, groups, batch, _ = gates.shape
        input_gate, forget_gate, candidate, output_gate = gates.chunk(4, 3)
        # Each gate's gradient is a local factor times the cell's or the state's. The factors
        # are found for all steps at once, which leaves few operations in the sequential loop.
        by_group = gates.new_empty(groups, steps, batch, 4 * self.hidden)
        d_gates = by_group.transpose(0, 1)
        d_input, d_forget, d_candidate, d_output = d_gates.chunk(4, 3)
        _sigmoid_backward(candidate, input_gate, grad_input=d_input)
        _sigmoid_backward(doubled_cells[:-1] * 0.5, forget_gate, grad_input=d_forget)
        _tanh_backward(input_gate, candidate, grad_input=d_candidate)
        _sigmoid_backward(squashed, output_gate, grad_input=d_output)
        to_cell = _tanh_backward(output_gate, squashed, grad_input=torch.empty_like(squashed))

        by_cell = d_gates.unflatten(3, (4, -1))[:, :, :, :3]
        recurrent = weights["recurrent.weight"].mT.contiguous()
        d_states = torch.zeros_like(squashed)
        d_states[self.burn_in :].copy_(d_features.transpose(0, 1))
        d_state, d_cell = d_states.unbind(), torch.zeros_like(squashed[0])
        for step in reversed(range(steps)):
            d_cell.addcmul_(d_state[step], to_cell[step])
            by_cell[step].mul_(d_cell[:, :, None])
            d_output[step].mul_(d_state[step])
            if step:
                d_cell *= forget_gate[step]
                d_state[step - 1].baddbmm_(d_gates[step], recurrent)

        d_matrix = torch.bmm(operands[:, :-1].flatten(1, 2).mT, by_group.flatten(1, 2))
        totals["input.weight"] += d_matrix[:, : self.inputs]
        totals["gates.bias"] += d_matrix[:, self.inputs]
        totals["recurrent.weight"] += d_matrix[:, self.inputs + 1 :]

    def _working_floats(self) -> int:
        return 3 * self.inputs + 14 * self.hidden + 2 * self.outputs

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
