import numpy as np
import pytest
from ducc0 import sht
from scipy.special import sph_harm_y

from raywx.sphere.grids import Grid
from raywx.sphere.harmonics import (
    EARTH_RADIUS,
    analyze,
    degrees,
    resize,
    synthesize,
    synthesize_winds,
)
from tests.sphere.winds import analyze_winds


def gaussian(count):
    return np.degrees(np.arcsin(np.polynomial.legendre.leggauss(count)[0]))[::-1]


def random_harmonics(band_limit, *shape):
    rng = np.random.default_rng(band_limit)
    real, imaginary = rng.normal(size=(2, *shape, len(degrees(band_limit))))
    imaginary[..., :band_limit] = 0
    return real + 1j * imaginary


def by_scipy(harmonics, band_limit, lat, lon):
    pairs = [(n, m) for m in range(band_limit) for n in range(m, band_limit)]
    field = np.zeros((len(lat), len(lon)))
    for value, (n, m) in zip(harmonics, pairs, strict=True):
        wave = np.outer(sph_harm_y(n, m, np.radians(90 - lat), 0), np.exp(1j * m * np.radians(lon)))
        field += (2 if m else 1) * (value * wave).real
    return field


SHUFFLE = np.random.default_rng(0).permutation
JITTER = np.random.default_rng(1).uniform(-1, 1, 48)
LATITUDES = {
    "gaussian": gaussian(16),
    "gaussian, odd": gaussian(17)[::-1],
    "both poles": np.linspace(-90, 90, 19),
    "no pole": np.arange(85.0, -90, -10),
    "poles dropped": np.linspace(90, -90, 19)[1:-1],
    "south pole dropped": np.linspace(90, -90, 19)[:-1],
    "south pole only": 90 - 180 * (2 * np.arange(16) + 1) / 31,
    "shuffled": SHUFFLE(np.linspace(90, -90, 19)),
    "half cells at the poles": np.r_[-87.5, np.arange(-80, 81, 10), 87.5],
    "jittered": np.arange(85.0, -90, -10) + 2 * JITTER[:18],
}
LONGITUDES = {
    "from 0": np.arange(0.0, 360, 10),
    "seam": np.arange(-180.0, 181, 10),
    "odd, westwards": 17 - np.arange(37) * 360 / 37,
    "jittered": np.arange(48) * 7.5 + 2 * JITTER,
}


@pytest.mark.parametrize("lat", LATITUDES.values(), ids=LATITUDES)
@pytest.mark.parametrize("lon", LONGITUDES.values(), ids=LONGITUDES)
def test_analysis_is_exact_up_to_the_grids_limit(lat, lon):
    grid = Grid.recognise(lat, lon)
    limit = grid.band_limit
    assert limit >= 13
    harmonics = random_harmonics(limit)
    field = by_scipy(harmonics, limit, lat, lon)
    for asked in (1, 2, 7, limit, 32):
        np.testing.assert_allclose(
            analyze(field, grid, asked), resize(harmonics, asked), atol=1e-11
        )

    both = 1e-5 * random_harmonics(limit, 2) * (degrees(limit) > 0)
    found = analyze_winds(*synthesize_winds(*both, lat, lon), grid, 32)
    np.testing.assert_allclose(found, resize(both, 32), atol=1e-16)


@pytest.mark.parametrize("name", ["half cells at the poles", "jittered", "south pole dropped"])
def test_unusual_grids_do_not_amplify_what_they_cannot_resolve(name):
    def noise(lat):
        fields = np.random.default_rng(0).normal(size=(200, len(lat), 36))
        return analyze(fields, Grid.recognise(lat, LONGITUDES["from 0"]), 13).std()

    assert noise(LATITUDES[name]) < 1.15 * noise(LATITUDES["no pole"])


@pytest.mark.parametrize(
    ("band_limit", "lon"),
    [
        (9, np.array([3.0, -77.7, 400])),
        (9, np.array([12.0])),
        (70, np.arange(-20, 30, 2.5)),
        (70, np.arange(-179, 181, 2.0)),
        (70, np.arange(360, -1, -2.0)),
        (130, np.arange(0, 360, 2.0)),
    ],
)
def test_synthesis_agrees_with_scipy_anywhere(band_limit, lon):
    lat = np.array([90, 33.3, -90, 61])
    harmonics = random_harmonics(band_limit)
    expected = by_scipy(harmonics, band_limit, lat, lon)
    np.testing.assert_allclose(synthesize(harmonics, lat, lon), expected, atol=1e-9)


def test_leading_axes_are_kept():
    lat, lon = LATITUDES["gaussian"], LONGITUDES["from 0"]
    harmonics = random_harmonics(16, 300, 2)
    fields = synthesize(harmonics, lat, lon)
    np.testing.assert_allclose(
        fields[299, 1], by_scipy(harmonics[299, 1], 16, lat, lon), atol=1e-11
    )
    np.testing.assert_allclose(analyze(fields, Grid.recognise(lat, lon), 16), harmonics, atol=1e-11)
    assert synthesize(harmonics[:0], lat, lon).shape == (0, 2, 16, 36)


def test_resizing_keeps_each_coefficient_with_its_degree_and_order():
    assert degrees(3).tolist() == [0, 1, 2, 1, 2, 2]
    assert resize(np.arange(1, 7), 2).tolist() == [1, 2, 4]
    assert resize(np.array([1, 2, 4]), 3).tolist() == [1, 2, 0, 4, 0, 0]


def test_solid_rotation_has_its_known_vorticity():
    lat, lon = LATITUDES["both poles"], LONGITUDES["seam"]
    u = np.outer(10 * np.cos(np.radians(lat)), np.ones_like(lon))
    vorticity, divergence = analyze_winds(u, 0 * u, Grid.recognise(lat, lon), 8)
    expected = 20 * np.sin(np.radians(lat)) / EARTH_RADIUS
    np.testing.assert_allclose(synthesize(vorticity, lat, [5.0])[:, 0], expected, atol=1e-18)
    assert np.abs(divergence).max() < 1e-18


@pytest.mark.parametrize(
    ("kind", "lat"), [("regular", np.linspace(90, -90, 73)), ("gaussian", gaussian(72))]
)
def test_winds_agree_with_the_oracles_both_ways(shared_data, kind, lat):
    lon = np.arange(144) * 2.5
    grid = Grid.recognise(lat, lon)
    u, v, vorticity, divergence = (
        np.load(next((shared_data / "oracles" / kind).glob(f"{name}.*"))).squeeze()
        for name in ("uwnd", "vwnd", "vrt", "div")
    )
    for found, expected in zip(analyze_winds(u, v, grid, 72), (vorticity, divergence), strict=True):
        assert (synthesize(found, lat, lon) - expected).std() < 1e-5 * expected.std()

    if kind == "regular":
        # These winds also hold a little beyond degree 71, of which vorticity knows nothing.
        options = {"spin": 1, "lmax": 71, "geometry": "CC"}
        resolved = sht.analysis_2d(map=np.stack([-v, u]).astype(float), **options)
        southward, u = sht.synthesis_2d(alm=resolved, ntheta=73, nphi=144, **options)
        v = -southward
    winds = synthesize_winds(*analyze(np.stack([vorticity, divergence]), grid, 72), lat, lon)
    for found, expected in zip(winds, (u, v), strict=True):
        assert (found - expected).std() < 1e-5 * expected.std()
