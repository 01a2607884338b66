"""The operations of generation, in torch and in C, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.stats
import torch

from raywx.data.times import TimeAxis
from raywx.models import operations
from raywx.models.downscale.noise import SteadyNoise, _colored
from raywx.models.filters import filter_in_time

CPU = torch.device("cpu")
LENGTHS = [1, 37, 200]  # below a vector, between two, and past the largest block


def random(*shape):
    return torch.from_numpy(np.random.default_rng(shape).standard_normal(shape, np.float32))


@pytest.mark.parametrize("steps", LENGTHS)
def test_a_product_of_views_adds_to_another_array_or_in_place(steps, backend):
    matrix, values = random(3, 7, 12)[..., 2:], random(10, 3, steps + 3)[..., 3:].transpose(0, 1)
    expected, onto = matrix.double() @ values.double(), random(3, 7, steps)
    around = torch.zeros(3, 7, steps + 2)
    out = operations.product(matrix, values, around[..., 1:-1], onto)
    np.testing.assert_allclose(out, expected + onto, atol=1e-5)
    operations.product(matrix, values, out, out)
    np.testing.assert_allclose(out, 2 * expected + onto, atol=1e-5)
    assert not around[..., [0, -1]].any()
    with pytest.raises(ValueError, match="does not fit"):
        operations.product(matrix, values, around)


def test_threads_share_the_items(monkeypatch):
    matrix, values = random(5, 4, 6), random(5, 6, 20)
    expected = operations.product(matrix, values)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert operations.product(matrix, values).equal(expected)


@pytest.mark.parametrize("steps", LENGTHS)
def test_two_parts_are_filtered_together(steps, backend):
    values, taps = random(3, 2, steps + 4), random(3, 2, 2, 5)
    expected = np.einsum("nijk,nitk->njt", taps, values.unfold(2, 5, 1))
    np.testing.assert_allclose(operations.correlate(values, taps), expected, atol=1e-5)


@pytest.mark.parametrize("keep", [slice(None), slice(40, 190), slice(3, 9)])
def test_a_filter_reflects_at_each_gap(keep, backend):
    times = TimeAxis(np.r_[0, 2:5, 9:220], "noleap", 1)
    values, taps = random(2, 3, len(times)), random(2, 3, 33)
    parts = [
        np.pad(values[..., a:b].numpy(), [(0, 0), (0, 0), (16, 16)], "reflect", reflect_type="odd")
        for a, b in times.unbroken()
    ]
    windows = np.concatenate([torch.from_numpy(part).unfold(2, 33, 1) for part in parts], 2)
    expected = np.einsum("...tk,...k", windows, taps)[..., keep]
    np.testing.assert_allclose(filter_in_time(values, times, taps, keep), expected, atol=1e-4)


def test_the_interpolated_shift_is_flat_beyond_the_knots_and_keeps_a_nan(backend):
    values, knots, shifts = 3 * random(4, 37), random(4, 13).sort()[0], random(1, 4, 13)[0]
    values[0, :2] = torch.tensor([np.nan, np.inf])
    expected = [
        x + np.interp(x, *line) for x, *line in zip(values.numpy(), knots, shifts, strict=True)
    ]
    np.testing.assert_allclose(
        operations.add_interpolated(values, knots, shifts), expected, atol=1e-5
    )


@pytest.mark.parametrize("steps", LENGTHS)
def test_weighted_sums_of_a_tables_rows(steps, backend):
    table, weights = random(9, steps + 1)[:, 1:], random(2, 3, 4)
    rows = torch.tensor([[0, 8, 8, 3], [1, 2, 7, 0]])
    expected = np.einsum("nok,nkt->not", weights, table[rows])
    np.testing.assert_allclose(operations.weighted_sums(table, rows, weights), expected, atol=1e-5)


def test_normals_are_normal_and_independent():
    values = operations.normals((1, 2), 400, np.arange(-500, 500), CPU).numpy().astype(float)
    assert scipy.stats.kstest(values.ravel(), "norm").pvalue > 0.01
    other = operations.normals((1, 3), 400, np.arange(-500, 500), CPU).numpy()
    for x, y in ((values, other), (values**2 - 1, other**2 - 1)):
        for product in (x * y, x[1:] * x[:-1], x[:, 1:] * x[:, :-1], x[:, 16:] * x[:, :-16]):
            assert abs(product.mean()) < 4 * product.std() / product.size**0.5
    # No two series, and no two times, are alike.
    for matrix in (np.corrcoef(values), np.corrcoef(values.T)):
        assert np.abs(np.triu(matrix, 1)).max() < 5.5 * (len(matrix) / values.size) ** 0.5


def test_normals_depend_on_the_step_and_not_on_the_implementation(monkeypatch):
    steps = 10**9 + np.arange(3000)
    whole = operations.normals((7, 2**96), 50, steps, CPU)
    monkeypatch.setenv("RAYWX_NO_COMPILE", "1")
    part = operations.normals((7, 2**96), 50, steps[77:], CPU)
    np.testing.assert_allclose(part, whole[:, 77:], atol=3e-5)


@pytest.mark.parametrize("columns", [6, 7])
def test_noise_drawn_as_waves_has_the_covariances_of_filtered_white_noise(columns):
    times = TimeAxis(np.arange(20_000), "noleap", 1)
    white = random(3, columns, 2, len(times)).numpy()
    drifting = white + np.roll(white, (1, 1), (1, 3)) + np.roll(white, (1, 2, 1), (0, 1, 2))
    noise = SteadyNoise.fit(drifting[..., :2000], times[:2000])

    def covariances(values):
        flat = values.reshape(-1, len(times))
        return np.cov(np.concatenate([flat[:, 1:], flat[:, :-1]]))

    expected = covariances(_colored(noise.scale.shape, noise.mixing, noise.taps, times, (1,)))
    np.testing.assert_allclose(covariances(noise.draw(times, (1,))[:, :2]), expected, atol=0.06)
    lagged = expected[: 6 * columns, 6 * columns :]
    assert np.abs(lagged - lagged.T).max() > 0.2, "the noise must drift"
