import numpy as np
import pytest
from scipy.special import sph_harm_y

from raywx.sphere.legendre import ring_spectra

RINGS = np.array([0, 1e-3, 0.05, 0.7, np.pi / 2, 2.9, np.pi])


@pytest.mark.parametrize("band_limit", [1, 2, 33, 512])
def test_many_fields_at_once_equal_each_alone(band_limit):
    count = band_limit * (band_limit + 1) // 2
    harmonics = np.random.default_rng(0).standard_normal((5, 1, count, 2)) @ [1, 1j]
    alone = [ring_spectra(field[None], band_limit, RINGS)[0] for field in harmonics]
    np.testing.assert_allclose(ring_spectra(harmonics, band_limit, RINGS), alone, atol=1e-9)


def test_each_harmonic_is_scipys():
    order, degree = np.triu_indices(6)
    spectra = ring_spectra(np.eye(21, dtype=complex)[:, None], 6, RINGS)
    expected = sph_harm_y(degree[:, None], order[:, None], RINGS, 0)
    np.testing.assert_allclose(spectra[np.arange(21), 0, :, order], expected, atol=1e-14)
