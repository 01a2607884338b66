import numpy as np
import pytest
import torch

from raywx.config.training import Step2
from raywx.data.times import TimeAxis
from raywx.inference.parts import generator_spec
from raywx.models.downscale.shaper import TERMS, NoiseShaper
from raywx.models.downscale.smooth_noise import SmoothNoise
from raywx.models.networks import ConeInputs, Tcn
from raywx.models.stencils import CROSS, stencil
from raywx.models.windows import CenteredWindows
from raywx.sphere import harmonics
from raywx.sphere.frame import cutoff
from raywx.sphere.regions import Layout, Patch, Region
from raywx.training.tiles import field_tiles

LAYOUT = Layout(4, 5, Region.between((30, 55), (-20, 30)))


def shaper(trained=True, windows=3):
    network = NoiseShaper(Tcn(3, 2 * TERMS, 4, 2))
    generator = torch.Generator().manual_seed(0)
    weights = {name: value.double() for name, value in network.initial([0]).items()}
    if trained:
        weights["head.weight"].normal_(0, 0.5, generator=generator)
    series = torch.randn(13, 16, windows, generator=generator, dtype=torch.float64)
    return network, weights, ConeInputs(series, torch.arange(13)[None], series.new_empty(1, 0))


def test_an_untrained_network_gives_the_noise_of_the_time_that_it_looks_ahead_from():
    network, weights, inputs = shaper(trained=False)
    assert (network.burn_in, network.lookahead) == (6, 3)
    torch.testing.assert_close(network.forward(weights, inputs)[0][0], inputs.series[3:5, 3:-3].mT)


@pytest.mark.parametrize("keep_bytes", [0, 2**20])
def test_the_gradient_is_the_slope(keep_bytes):
    network, weights, inputs = shaper()
    sample, tape = network.forward(weights, inputs, keep_bytes=keep_bytes)
    assert (tape is not None) == bool(keep_bytes)
    gradient = network.backward(weights, inputs, sample.cos(), tape)
    for name, value in weights.items():
        step = 1e-7 * torch.arange(value.numel()).view(value.shape).double().cos()
        up, down = (
            float(network.forward(weights | {name: value + sign * step}, inputs)[0].sin().sum())
            for sign in (1, -1)
        )
        assert float((gradient[name] * step).sum()) == pytest.approx((up - down) / 2, rel=1e-4)


def test_the_mean_is_the_expectation_of_skewed_samples():
    network, weights, inputs = shaper(windows=20_000)
    inputs.series[:3] = inputs.series[:3, :, :1].clone()
    samples = network.forward(weights, inputs)[0]
    z = (samples - network.mean(weights, inputs)) / samples.std(2, keepdim=True)
    assert z.mean(2).abs().max() < 0.03
    assert z.pow(3).mean(2).abs().max() > 0.5


def test_smooth_noise_has_the_correlations_of_a_gaussian_filter_and_follows_the_date():
    times, noise = TimeAxis(np.arange(20_000), "noleap", 1), torch.empty(20 * 31, 20_000)
    source = SmoothNoise(20, 31, noise.device)
    source.draw(times, (1,), noise)
    z = noise.view(20, 31, -1) / 2
    for axis, width in enumerate((2.5, 3, 4)):
        for lag in (0, 2, 5):
            expected = np.exp(-((lag / width) ** 2) / 4)
            assert float((z * z.roll(lag, axis)).mean()) == pytest.approx(expected, abs=0.02)
    source.draw(times[70:99], (1,), part := torch.empty(20 * 31, 29))
    torch.testing.assert_close(part, noise[:, 70:99])


def test_context_lies_on_both_sides_and_stops_at_a_gap():
    times = TimeAxis(3600 * np.array([0, 1, 2, 3, 4, 10, 11]), "noleap", 3600)
    windows = CenteredWindows.around([(times, None)], 4, 3, 1)
    assert windows.index.T.tolist() == [
        [0, 0, 0, 1, 2, 3, 4],
        [2, 3, 4, 4, 4, 4, 4],
        [5, 5, 5, 6, 6, 6, 6],
    ]
    assert windows.unfold(windows.kept(np.arange(7))).tolist() == list(range(7))


def test_a_stencil_wraps_only_around_whole_rings():
    whole, cut = Patch(3, range(8), range(15)), Patch(3, range(2, 5), range(4))
    assert stencil(whole, np.array([45]), CROSS).tolist() == [[45, 46, 59, 60, 30]]
    assert stencil(cut, np.array([0]), CROSS).tolist() == [[0, 1, 0, 4, 0]]


def field():
    rng, degree = np.random.default_rng(0), harmonics.degrees(32)
    values = rng.standard_normal((1, 2, len(degree), 2)).view(complex)[..., 0]
    values[..., :32] = values[..., :32].real
    return values * (degree > 0), degree


def test_the_guides_are_the_coarser_fields_and_their_wind():
    values, degree = field()
    spec = generator_spec(LAYOUT, ["divergence", "vorticity"], Step2(), 5)
    guides, axes = spec.guides(LAYOUT.sample(values))[..., 0].T, (spec.patch.lat, spec.patch.lon)
    coarse, coarser = (values[0] * cutoff(degree / limit) for limit in (16, 8))
    expected = [
        *harmonics.synthesize(coarse - coarser, *axes),
        *harmonics.synthesize(coarser, *axes),
        *harmonics.synthesize_winds(coarse[1], coarse[0], *axes),
    ]
    for found, wanted in zip(guides, expected, strict=True):
        np.testing.assert_allclose(found, wanted.ravel(), atol=1e-4 * wanted.std())
    assert generator_spec(LAYOUT, ["vorticity", "tas"], Step2(), 5).guides.channels == 4


def test_a_tile_synthesises_its_level():
    values, degree = field()
    spec = generator_spec(LAYOUT, ["a", "b"], Step2(halo=6), 5)
    band = values[0, 0] * (cutoff(degree / 32) - cutoff(degree / 16))
    wanted = harmonics.synthesize(band, spec.patch.lat, spec.patch.lon).ravel()
    tiles, coefficients = field_tiles(spec, 5), LAYOUT.sample(values)[spec.centers, 0, 0]
    for tile in tiles:
        found, scored = tile.kernel(spec) @ coefficients[tile.centers], tile.stencil[:, 0]
        np.testing.assert_allclose(
            found[scored], wanted[tile.points[scored]], atol=0.05 * wanted.std()
        )
    scored = np.concatenate([tile.points[tile.stencil[:, 0]] for tile in tiles])
    assert sorted(spec.first + scored) == LAYOUT.near(range(5, 6), 0).tolist()


@pytest.mark.parametrize(
    "setting", [{"steps": 0}, {"noise": False}, {"closed_form": False}, {"quantile_weight": 1}]
)
def test_a_setting_of_the_regression_selects_the_regression(setting):
    assert Step2().generative
    assert not Step2(**setting).generative
    assert Step2(**setting).sequential
