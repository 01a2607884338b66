import numpy as np
import pytest
import scipy.integrate
import scipy.special
import xarray as xr

import raywx
from benchmarks.transform import with_pyssht
from raywx.sphere import harmonics
from raywx.sphere.frame import cutoff, window
from raywx.sphere.grids import Grid


def random_field(limit, lat, lon, seed=0):
    values = np.random.default_rng(seed).standard_normal((len(harmonics.degrees(limit)), 2)) @ [
        1,
        1j,
    ]
    values[:limit] = values[:limit].real
    return harmonics.synthesize(values, lat, lon)


def test_cutoff_is_the_integral_of_the_bump():
    def tail(t):
        return scipy.integrate.quad(
            lambda u: np.exp(-2 / (1 - (4 * u - 3) ** 2)) / u, t, 1, epsabs=1e-14
        )[0]

    points = [0.51, 0.6, 0.75, 0.9, 0.97]
    np.testing.assert_allclose(cutoff(points), [tail(t) / tail(0.5) for t in points], atol=1e-11)
    assert cutoff([0, 0.5, 1, 2]).tolist() == [1, 1, 0, 0]


def test_squared_windows_add_up_to_the_cutoff():
    total = sum(np.pad(window(j) ** 2, (0, 512 - 2**j)) for j in range(1, 10))
    np.testing.assert_allclose(total, cutoff(np.arange(512) / 512), atol=1e-14)


def test_the_number_of_centers():
    frame = raywx.WaveletFrame(9)
    counts = [np.prod([len(axis) for axis in frame.centers(j)]) for j in range(1, 10)]
    assert (sum(counts[:5]), sum(counts)) == (2666, 698_026)


@pytest.mark.parametrize("levels", range(1, 10))
@pytest.mark.parametrize("kind", ["regular", "gaussian"])
def test_round_trip(levels, kind):
    n = max(2**levels, 8)
    nodes = np.degrees(np.arcsin(scipy.special.roots_legendre(n)[0]))
    lat, lon = (
        np.linspace(90, -90, n + 1) if kind == "regular" else nodes,
        np.arange(2 * n) * 180 / n,
    )
    field, frame = random_field(2 ** (levels - 1) + 1, lat, lon), raywx.WaveletFrame(levels)
    back = frame.synthesize(frame.analyze(field, lat, lon), lat, lon)
    assert np.abs(back - field).max() < 1e-10 * field.std()


def test_a_harmonic_lands_in_its_levels_times_their_windows():
    def harmonic(lat, lon):
        return scipy.special.sph_harm_y(11, 4, np.radians(90 - lat)[:, None], np.radians(lon)).imag

    lat, lon, frame = np.linspace(-90, 90, 37), np.arange(-180, 180, 5.0), raywx.WaveletFrame(5)
    for level, found in enumerate(frame.analyze(harmonic(lat, lon), lat, lon), 1):
        gain = frame.window(level)[11] if level > 3 else 0
        np.testing.assert_allclose(found, gain * harmonic(*frame.centers(level)), atol=1e-12)


def test_analysis_equals_pysshts_and_ignores_later_levels():
    lat, lon = raywx.WaveletFrame(5).centers(5)
    field = random_field(32, lat, lon)
    for found, expected in zip(
        raywx.WaveletFrame(4).analyze(field, lat, lon), with_pyssht(field, 5), strict=False
    ):
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_level_9_on_the_quarter_degree_era5_field(shared_data):
    with xr.open_dataset(shared_data / "era5/vo850-0.25deg.nc") as ds:
        field, lat, lon = (
            ds.vo.values.squeeze().astype(float),
            ds.latitude.values,
            ds.longitude.values,
        )
    frame = raywx.WaveletFrame(9)
    levels = frame.analyze(field, lat, lon)
    assert levels[-1].shape == (512, 1023)
    back = frame.synthesize(levels, lat, lon)
    spectrum = harmonics.analyze(field, Grid.recognise(lat, lon), 512)
    expected = harmonics.synthesize(
        spectrum * cutoff(np.arange(512) / 512)[harmonics.degrees(512)], lat, lon
    )
    assert np.abs(back - expected).max() < 1e-10 * field.std()
    assert np.corrcoef(back.ravel(), field.ravel())[0, 1] > 0.9


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda f, a, o: raywx.WaveletFrame(10), "1 to 9 levels"),
        (lambda f, a, o: raywx.WaveletFrame(5).analyze(f, a, o), "too coarse"),
        (lambda f, a, o: raywx.WaveletFrame(2).analyze(f.T, a, o), "last axes"),
        (lambda f, a, o: raywx.WaveletFrame(2).analyze(f * np.nan, a, o), "missing"),
        (lambda f, a, o: raywx.WaveletFrame(2).analyze(f[:5], a[:5], o), "regional"),
        (lambda f, a, o: raywx.WaveletFrame(2).synthesize([f], a, o), "expected 2 arrays"),
    ],
)
def test_misuse_is_refused(call, cause):
    with pytest.raises(raywx.RaywxError, match=cause):
        call(np.ones((17, 32)), np.linspace(90, -90, 17), np.arange(32) * 11.25)
