import numpy as np
import pytest
import torch

from raywx.models.losses.energy import energy_scores
from raywx.models.losses.storms import PICTURE, StormSums, shape_error, strength_error
from raywx.models.stencils import stencil
from raywx.sphere.regions import Patch

PATCH = Patch(6, range(14, 23), range(11))
SCORED = np.array([ring * 11 + column for ring in (3, 4, 5) for column in (4, 5, 6)])
STENCIL = torch.tensor(stencil(PATCH, SCORED, PICTURE))


def weather(seed, windows=64, north=0.0, strength=1.0):
    """Weak noise, with one round storm in each window that moves east, and north as asked."""
    rng = np.random.default_rng(seed)
    ring, column = np.divmod(np.arange(len(PATCH))[:, None, None], 11)
    age = np.arange(32) - rng.integers(6, 26, (windows, 1))
    south, east = ring - rng.uniform(3, 5, (windows, 1)), column - 5 - 0.6 * age
    storm = np.exp(-((south + north * age) ** 2 + east**2) / 4 - age**2 / 30)
    size = strength * rng.uniform(3, 6, (windows, 1))
    fields = size * storm + 0.3 * rng.standard_normal(storm.shape)
    return torch.tensor(fields[:, None], dtype=torch.float64)


def storm_error(sums, target):
    return shape_error(sums, target) + strength_error(sums, target)


def everywhere(fields):
    return torch.ones(fields.shape[2:], dtype=torch.bool)


def error(reference, output):
    sums = StormSums(reference, everywhere(reference), STENCIL, 2)
    return float(storm_error(sums(output, everywhere(output)), sums.target))


def test_the_sums_are_those_of_a_plain_loop():
    reference, output = weather(0), weather(1, 6, north=0.3, strength=1.1)
    valid = everywhere(output)
    valid[-1, 20:] = False
    found = StormSums(reference, everywhere(reference), STENCIL, 2)(output, valid)[0].numpy()

    known = reference[:, 0].flatten(1).numpy()
    mean, scale = known.mean(1)[:, None], known.std(1)[:, None]
    z = (output[:, 0].numpy() - mean[..., None]) / scale[..., None]
    expected = np.zeros((2, 2, 1 + 3 * len(PICTURE)))
    for point, around in zip(SCORED, STENCIL.numpy(), strict=True):
        for tail, sign in enumerate((1, -1)):
            limits = np.quantile(sign * ((known - mean) / scale)[SCORED], [0.99, 0.999])
            for window, step in np.ndindex(6, 28):
                if valid[window, step + 4]:
                    peak = z[point, window, step + 2]
                    picture = z[around, window, step : step + 5 : 2].T.ravel() / peak
                    excess = np.maximum(sign * peak - limits.clip(min=0.5), 0)
                    highest = max(*picture, *z[point, window, step + 1 : step + 4] / peak)
                    weights = np.tanh(excess) * np.exp(20 * (1 - highest))
                    expected[tail] += np.column_stack([excess, np.outer(weights, picture)])
    assert expected[0, 1, 0] > 0
    np.testing.assert_allclose(found[3:], expected.ravel(), atol=1e-9)
    counted = z[SCORED, :, 2:-2][:, valid[:, 4:]]
    np.testing.assert_allclose(found[:3], [9 * (5 * 28 + 16), counted.sum(), (counted**2).sum()])


def test_the_loss_sees_the_direction_and_the_strength_of_storms():
    reference = weather(0, 256)
    assert error(reference, reference) == pytest.approx(0, abs=1e-9)
    alike = error(reference, weather(1, 256))
    assert error(reference, weather(1, 256, north=0.6)) > 4 * alike
    assert error(reference, weather(1, 256, strength=0.8)) > 4 * alike


def test_the_shape_of_a_few_storms_has_no_steeper_gradient_than_that_of_many():
    reference = weather(0, 256)
    sums = StormSums(reference, everywhere(reference), STENCIL, 2)

    def steepness(strength):
        output = weather(1, 256, north=0.6, strength=strength).requires_grad_()
        loss = shape_error(sums(output, everywhere(output)), sums.target)
        return float(torch.autograd.grad(loss.sum(), output)[0].norm())

    assert 0 < steepness(0.8) < steepness(1.0)


def test_a_field_without_storms_gives_a_finite_loss_and_gradient():
    reference = torch.zeros(len(PATCH), 1, 3, 32)
    output = weather(0, 3).float().requires_grad_()
    for truth in (reference + 1, reference + (output.detach() > 0)):
        sums = StormSums(truth, everywhere(truth), STENCIL, 2)
        loss = storm_error(sums(truth + 0 * output, everywhere(truth)), sums.target)
        assert torch.autograd.grad(loss.sum(), output)[0].isfinite().all()


def test_a_tail_that_the_reference_lacks_hardly_counts():
    """Rain has no lower tail, since its dry days are all alike."""
    reference, output = weather(0).relu(), weather(1)
    assert error(reference, output) < 1


def test_the_energy_score_is_lowest_for_the_true_distribution():
    generator = torch.Generator().manual_seed(0)

    def draw(scale=1.0, correlation=0.9):
        own, common = (torch.randn(n, 1, 20_000, 2, generator=generator) for n in (5, 1))
        return scale * (correlation**0.5 * common + (1 - correlation) ** 0.5 * own)

    def score(**wrong):
        generator.manual_seed(0)
        samples = draw(**wrong), draw(**wrong)
        return float(energy_scores(*samples, draw(), torch.arange(5)[None]).mean())

    assert score() < min(score(scale=0.7), score(scale=1.4), score(correlation=0.2))
    # For one Gaussian value it is the CRPS, whose expectation is 1 / sqrt(pi).
    values = [draw(correlation=1)[..., :1].expand(-1, -1, -1, 2) for _ in range(3)]
    found = energy_scores(*values, torch.zeros(1, 1, dtype=torch.int64)).mean()
    assert float(found) == pytest.approx(np.pi**-0.5, rel=0.03)
