"""The batched networks against stock torch.nn modules."""

import pytest
import torch

from raywx.models.networks import Inputs, Lstm, Tcn

NETWORKS = {
    "lstm-odd": lambda **options: Lstm(7, 3, 13, **options),
    "lstm-paper": lambda **options: Lstm(36, 2, 60, **options),
    "tcn-odd": lambda **options: Tcn(7, 3, 13, 3, **options),
    "tcn-paper": lambda **options: Tcn(48, 2, 64, 4, **options),
}


def problem(network, centers=3, windows=5, kept=11, static=2, shared=False, dtype=torch.float32):
    """Return random weights, inputs and an output gradient."""
    # With seed 0 one ReLU input is 4e-10, where rounding decides the gradient.
    generator = torch.Generator().manual_seed(1)

    def normal(*shape):
        return torch.randn(shape, generator=generator).to(dtype)

    weights = network.initial(range(1 if shared else centers))
    weights = {name: tensor.to(dtype) for name, tensor in weights.items()}
    for name in ("head.weight", "head.bias"):
        weights[name] = normal(*weights[name].shape)
    inputs = Inputs(
        normal(20, network.burn_in + kept, windows),
        torch.randint(20, (centers, network.inputs - static), generator=generator),
        normal(centers, static),
    )
    return weights, inputs, normal(centers, network.outputs, windows, kept)


def stock(network, weights, inputs, gradient):
    """Return outputs and gradients from one float64 torch.nn module a center."""
    shared = len(weights["head.bias"]) == 1
    outputs, gradients = [], []
    for center, rows in enumerate(inputs.rows):
        module = network.as_module(weights, 0 if shared else center).double()
        static = inputs.static[center, :, None, None].expand(-1, *inputs.series.shape[1:])
        x = torch.cat([inputs.series[rows], static]).double()
        if isinstance(network, Lstm):
            y = module(x.permute(2, 1, 0)).permute(2, 0, 1)
        else:
            y = module(x.permute(2, 0, 1)).permute(1, 0, 2)
        y = y[:, :, network.burn_in :]
        y.backward(gradient[center].double())
        outputs.append(y.detach())
        gradients.append(network.module_weights(module, gradients=True))
    totals = {name: torch.cat([each[name] for each in gradients]) for name in weights}
    if shared:
        totals = {name: total.sum(0, keepdim=True) for name, total in totals.items()}
    return torch.stack(outputs), totals


def assert_close(actual, expected, tolerance=2e-5):
    assert actual.shape == expected.shape
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max()


@pytest.mark.parametrize("keep_bytes", [0, 2**30])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", NETWORKS)
def test_outputs_and_gradients_equal_torch_nn(name, shared, keep_bytes):
    network = NETWORKS[name]()
    weights, inputs, gradient = problem(network, shared=shared)
    outputs, tape = network.forward(weights, inputs, keep_bytes=keep_bytes)
    gradients = network.backward(weights, inputs, gradient, tape)
    expected, expected_gradients = stock(network, weights, inputs, gradient)
    assert outputs.is_contiguous()
    assert_close(outputs, expected)
    for key in weights:
        assert_close(gradients[key], expected_gradients[key])
