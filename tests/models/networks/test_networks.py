"""The batched networks against stock torch.nn modules."""

import platform
from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from raywx.models.networks import ConeInputs, Lstm, Tcn

NETWORKS = {
    "lstm-odd": lambda **options: Lstm(7, 3, 13, **options),
    "lstm-paper": lambda **options: Lstm(36, 2, 60, **options),
    "tcn-odd": lambda **options: Tcn(7, 3, 13, 3, **options),
    "tcn-paper": lambda **options: Tcn(48, 2, 64, 4, **options),
}
ODD = ["lstm-odd", "tcn-odd"]
PLENTY = 2**30


@pytest.fixture(autouse=True)
def one_thread():
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


def random_case(
    network, centers=3, windows=5, kept=11, static=2, shared=False, dtype=torch.float32
):
    """Return random weights, inputs and an output gradient."""
    # With seed 0 one ReLU input is 4e-10, where rounding decides the gradient.
    generator = torch.Generator().manual_seed(1)

    def normal(*shape):
        return torch.randn(shape, generator=generator).to(dtype)

    weights = network.initial(range(1 if shared else centers))
    weights = {name: tensor.to(dtype) for name, tensor in weights.items()}
    for name in ("head.weight", "head.bias"):
        weights[name] = normal(*weights[name].shape)
    inputs = ConeInputs(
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
        y = module(x.permute(2, 1, 0)).permute(2, 0, 1)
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


def run(network, weights, inputs, gradient, keep_bytes=0):
    outputs, tape = network.forward(weights, inputs, keep_bytes=keep_bytes)
    assert tape is None or 0 < tape.nbytes <= keep_bytes
    return outputs, network.backward(weights, inputs, gradient, tape)


def assert_matches_stock(network, case, keep_bytes=0, tolerance=2e-5):
    outputs, gradients = run(network, *case, keep_bytes)
    expected, expected_gradients = stock(network, *case)
    assert outputs.is_contiguous()
    assert_close(outputs, expected, tolerance)
    assert gradients.keys() == expected_gradients.keys()
    for key, value in gradients.items():
        assert_close(value, expected_gradients[key], tolerance)


def assert_identical(one, other):
    assert torch.equal(one[0], other[0])
    for key, value in one[1].items():
        assert torch.equal(value, other[1][key])


@pytest.mark.parametrize("keep_bytes", [0, PLENTY])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", NETWORKS)
def test_outputs_and_gradients_equal_torch_nn(backend, name, shared, keep_bytes):
    network = NETWORKS[name]()
    assert network.backend("cpu") == backend
    assert_matches_stock(network, random_case(network, shared=shared), keep_bytes)


@pytest.mark.parametrize(
    ("network", "sizes"),
    [
        (Lstm(1, 1, 1), {"centers": 1, "windows": 1, "kept": 1, "static": 0}),
        (Tcn(1, 1, 2, 1), {"centers": 1, "windows": 1, "kept": 1, "static": 0}),
        (Lstm(3, 1, 5), {"static": 3}),
        (Lstm(17, 19, 33), {"centers": 2, "windows": 35, "static": 0}),
        (Tcn(35, 19, 17, 2), {"centers": 2, "windows": 35, "static": 0}),
        (Lstm(4, 2, 16), {"centers": 13, "windows": 11, "shared": True}),
        (Tcn(4, 2, 80, 5), {"centers": 2, "windows": 1, "kept": 3}),
    ],
)
def test_edge_sizes(backend, network, sizes):
    assert_matches_stock(network, random_case(network, **sizes))


@pytest.mark.parametrize("tile_bytes", [1, 200_000])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", ODD)
def test_float64_is_exact_in_tiles_of_any_size(name, shared, tile_bytes):
    network = NETWORKS[name](tile_bytes=tile_bytes)
    case = random_case(network, windows=3, shared=shared, dtype=torch.float64)
    assert_matches_stock(network, case, tolerance=1e-12)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are for x86")
@pytest.mark.parametrize("name", ODD)
@pytest.mark.parametrize("flag", ["-mno-avx512f", "-mno-avx"])
def test_kernels_with_narrower_vectors(compiled, monkeypatch, name, flag):
    monkeypatch.setenv("CC", f"cc {flag}")
    network = NETWORKS[name]()
    assert network.backend("cpu") == "compiled"
    assert_matches_stock(network, random_case(network))


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", ODD)
def test_a_whole_or_partial_tape_changes_no_bit(backend, name, shared):
    network = NETWORKS[name](tile_bytes=300_000)
    case = random_case(network, windows=20, shared=shared)
    whole = network.forward(*case[:2], keep_bytes=PLENTY)[1].nbytes
    assert network.forward(*case[:2], keep_bytes=whole // 2)[1] is not None
    assert network.forward(*case[:2], keep_bytes=100)[1] is None
    for keep_bytes in (whole // 2, whole):
        assert_identical(run(network, *case, keep_bytes), run(network, *case))


@pytest.mark.parametrize("name", ODD)
def test_a_tape_outlives_later_calls(backend, name):
    network = NETWORKS[name]()
    weights, inputs, gradient = random_case(network)
    spoiled = replace(inputs, series=inputs.series * torch.nan)
    network.forward(weights, spoiled, keep_bytes=PLENTY)
    outputs, tape = network.forward(weights, inputs, keep_bytes=PLENTY)
    network.forward(weights, spoiled, keep_bytes=PLENTY)
    for _ in range(2):
        gradients = network.backward(weights, inputs, gradient, tape)
        assert_identical((outputs, gradients), run(network, weights, inputs, gradient))


@pytest.mark.parametrize("name", ODD)
def test_a_center_does_not_depend_on_the_rest_of_the_call(backend, name):
    network = NETWORKS[name]()
    weights, inputs, gradient = random_case(network, windows=19)
    outputs, gradients = run(network, weights, inputs, gradient)
    tolerance = 0 if backend == "compiled" else 1e-5
    own = {key: value[2:] for key, value in weights.items()}
    alone = ConeInputs(inputs.series, inputs.rows[2:], inputs.static[2:])
    for key, value in network.backward(own, alone, gradient[2:]).items():
        assert_close(value, gradients[key][2:], tolerance)
    few = replace(alone, series=inputs.series[:, :, 16:18])
    assert_close(network.forward(own, few)[0], outputs[2:, :, 16:18], tolerance)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", ODD)
def test_threads_change_no_bit(compiled, name, shared):
    network = NETWORKS[name]()
    case = random_case(network, centers=9, windows=40, shared=shared)
    expected = run(network, *case)
    torch.set_num_threads(3)
    assert_identical(run(network, *case, PLENTY), expected)


@pytest.mark.parametrize("name", NETWORKS)
def test_huge_inputs_stay_finite(backend, name):
    network = NETWORKS[name]()
    weights, inputs, gradient = random_case(network)
    inputs.series.mul_(1e4)
    outputs, gradients = run(network, weights, inputs, gradient)
    assert_close(outputs, stock(network, weights, inputs, gradient)[0], 2e-3)
    assert all(value.isfinite().all() for value in gradients.values())


@pytest.mark.parametrize("name", ODD)
def test_nan_reaches_its_own_future_and_nothing_else(backend, name):
    network = NETWORKS[name]()
    weights, inputs, gradient = random_case(network)
    inputs.rows.clamp_(min=1)[1, 0] = 0
    inputs.series[0, network.burn_in + 4, 2] = torch.nan
    outputs, gradients = run(network, weights, inputs, gradient)
    expected = torch.zeros_like(outputs, dtype=torch.bool)
    expected[1, :, 2, 4:] = True
    assert torch.equal(outputs.isnan(), expected)
    assert gradients["head.weight"][1].isnan().all()
    assert all(value[[0, 2]].isfinite().all() for value in gradients.values())


@pytest.mark.parametrize("name", ODD)
@pytest.mark.parametrize("kept", [3, 40])
def test_windows_may_be_views_of_one_long_series(name, kept, backend):
    network = NETWORKS[name]()
    weights, inputs, gradient = random_case(network, kept=kept)
    views = replace(inputs, series=inputs.series.mT.contiguous().mT)
    expected = run(network, weights, inputs, gradient, PLENTY)
    torch.testing.assert_close(
        run(network, weights, views, gradient, PLENTY), expected, rtol=1e-4, atol=1e-4
    )


class Recorder(TorchDispatchMode):
    """Counts torch operations, and notes the largest tensor that any of them makes."""

    calls = largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.calls += 1
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.largest = max(self.largest, result.nbytes)
        return result


def record_on_meta(network, centers, windows, shared=False, keep_bytes=0):
    """The meta device holds no values, so anything that would wait for a GPU raises on it."""
    weights = {
        key: value.to("meta").expand(1 if shared else centers, *value.shape[1:])
        for key, value in network.initial([0]).items()
    }
    with torch.device("meta"):
        rows = torch.empty(centers, network.inputs - 1, dtype=torch.int64)
        inputs = ConeInputs(
            torch.empty(9, network.burn_in + 2, windows), rows, torch.empty(centers, 1)
        )
        gradient = torch.empty(centers, network.outputs, windows, 2)
    with Recorder() as recorder:
        outputs, gradients = run(network, weights, inputs, gradient, keep_bytes)
    assert outputs.shape == gradient.shape
    assert all(gradients[key].is_meta for key in weights)
    return recorder


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", ODD)
def test_other_devices_need_no_synchronisation_and_no_loop_over_centers(name, shared):
    network = NETWORKS[name]()
    assert network.backend("cuda") == "torch"
    few, many = (record_on_meta(network, centers, 4, shared, PLENTY) for centers in (2, 200))
    assert few.calls == many.calls


@pytest.mark.slow
@pytest.mark.parametrize("name", ODD)
def test_working_memory_is_bounded_by_the_tile(name):
    unbounded = record_on_meta(NETWORKS[name](), 2, 900).largest
    assert record_on_meta(NETWORKS[name](tile_bytes=2**22), 2, 900).largest < unbounded / 3


@pytest.mark.parametrize("name", ODD)
def test_initial_weights_follow_their_seed_and_give_zero(backend, name):
    network = NETWORKS[name]()
    weights = network.initial([5, 5 + 2**32, 2**63 - 1])
    alone = network.initial([2**63 - 1])
    assert sum(value.numel() for value in alone.values()) == network.size
    for key, value in weights.items():
        assert torch.equal(value[2:], alone[key])
        assert torch.equal(value[0], value[1]) == key.startswith("head")
    assert not network.forward(weights, random_case(network)[1])[0].any()


@pytest.mark.parametrize("name", NETWORKS)
def test_a_module_gives_its_weights_back(name):
    network = NETWORKS[name]()
    weights = random_case(network)[0]
    for key, value in network.module_weights(network.as_module(weights, 1)).items():
        assert torch.equal(value, weights[key][1:2])


@pytest.mark.parametrize("name", NETWORKS)
def test_flops_are_two_for_each_weight(name):
    network = NETWORKS[name]()
    sizes = {key: value.numel() for key, value in network.initial([0]).items() if "weight" in key}
    first = sum(sizes.get(f"{layer}.weight", 0) for layer in ("input", "skip", "conv0"))
    assert network.flops == 2 * sum(sizes.values())
    assert network.backward_flops == 2 * network.flops - 2 * first


@pytest.mark.parametrize(("centers", "windows"), [(0, 3), (3, 0)])
def test_empty_calls(backend, centers, windows):
    network = NETWORKS["lstm-odd"]()
    outputs, gradients = run(network, *random_case(network, centers, windows, shared=True))
    assert outputs.shape == (centers, 3, windows, 11)
    assert not any(value.any() for value in gradients.values())


def test_mismatched_arguments_are_refused(backend):
    network = NETWORKS["tcn-odd"]()
    weights, inputs, gradient = random_case(network)
    with pytest.raises(ValueError, match="7 inputs"):
        network.forward(weights, replace(inputs, rows=inputs.rows[:, 1:]))
    with pytest.raises(ValueError, match="burn-in"):
        network.forward(weights, replace(inputs, series=inputs.series[:, : network.burn_in]))
    with pytest.raises(ValueError, match="2 groups"):
        network.forward(network.initial([0, 1]), inputs)
    with pytest.raises(ValueError, match=r"skip\.weight"):
        network.forward(Tcn(7, 3, 12, 3).initial([0]), inputs)
    with pytest.raises(IndexError):
        network.forward(weights, replace(inputs, rows=inputs.rows + 20))
    with pytest.raises(ValueError, match="gradient"):
        network.backward(weights, inputs, gradient[..., 1:])
    tape = network.forward(*random_case(network, windows=2)[:2], keep_bytes=PLENTY)[1]
    with pytest.raises(ValueError, match="tape"):
        network.backward(weights, inputs, gradient, tape)
