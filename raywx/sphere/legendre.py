"""The Legendre half of a synthesis: from harmonics to each ring's Fourier coefficients."""

from functools import lru_cache

import numpy as np
from ducc0 import sht

# With fewer fields, reading the whole table costs more than it saves.
_FEWEST_FIELDS = 4
_LARGEST_TABLE = 12_000_000  # values: all of level 8, or level 9 over a region


def ring_spectra(harmonics: np.ndarray, band_limit: int, rings: np.ndarray) -> np.ndarray:
    """(field, component, ring, order) from (field, component, coefficient), at colatitudes.

    One component is a scalar; two are the gradient and curl parts of a vector.
    """
    fields, components, count = harmonics.shape
    if components == 1 and fields >= _FEWEST_FIELDS and count * len(rings) <= _LARGEST_TABLE:
        return _by_table(harmonics[:, 0], band_limit, rings)[:, None]
    spectra = np.empty((fields, components, len(rings), band_limit), np.complex128)
    for field, out in zip(harmonics, spectra, strict=True):
        sht.alm2leg(alm=field, leg=out, lmax=band_limit - 1, theta=rings, spin=components - 1)
    return spectra


def _by_table(harmonics: np.ndarray, band_limit: int, rings: np.ndarray) -> np.ndarray:
    """Use one matrix product per order for all fields. ducc0 repeats its recurrence for each."""
    table, first = _table(band_limit, rings.tobytes()), 0
    parts = np.ascontiguousarray(harmonics.T).view(np.float64)
    spectra = np.empty((band_limit, len(rings), parts.shape[1]))
    for order, out in enumerate(spectra):
        of_order = slice(first, first + band_limit - order)
        np.matmul(table[of_order].T, parts[of_order], out=out)
        first = of_order.stop
    return spectra.view(np.complex128).T


@lru_cache(maxsize=12)
def _table(band_limit: int, rings: bytes) -> np.ndarray:
    """The orthonormal Legendre functions (coefficient, ring), with the Condon-Shortley sign."""
    theta, m = np.frombuffer(rings), np.arange(band_limit)
    firsts = m * band_limit - m * (m - 1) // 2
    table = np.empty((firsts[-1] + 1, len(theta)))
    factors = -np.sqrt(1 + 0.5 / np.maximum(m, 1))[:, None] * np.sin(theta)
    factors[0] = np.sqrt(0.25 / np.pi)
    # The usual three-term recurrence, from each order's lowest degree, for all orders at once.
    current, before = np.cumprod(factors, axis=0), np.zeros_like(factors)
    for step in range(band_limit):
        # Subnormal numbers, which high orders reach near a pole, make products many times slower.
        table[firsts[: len(m)] + step] = np.where(np.abs(current) < 1e-100, 0, current)
        m, current, before = m[:-1], current[:-1], before[:-1]
        rising, falling = (_coupling(m + k, m) for k in (step + 1, step))
        current, before = (np.cos(theta) * current - falling * before) / rising, current
    return table


def _coupling(degree: np.ndarray, order: np.ndarray) -> np.ndarray:
    return np.sqrt((degree**2 - order**2) / (4.0 * degree**2 - 1))[:, None]
