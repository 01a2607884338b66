import numpy as np
import pytest

from raywx.sphere import harmonics
from raywx.sphere.frame import WaveletFrame, cutoff, window
from raywx.sphere.regions import Layout, Region
from raywx.sphere.rings import Synthesis

REGIONS = {
    "across longitude 0": Region.between((35, 60), (-15, 20)),
    "across 180": Region.between((-20, 10), (160, -170)),
    "over the north pole": Region.between((70, 90), (0, 360)),
    "a wedge at the south pole": Region.between((-90, -65), (300, 20)),
    "small": Region.between((49, 52), (0, 3)),
}


def spectra(limit, seed=0):
    """White harmonics (time, variable, coefficient)."""
    values = np.random.default_rng(seed).standard_normal(
        (6, 2, len(harmonics.degrees(limit)), 2)
    ) @ [1, 1j]
    values[..., :limit] = values[..., :limit].real
    return values


def as_series(fields):
    return fields.reshape(*fields.shape[:2], -1).T


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("region", REGIONS)
def test_regional_synthesis_is_within_5_percent_of_global_at_each_level(region):
    layout, (lat, lon), field = (
        Layout(4, 7, REGIONS[region]),
        REGIONS[region].grid(1.5),
        spectra(128),
    )
    synthesis, coefficients = Synthesis(layout, lat, lon), layout.sample(field)
    assert len(layout.patches[7]) < 128 * 255 / 4
    for level in layout.fine_levels:
        share = harmonics.resize(field, 2**level) * window(level)[harmonics.degrees(2**level)] ** 2
        found = synthesis.level(level, coefficients[layout.span(level)])
        assert relative(found, as_series(harmonics.synthesize(share, lat, lon))) < 0.05


def test_ring_synthesis_equals_the_frames_even_for_coefficients_of_no_field():
    layout, (lat, lon) = Layout(4, 4), Region().grid(15)
    values = np.random.default_rng(1).standard_normal((len(layout), 1, 1)).astype(np.float32)
    levels = [values[layout.span(j)].reshape(patch.shape) for j, patch in layout.patches.items()]
    expected = WaveletFrame(4).synthesize(levels, lat, lon)
    assert relative(Synthesis(layout, lat, lon)(values).reshape(expected.shape), expected) < 1e-5


@pytest.mark.parametrize(
    ("region", "tolerance"), [(Region(), 1e-5), (REGIONS["across longitude 0"], 0.02)]
)
def test_winds_equal_those_of_the_harmonics(region, tolerance):
    layout, (lat, lon), field = Layout(4, 6, region), region.grid(5), spectra(64)
    filtered = field * cutoff(np.arange(64) / 64)[harmonics.degrees(64)]
    expected = np.stack(
        harmonics.synthesize_winds(filtered[:, 1], filtered[:, 0], lat, lon), axis=1
    )
    found = Synthesis(layout, lat, lon, winds=(1, 0))(layout.sample(field))[:, 2:]
    assert relative(found, as_series(expected)) < tolerance


@pytest.mark.parametrize(
    ("lon", "expected"),
    [
        ((-11, 11), [-10, 0, 10]),
        ((349, 11), [-10, 0, 10]),
        ((169, -169), [170, 180, 190]),
        ((-180, 180), list(range(-180, 180, 10))),
        ((0, 360), list(range(0, 360, 10))),
    ],
)
def test_the_output_grid_is_multiples_of_the_resolution(lon, expected):
    lat, found = Region.between((33, 60), lon).grid(10)
    assert (lat.tolist(), found.tolist()) == ([40, 50, 60], expected)
