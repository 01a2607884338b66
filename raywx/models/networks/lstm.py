"""One LSTM layer and a linear layer, batched over centers."""

import torch
from torch import Tensor, nn

from raywx.models.networks.network import DEFAULT_TILE_BYTES, Network, Parameter, Weights

_sigmoid_backward = torch.ops.aten.sigmoid_backward.grad_input
_tanh_backward = torch.ops.aten.tanh_backward.grad_input


class Lstm(Network):
    """An LSTM whose state is zero at the start of each window.

    The gates are in torch's order (input, forget, candidate, output) and have one bias, where
    `nn.LSTM` has two that it adds.

    `as_module` maps (window, step, input) to (window, step, output).
    """

    burn_in = 8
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
        gates = torch.baddbmm(
            weights["gates.bias"][:, None], x.flatten(1, 2), weights["input.weight"]
        ).view(groups, steps, batch, -1)
        cells, states = (x.new_empty(groups, steps, batch, self.hidden) for _ in range(2))
        cell, state = cells.unbind(1), states.unbind(1)
        for step, gate in enumerate(gates.unbind(1)):
            if step:
                gate += torch.bmm(state[step - 1], weights["recurrent.weight"])
            enter, forget, candidate, leave = gate.chunk(4, 2)
            squashed = candidate.tanh()
            gate.sigmoid_()
            candidate.copy_(squashed)
            torch.mul(enter, candidate, out=cell[step])
            if step:
                cell[step].addcmul_(forget, cell[step - 1])
            torch.mul(leave, cell[step].tanh(), out=state[step])
        return states[:, self.burn_in :], [x, gates, cells, states]

    def _add_gradients(
        self, weights: Weights, saved: list[Tensor], d_features: Tensor, totals: Weights
    ) -> None:
        x, gates, cells, states = saved
        enter, forget, candidate, leave = gates.chunk(4, 3)
        # Each gate's derivative is a local factor times the cell's or the state's. The factors
        # are found for all steps at once, which leaves few operations in the sequential loop.
        d_gates = torch.empty_like(gates)
        d_enter, d_forget, d_candidate, d_leave = d_gates.chunk(4, 3)
        through = cells.tanh()
        _sigmoid_backward(candidate, enter, grad_input=d_enter)
        _sigmoid_backward(cells[:, :-1], forget[:, 1:], grad_input=d_forget[:, 1:])
        d_forget[:, 0].zero_()
        _tanh_backward(enter, candidate, grad_input=d_candidate)
        _sigmoid_backward(through, leave, grad_input=d_leave)
        _tanh_backward(leave, through, grad_input=through)

        by_cell = d_gates.unflatten(3, (4, -1))[:, :, :, :3]
        recurrent = weights["recurrent.weight"].mT
        d_state = d_features[:, -1]
        d_cell = torch.zeros_like(d_state)
        for step in reversed(range(x.shape[1])):
            d_cell.addcmul_(d_state, through[:, step])
            by_cell[:, step].mul_(d_cell[:, :, None])
            d_leave[:, step].mul_(d_state)
            if step:
                d_cell *= forget[:, step]
                d_state = torch.bmm(d_gates[:, step], recurrent)
                if step > self.burn_in:
                    d_state += d_features[:, step - 1 - self.burn_in]

        totals["input.weight"].baddbmm_(x.flatten(1, 2).mT, d_gates.flatten(1, 2))
        totals["recurrent.weight"].baddbmm_(
            states[:, :-1].flatten(1, 2).mT, d_gates[:, 1:].flatten(1, 2)
        )
        totals["gates.bias"] += d_gates.sum((1, 2))

    def _working_floats(self) -> int:
        return 2 * self.inputs + 12 * self.hidden + self.outputs

    def _module(self) -> nn.Module:
        return _StockLstm(self.inputs, self.outputs, self.hidden)

    def _views(self, tensors: dict[str, Tensor]) -> Weights:
        return {
            "input.weight": tensors["lstm.weight_ih_l0"].T,
            "recurrent.weight": tensors["lstm.weight_hh_l0"].T,
            "gates.bias": tensors["lstm.bias_ih_l0"],
            "head.weight": tensors["head.weight"],
            "head.bias": tensors["head.bias"],
        }


class _StockLstm(nn.Module):
    def __init__(self, inputs: int, outputs: int, hidden: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(inputs, hidden, batch_first=True)
        self.head = nn.Linear(hidden, outputs)

    def forward(self, x: Tensor) -> Tensor:
        """Map (window, step, input) to (window, step, output)."""
        return self.head(self.lstm(x)[0])
