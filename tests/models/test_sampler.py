"""The generator on a device, against the NumPy series and the windows that training uses."""

import numpy as np
import pytest
import torch

from raywx.config.training import Step2
from raywx.data.times import TimeAxis
from raywx.inference.parts import generator_spec
from raywx.models.downscale.downscaler import Standardizer
from raywx.models.downscale.generator import Generator
from raywx.models.downscale.linear_level import LinearLevel
from raywx.models.downscale.noise import SteadyNoise
from raywx.models.downscale.ridge import ridge_features
from raywx.models.network_spec import Networks, table
from raywx.models.networks import ConeInputs
from raywx.sphere.regions import Layout, Region
from tests.models.networks import modules

CPU = torch.device("cpu")
LAYOUT = Layout(2, 4, Region.between((35, 50), (-10, 20)))
TIMES = TimeAxis(21_600 * np.r_[5, 8:11, 20:350], "noleap", 21_600)
rng = np.random.default_rng(0)


def random(*shape):
    return rng.standard_normal(shape, np.float32)


COARSE = random(len(LAYOUT.coarse), 2, len(TIMES))
COARSE[..., 60] *= 40  # far past the limit on the networks' inputs


def generator(settings):
    specs, linear, networks = {}, {}, {}
    for level in LAYOUT.fine_levels:
        specs[level] = spec = generator_spec(LAYOUT, ["vorticity", "divergence"], settings, level)
        guides = spec.guides(random(len(LAYOUT), 2, 50))
        inputs = 2 * spec.ridge_cones.shape[1] + len(ridge_features(TIMES))
        noise = SteadyNoise.fit(random(*spec.patch.shape, 2, 64), TIMES[-64:])
        ridge = 0.1 * random(len(guides), 2, inputs)
        linear[level] = LinearLevel(Standardizer.from_samples(guides), ridge, noise)
        weights = {k: w.numpy() for k, w in spec.network.initial(np.unique(spec.groups)).items()}
        weights = {k: w if w.any() else 0.1 * random(*w.shape) for k, w in weights.items()}
        networks[level] = Networks(spec, slice(0, len(spec.centers)), weights)
    units = Standardizer(random(len(LAYOUT), 2, 1), np.exp(0.2 * random(len(LAYOUT), 2, 1)))
    return Generator(units, specs, linear, networks)


def as_in_training(model, key):
    result = COARSE
    for level, spec in model.specs.items():
        linear, span = model.linear[level], LAYOUT.span(level)
        series = linear.series(spec, result, TIMES)
        errors = linear.noise.draw(TIMES, (*(key or (0, 0)), level)) * (key is not None)
        rows = table(spec.clip_inputs(series), spec.features(TIMES))
        windows = spec.cut([(TIMES, None)])
        inputs = ConeInputs(
            torch.tensor(windows.fold(np.concatenate([rows, errors.reshape(-1, len(TIMES))]))),
            torch.tensor(spec.rows(slice(None), np.arange(span.start, span.stop))),
            torch.tensor(spec.static),
        )
        weights = {name: torch.tensor(w) for name, w in model.networks[level].weights.items()}
        network = spec.network
        shaped = network.forward(weights, inputs)[0] if key else network.mean(weights, inputs)
        errors = errors[:, :2]
        errors[spec.centers - spec.first] = windows.unfold(shaped.numpy())
        values = series[:, -2:] + linear.noise.by_center * errors
        result = np.concatenate([result, model.units.mean[span] + model.units.scale[span] * values])
    return result


@pytest.mark.parametrize(
    "settings",
    [{}, {"channels": 13, "blocks": 1, "share_weights": False}, {"channels": 7, "blocks": 6}],
)
def test_samples_and_their_mean_are_those_of_training(settings, backend):
    model, keys = generator(Step2(**settings)), [(3, 1), None]
    for key, found in zip(keys, model(COARSE, TIMES, keys, CPU), strict=True):
        np.testing.assert_allclose(found, as_in_training(model, key), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("network", [None, f"{modules.__name__}:LongMemory"])
def test_a_part_of_the_times_needs_only_its_margins(network, backend):
    model = generator(Step2(channels=8, network=network))
    (whole,) = model(COARSE, TIMES, [(3, 1)], CPU)
    wide = slice(300 - model.history, 311 + model.lookahead)
    (part,) = model(COARSE[..., wide], TIMES[wide], [(3, 1)], CPU)
    np.testing.assert_allclose(part[..., model.history :][..., :11], whole[..., 300:311], atol=1e-4)
