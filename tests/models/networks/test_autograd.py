"""A user's module as a network: against plain torch, and against the built-in networks."""

import pickle

import pytest
import torch

from raywx.errors import ConfigError
from raywx.models.networks import ConeInputs, Lstm, ModuleNetwork, Tcn
from raywx.models.networks.autograd import GAIN
from tests.models.networks import modules

HERE = "tests.models.networks.modules"


def random_case(network, groups, windows=5):
    """Return weights with no zeros, inputs for three centers, and an output gradient."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(shape, generator=generator)

    initial = network.initial(range(groups))
    weights = {name: value + 0.1 * normal(*value.shape) for name, value in initial.items()}
    rows = torch.randint(9, (3, network.inputs - 1), generator=generator)
    inputs = ConeInputs(normal(9, network.burn_in + 6, windows), rows, normal(3, 1))
    return weights, inputs, normal(3, network.outputs, windows, 6)


@pytest.mark.parametrize(("groups", "tile_bytes"), [(1, 2**30), (3, 2**30), (1, 1), (3, 1)])
def test_outputs_and_gradients_equal_those_of_a_module_for_each_center(groups, tile_bytes):
    network = ModuleNetwork(f"{HERE}:Mixed", 5, 2, tile_bytes=tile_bytes)
    weights, inputs, grad_output = random_case(network, groups, windows=2)
    outputs, _ = network.forward(weights, inputs)
    expected = {name: torch.zeros_like(value) for name, value in weights.items()}
    for center in range(3):
        module, group = modules.Mixed(5, 2), center % groups
        module.load_state_dict({n: w[group] for n, w in weights.items()}, strict=False)
        gain = weights[GAIN][group].clone().requires_grad_()
        x = torch.cat([inputs.series[inputs.rows[center]], inputs.static[center].expand(1, 26, 2)])
        y = (gain * module(x.permute(2, 1, 0)))[:, 20:].permute(2, 0, 1)
        torch.testing.assert_close(outputs[center], y)
        y.backward(grad_output[center])
        for name, parameter in [*module.named_parameters(), (GAIN, gain)]:
            if parameter.grad is not None:
                expected[name][group] += parameter.grad
    torch.testing.assert_close(network.backward(weights, inputs, grad_output), expected)


@pytest.mark.parametrize(
    ("fast", "name"), [(Lstm(5, 2, 32), "lstm:LstmModule"), (Tcn(5, 2, 32, 2), "tcn:TcnModule")]
)
def test_a_built_in_network_is_a_fast_case_of_its_module(fast, name):
    network = ModuleNetwork(f"raywx.models.networks.{name}", 5, 2)
    weights, inputs, grad_output = random_case(fast, 1)
    module = fast.as_module(weights, 0)
    plain = {n: p.detach()[None] for n, p in module.named_parameters()} | {GAIN: torch.ones(1, 2)}
    torch.testing.assert_close(network.forward(plain, inputs)[0], fast.forward(weights, inputs)[0])
    module.load_state_dict(
        {n: g[0] for n, g in network.backward(plain, inputs, grad_output).items() if n != GAIN}
    )
    torch.testing.assert_close(
        fast.module_weights(module), fast.backward(weights, inputs, grad_output)
    )


@pytest.mark.parametrize("name", ["Mixed", "Pointwise"])
def test_the_initial_output_is_zero(name):
    network = ModuleNetwork(f"{HERE}:{name}", 5, 2)
    assert not network.forward(network.initial([0]), random_case(network, 1)[1])[0].any()
    assert (GAIN in network.shapes) == (name == "Mixed")


def test_initial_weights_follow_their_seed_and_leave_torchs_generator_alone():
    before = torch.get_rng_state()
    network = ModuleNetwork(f"{HERE}:Mixed", 5, 2)
    weights, alone = network.initial([5, 5 + 2**32, 2**90]), network.initial([2**90])
    torch.testing.assert_close({n: w[2:] for n, w in weights.items()}, alone, rtol=0, atol=0)
    for name in ("gru.weight_hh_l0", "projection"):
        assert not torch.equal(weights[name][0], weights[name][1])
    assert torch.equal(torch.get_rng_state(), before)


def test_the_memory_limit_bounds_the_batch_that_the_module_sees(monkeypatch):
    network, batches = ModuleNetwork(f"{HERE}:Pointwise", 5, 2, tile_bytes=20_000), []
    monkeypatch.setattr(
        modules.Pointwise, "forward", lambda self, x: batches.append(x.nbytes) or self.head(x)
    )
    weights, inputs, grad_output = random_case(network, 1, windows=400)
    network.backward(weights, inputs, grad_output)
    assert sum(batches) == 3 * 400 * 6 * 5 * 4
    assert max(batches) < 20_000 / 3


def test_cudnn_keeps_float32_in_both_passes_and_only_there(monkeypatch):
    network, seen = ModuleNetwork(f"{HERE}:Mixed", 5, 2), set()
    weights, inputs, grad_output = random_case(network, 1)
    forward, cudnn = modules.Mixed.forward, torch.backends.cudnn

    def precisions():
        return cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision

    def watched(module, x):
        seen.add(precisions())
        return forward(module, x)

    monkeypatch.setattr(modules.Mixed, "forward", watched)
    network.forward(weights, inputs)
    network.backward(weights, inputs, grad_output)
    assert seen == {("ieee", "ieee")}
    assert precisions() == ("tf32", "tf32")
    assert cudnn.allow_tf32  # torch refuses to read this while the settings disagree


@pytest.mark.slow
def test_another_device_is_never_waited_for():
    """`meta` tensors have no values, so any use of one on the host would raise."""
    network = ModuleNetwork(f"{HERE}:LongMemory", 5, 2)
    weights, inputs, grad_output = random_case(network, 3)
    weights = {name: value.to("meta") for name, value in weights.items()}
    inputs = ConeInputs(*(tensor.to("meta") for tensor in vars(inputs).values()))
    assert network.forward(weights, inputs)[0].is_meta
    assert network.backward(weights, inputs, grad_output.to("meta"))["head.bias"].is_meta


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        (f"{HERE}:Dropout", "remove dropout"),
        (f"{HERE}:BatchNorm", "forward changes norm.running_mean"),
        (f"{HERE}:LooksAhead", "not causal"),
        (f"{HERE}:TimeFirst", "batch_first=True"),
        (f"{HERE}:Stateful", "keep no state"),
        (f"{HERE}:LastStepOnly", r"returned shape \(4, 2\).*\(4, 64, 2\)"),
        (f"{HERE}:ReturnsPair", "returned a tuple"),
        (f"{HERE}:Raises", r"forward failed.*RuntimeError.*modules.py:\d+"),
        (f"{HERE}:Detached", "backward pass failed"),
        (f"{HERE}:BadBurnIn", "burn_in is 1000"),
        (f"{HERE}:NumpyWeights", "extra does not follow the seed"),
        (f"{HERE}:Lazy", "lazy layer"),
        (f"{HERE}:NoArguments", r"NoArguments\(5, 2\) failed"),
        (f"{HERE}:function", "not a subclass"),
        (f"{HERE}:Absent", "cannot be imported"),
        ("absent_package.networks:Net", "cannot be imported.*PYTHONPATH"),
        ("torch.nn:Identity", "no parameters"),
        ("torch.nn.Linear", "package.module:Class"),
    ],
)
def test_a_module_that_breaks_the_contract_is_refused_in_one_line(name, cause):
    with pytest.raises(ConfigError, match=f"^the network {name}: .*{cause}") as caught:
        ModuleNetwork(name, 5, 2)
    assert "\n" not in str(caught.value)


def test_a_worker_that_lacks_the_class_receives_the_network_and_then_says_so(monkeypatch):
    sent = pickle.dumps(ModuleNetwork(f"{HERE}:Pointwise", 5, 2))
    monkeypatch.delattr(modules, "Pointwise")
    received = pickle.loads(sent)
    with pytest.raises(ConfigError, match="on every worker"):
        received.initial([0])
