import numpy as np
import pytest
import scipy.signal

from raywx.data.times import TimeAxis
from raywx.models.climatology import design
from raywx.models.downscale.noise import Noise
from raywx.models.downscale.ridge import apply_ridge, fit_ridge


def axis(steps, first=0):
    return TimeAxis((first + np.arange(steps)) * 21_600, "noleap", 21_600)


def correlation(a, b):
    return np.mean(a * b) / (a.std() * b.std())


def test_ridge_recovers_a_linear_map_and_its_predictions_are_held_out():
    rng, times = np.random.default_rng(0), axis(4000)
    series = rng.standard_normal((6, 2, 4000)).astype(np.float32)
    held, cones = np.array([3, 5, 8, 13, 21, 34]), np.array([[5, 3], [34, 8]])
    signal = np.stack([series[1] - 2 * series[0, ::-1], series[5] + 3 + design(times, 1)[1]])
    target = (signal + 0.1 * rng.standard_normal(signal.shape)).astype(np.float32)
    weights, predictions = fit_ridge(target, series, held, cones, times)
    assert np.abs(apply_ridge(weights, series, held, cones, times) - signal).max() < 0.05
    target[..., :100] += 50
    changed = fit_ridge(target, series, held, cones, times)[1]
    # Only the choice of penalty can have seen those times.
    assert (
        np.abs(changed - predictions)[..., :100].mean()
        < 2
        < np.abs(changed - predictions)[..., 200:300].mean() + 1
    )


@pytest.fixture(scope="module")
def drifting():
    """A residual that is smooth across rings, drifts east, and is larger where a driver is."""
    rng, steps = np.random.default_rng(0), 3000
    white = rng.standard_normal((9, 24, 2, steps))
    white = white[1:] + white[:-1]
    white[:, :, 1] += white[:, :, 0]
    smooth = scipy.signal.lfilter([1], [1, -0.7], white + np.roll(white, 1, axis=1))
    moved = np.stack([np.roll(smooth[..., t], t, axis=1) for t in range(steps)], axis=-1)
    drivers = np.broadcast_to(
        scipy.signal.lfilter([0.14], [1, -0.99], rng.standard_normal(steps)), (8, 24, 1, steps)
    )
    residual, drivers = (
        (moved * np.exp(0.4 * drivers)).astype(np.float32),
        drivers.astype(np.float32),
    )
    return residual, drivers, Noise.fit(residual, drivers, axis(steps))


def test_noise_has_the_residuals_variance_correlations_and_drift(drifting):
    residual, drivers, noise = drifting
    drawn = noise.draw(drivers, axis(3000), (1,))
    np.testing.assert_allclose(drawn.std((0, 1, 3)), residual.std((0, 1, 3)), rtol=0.05)
    np.testing.assert_allclose(noise.response, 0.4, atol=0.03)
    for shift in [
        (1, 0, 0, 0),
        (0, 1, 0, 0),
        (0, 0, 1, 0),
        (0, 0, 0, 1),
        (0, 1, 0, 1),
        (0, -1, 0, 1),
        (0, 2, 0, 2),
    ]:
        ours, theirs = (correlation(x, np.roll(x, shift, (0, 1, 2, 3))) for x in (drawn, residual))
        assert ours == pytest.approx(theirs, abs=0.06), shift


def test_noise_depends_on_the_key_and_the_time_alone(drifting):
    _, drivers, noise = drifting
    whole = noise.draw(drivers[..., :300], axis(300, -100), (1, 2))
    part = noise.draw(drivers[..., 77:190], axis(113, -23), (1, 2))
    np.testing.assert_allclose(part, whole[..., 77:190], atol=1e-4)
    assert abs(correlation(whole, noise.draw(drivers[..., :300], axis(300, -100), (1, 3)))) < 0.05
