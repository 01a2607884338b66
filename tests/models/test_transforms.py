"""The transforms that run on a device, against those in NumPy."""

import numpy as np
import pytest
import torch

from raywx.models.analysis import DeviceAnalysis
from raywx.models.synthesis import DeviceSynthesis, by_level
from raywx.sphere import harmonics
from raywx.sphere.cells import Cells
from raywx.sphere.grids import Grid, gaussian_latitudes
from raywx.sphere.regions import Layout, Region
from raywx.sphere.sites import Sites
from raywx.sphere.wavenumbers import fewer_wavenumbers

CPU = torch.device("cpu")
EUROPE = Region.between((35, 60), (-15, 20))
LON = np.arange(36) * 10.0


@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        (gaussian_latitudes(18), LON - 175),
        (np.linspace(-90, 90, 19), np.append(LON, 360)),
        (np.linspace(85, -85, 12), LON + 2 * np.sin(LON)),
    ],
)
def test_analysis_gives_the_coefficients_of_scalars_and_winds(lat, lon):
    grid, layout = Grid.recognise(lat, lon), Layout(4, 4)
    limit = min(16, grid.band_limit)
    fields = np.random.default_rng(0).standard_normal((3, 5, *grid.shape), np.float32)
    plain = [harmonics.project(f, grid, limit, i > 0) for i, f in enumerate(fields)]
    spectra = [harmonics.from_projection(plain[0]), *harmonics.winds_from_projections(*plain[1:])]
    expected = layout.sample(harmonics.resize(np.stack(spectra, 1), 16))

    analysis = DeviceAnalysis(layout, limit, CPU)
    scalar, u, v = (analysis.project(f, grid, i > 0) for i, f in enumerate(fields))
    found = analysis.coefficients([analysis.scalar(scalar), *analysis.winds(u, v)]).numpy()
    size = expected.std((0, 2), keepdims=True)
    np.testing.assert_allclose(found / size, expected / size, atol=1e-6)


def tilted():
    lat, lon = Cells(np.arange(42.0, 52, 2), np.arange(-5.0, 8, 2)).positions
    return Cells(lat + lon / 5, lon - lat / 5 + 9, ("y", "x"))


@pytest.mark.parametrize(
    ("layout", "cells"),
    [
        (Layout(3, 6, EUROPE), Cells(*EUROPE.grid(2.5))),
        (Layout(2, 3), Cells(*Region().grid(20))),
        (Layout(3, 5, EUROPE), tilted()),
    ],
)
@pytest.mark.parametrize("channels", [[0, 1, 2, 3, 4], [4], [3, 1]])
def test_synthesis_gives_any_of_the_fields_and_winds(layout, cells, channels, backend):
    plain = Sites(cells).synthesis(layout, (2, 0))
    values = np.random.default_rng(0).standard_normal((len(layout), 3, 70), np.float32)
    expected = plain(values)[:, channels]
    found = DeviceSynthesis(plain)(by_level(layout, values, CPU), channels).numpy()
    size = expected.std((0, 2), keepdims=True)
    np.testing.assert_allclose(found / size, expected / size, atol=1e-4)


def test_a_few_wavenumbers_give_a_kernel_over_a_part_of_the_circle():
    orders, kernel = np.arange(128), np.random.default_rng(0).standard_normal((128, 3))
    kept, (even, odd) = fewer_wavenumbers(orders, [kernel, kernel], [False, True], 40)
    assert len(kept) < 48
    angles = np.radians(np.linspace(-40, 40, 333))[:, None]
    for wave, refitted in ((np.cos, even), (np.sin, odd)):
        expected = wave(angles * orders) @ kernel
        np.testing.assert_allclose(wave(angles * kept) @ refitted, expected, atol=2e-3)
