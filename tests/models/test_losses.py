import numpy as np
import pytest
import scipy.signal
import torch

from raywx.config.training import Spacing
from raywx.models.losses.batch import Batch
from raywx.models.losses.output_weighted import inverse_density
from raywx.models.losses.quantile import QuantileLoss, quantile_probabilities, quantiles
from raywx.models.losses.spectrum import CrossSpectra, pair_power, spectra, spectrum_errors

CPU = torch.device("cpu")


def whole(windows, steps, seasons=None):
    return Batch(np.ones((windows, steps), bool), seasons, CPU)


def noise(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).standard_normal(shape))


def cross_spectra(series, batch):
    """Of center 0 with all centers."""
    waves = spectra(series, batch)
    return CrossSpectra.from_transforms(waves[:1], waves[None]), pair_power(waves[None])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_quantiles_equal_numpys(dtype):
    values, probabilities = noise(4, 501).to(dtype), np.array([0, 0.001, 0.3, 0.5, 0.999, 1])
    values[1], values[2] = values[1].round(), -values[2].abs()  # ties and both zeros; one sign
    expected = np.quantile(values, probabilities, axis=-1, method="weibull").T
    np.testing.assert_allclose(quantiles(values, torch.tensor(probabilities)), expected, atol=1e-6)


@pytest.mark.parametrize("family", ["uniform", "normal", "logit", "chebyshev"])
def test_a_spacing_rises_from_its_tail_and_is_symmetric(family):
    probabilities = quantile_probabilities(Spacing(family=family, tail=0.004, count=9))
    assert len(probabilities) == 9
    assert (np.diff(probabilities) > 0).all()
    np.testing.assert_allclose(
        [probabilities[0], *(probabilities + probabilities[::-1])], [0.004] + [1] * 9
    )


def test_extremes_of_unequal_lengths_are_compared_like_with_like():
    long, short = whole(200, 64), whole(2, 64)
    loss = QuantileLoss(np.array([0.0, 1.0]), long, short)
    reference = loss.target(noise(400, 1, 2, 64)).mean(0, keepdim=True)
    # The long series' own extremes, near 3.9 against the short one's 2.6, would give about 1.7.
    assert loss.evaluate(noise(1, 1, 200, 64, seed=1), reference, long) < 0.1


def test_seasonal_quantiles_see_swapped_seasons_and_annual_ones_do_not():
    seasons = np.repeat(np.arange(4), 64).reshape(4, 64)
    reference = noise(1, 1, 4, 64) + torch.tensor(seasons)
    values = {}
    for name, batch in {"annual": whole(4, 64), "seasonal": whole(4, 64, seasons)}.items():
        loss = QuantileLoss(np.array([0.1, 0.5, 0.9]), batch, batch)
        values[name] = loss.evaluate(reference.flip(2), loss.target(reference), batch).item()
    assert values["annual"] == 0
    assert values["seasonal"] > 2


def test_a_short_window_leaves_out_its_own_segments_alone():
    series, valid = noise(1, 1, 2, 64), np.arange(64) < np.array([[50], [64]])
    found, _ = cross_spectra(series + 1e3 * torch.tensor(~valid), Batch(valid, None, CPU))
    short, full = (
        scipy.signal.welch(series[0, 0, i, :n].numpy(), nperseg=32, return_onesided=False)[1]
        for i, n in enumerate((50, 64))
    )
    np.testing.assert_allclose(found.real[0, 0, :, 0, 0], (2 * short + 3 * full)[1:17] / 5, 1e-5)


def test_cross_spectra_equal_scipys_and_skip_padding():
    series, valid = noise(2, 2, 1, 128), np.arange(128)[None] < 100
    found, _ = cross_spectra(series + 1e3 * torch.tensor(~valid), Batch(valid, None, CPU))
    for v, w in np.ndindex(2, 2):
        _, expected = scipy.signal.csd(
            series[1, w, 0, :100].numpy(),
            series[0, v, 0, :100].numpy(),
            nperseg=32,
            return_onesided=False,
        )
        ours = found.real[0, 1, :, v, w] + 1j * found.imaginary[0, 1, :, v, w]
        np.testing.assert_allclose(ours, expected[1:17], atol=1e-5)


@pytest.mark.parametrize("form", ["normalised", "real_imaginary", "amplitude_phase", "log"])
def test_each_form_equals_its_equation(form):
    batch = whole(3, 64)
    (output, _), (target, power) = (
        cross_spectra(noise(2, 2, 3, 64, seed=s), batch) for s in (1, 2)
    )
    a, b = (s.real.numpy() + 1j * s.imaginary.numpy() for s in (output, target))
    auto = spectra(noise(2, 2, 3, 64, seed=2), batch).square().sum((-1, -2)).numpy()
    expected = {
        "normalised": np.abs(a - b) ** 2 / (auto[0, :, :, None] * auto[:, :, None, :]),
        "real_imaginary": np.abs(a - b) ** 2,
        "amplitude_phase": (np.abs(a) - np.abs(b)) ** 2 + np.angle(a / b) ** 2,
        "log": np.abs(
            np.log1p(1e3 * np.abs(a)) * a / np.abs(a) - np.log1p(1e3 * np.abs(b)) * b / np.abs(b)
        )
        ** 2,
    }[form]
    np.testing.assert_allclose(
        spectrum_errors(form, output, target, power), expected.mean((2, 3, 4)), rtol=1e-6
    )


def test_output_weights_are_inverse_to_the_density():
    target = torch.tensor([0.0] * 96 + [1.0] * 32).reshape(1, 1, 2, 64)
    weights = inverse_density(target, whole(2, 64)).flatten()
    np.testing.assert_allclose([weights[0], weights[-1], weights.mean()], [2 / 3, 2, 1], rtol=1e-5)
