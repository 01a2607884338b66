"""Spherical harmonic transforms of scalars and winds.

Coefficients are complex128 on the last axis, in ducc0's layout: orthonormal, orders m >= 0 one
after another, degrees m <= l < band_limit within each, longitude counted from 0.

Analysis has two halves. `project` takes any grid to a small form that no longer depends on the
grid; `from_projection` and `winds_from_projections` finish with the Legendre transform.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache, lru_cache, partial
from math import isqrt

import numpy as np
from ducc0 import fft, sht
from ducc0.misc import GL_thetas, GL_weights
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from raywx.sphere.grids import Grid
from raywx.sphere.legendre import ring_spectra

EARTH_RADIUS = 6.3712e6  # m, as in NCEP's models and SPHEREPACK

# Fields are transformed in blocks of about this many values, which stay in the cache.
_BLOCK = 2**18
_TABLE_FIELDS = 16  # the fewest fields that share one pass over a table of Legendre functions


def coefficient_count(band_limit: int) -> int:
    """The length of the coefficient axis."""
    return band_limit * (band_limit + 1) // 2


def band_limit_of(harmonics: np.ndarray) -> int:
    """The band limit of harmonics (..., coefficient)."""
    band_limit = isqrt(2 * harmonics.shape[-1])
    if coefficient_count(band_limit) != harmonics.shape[-1]:
        raise ValueError(f"{harmonics.shape[-1]} coefficients do not match any band limit")
    return band_limit


def degrees(band_limit: int) -> np.ndarray:
    """The degree l of each coefficient."""
    return np.triu_indices(band_limit)[1]


def resize(harmonics: np.ndarray, band_limit: int) -> np.ndarray:
    """Truncate harmonics (..., coefficient) to a band limit, or pad them with zeros."""
    current = band_limit_of(harmonics)
    if band_limit == current:
        return harmonics
    if band_limit < current:
        return np.take(harmonics, np.flatnonzero(degrees(current) < band_limit), axis=-1)
    padded = np.zeros((*harmonics.shape[:-1], coefficient_count(band_limit)), harmonics.dtype)
    padded[..., degrees(band_limit) < current] = harmonics
    return padded


def analyze(fields: np.ndarray, grid: Grid, band_limit: int) -> np.ndarray:
    """The harmonics (..., coefficient) of fields (..., lat, lon); zero beyond the grid's limit."""
    resolved = min(band_limit, grid.band_limit)
    return resize(from_projection(project(fields, grid, resolved)), band_limit)


def synthesize(harmonics: np.ndarray, lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    """Fields (..., lat, lon) from harmonics (..., coefficient), at any 1-D degrees."""
    return _synthesize(np.asarray(harmonics)[..., None, :], lat, lon)[..., 0, :, :]


def synthesize_winds(
    vorticity: np.ndarray, divergence: np.ndarray, lat: ArrayLike, lon: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Eastward and northward wind (..., lat, lon) in m s-1, from harmonics in s-1."""
    scale = _wind_scale(band_limit_of(vorticity))
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale != 0)
    winds = _synthesize(np.stack([divergence, vorticity], axis=-2) * inverse, lat, lon)
    return winds[..., 1, :, :], -winds[..., 0, :, :]


def project(fields: np.ndarray, grid: Grid, band_limit: int, wind: bool = False) -> np.ndarray:
    """Take fields (..., lat, lon) to weighted Fourier coefficients (..., node, order).

    The nodes are `band_limit` evenly spaced rings. Summing a Legendre function over them, with
    these values as weights, gives its integral against the field. So fields from different grids,
    such as staggered winds, can be combined. `wind` marks a component of a vector.
    """
    if fields.shape[-2:] != grid.shape or band_limit > grid.band_limit:
        raise ValueError(
            f"fields {fields.shape} and band limit {band_limit} do not fit a {grid.shape} grid"
        )
    flat = fields.reshape(-1, *grid.shape)
    projected = np.empty((len(flat), band_limit, band_limit), np.complex128)
    block = max(1, _BLOCK // (grid.shape[0] * grid.shape[1]))
    with _one_thread():
        operators = _ring_operators(grid, band_limit)
        for start in range(0, len(flat), block):
            spectra = _zonal_spectra(flat[start : start + block], grid, band_limit)
            for parity in (0, 1):
                # A real matrix acts on real and imaginary parts alike, at half the cost.
                parts = np.ascontiguousarray(spectra[..., parity::2]).view(np.float64)
                weighted = operators[(parity + wind) % 2] @ parts
                projected[start : start + block, :, parity::2] = weighted.view(np.complex128)
    return projected.reshape(*fields.shape[:-2], band_limit, band_limit)


def projection_matrices(grid: Grid, band_limit: int, wind: bool) -> tuple[np.ndarray, np.ndarray]:
    """`project` as matrices: (real and imaginary part of each order, lon), (order, node, lat)."""
    zonal = _zonal_spectra(np.eye(grid.shape[1])[None], grid, band_limit)[0]
    operators = np.stack(_ring_operators(grid, band_limit))
    parts = np.ascontiguousarray(zonal).view(np.float64).T
    return parts.copy(), operators[(np.arange(band_limit) + wind) % 2]


def ring_impulses(grid: Grid, band_limit: int, rings: range) -> Iterator[np.ndarray]:
    """For each of some rings, the harmonics of a field whose every order is 1 on it alone."""
    operators, parity = np.stack(_ring_operators(grid, band_limit), -1), np.arange(band_limit) % 2
    for ring in rings:
        yield from_projection(operators[:, ring].astype(complex).take(parity, 1))


def from_projection(projected: np.ndarray) -> np.ndarray:
    """Harmonics (..., coefficient) from the (..., node, order) of `project`."""
    return _legendre_sums(projected[..., None, :, :])[..., 0, :]


def winds_from_projections(u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vorticity and divergence harmonics from the winds' (..., node, order) of `project`."""
    harmonics = _legendre_sums(np.stack([-v, u], axis=-3))
    harmonics *= _wind_scale(u.shape[-1])
    return harmonics[..., 1, :], harmonics[..., 0, :]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _one_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread: on busy cores, more made these products 20 times slower."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _wind_scale(band_limit: int) -> np.ndarray:
    """Takes the gradient and curl parts of a spin-1 field to divergence and vorticity."""
    degree = degrees(band_limit)
    return -np.sqrt(degree * (degree + 1.0)) / EARTH_RADIUS


def _nodes(band_limit: int) -> np.ndarray:
    return (np.arange(band_limit) + 0.5) * np.pi / band_limit


def _zonal_spectra(fields: np.ndarray, grid: Grid, orders: int) -> np.ndarray:
    """The Fourier coefficients (field, lat, order) of each ring of (field, lat, lon)."""
    if not grid.even_longitudes:
        distinct = np.asarray(fields[..., list(grid.columns)], np.float64)
        return (distinct @ _longitude_fit(grid, orders)).view(np.complex128)
    columns, phases = _column_order(grid, orders)
    distinct = np.asarray(fields[..., columns], np.float64)
    return fft.r2c(distinct, axes=(2,))[..., :orders] * phases


@lru_cache(maxsize=8)
def _column_order(grid: Grid, orders: int) -> tuple[slice | np.ndarray, np.ndarray]:
    """Eastward columns, as a slice if that avoids a copy, and phases that undo their origin."""
    count, first = len(grid.columns), int(np.argmin(grid.columns))
    columns = np.roll(grid.columns, -first)
    phases = np.exp(-1j * np.arange(orders) * grid.longitudes[first]) / count
    return slice(count) if np.array_equal(columns, np.arange(count)) else columns, phases


@lru_cache(maxsize=8)
def _longitude_fit(grid: Grid, orders: int) -> np.ndarray:
    """The least-squares Fourier fit (lon, real and imaginary part of each order)."""
    lon = np.array(grid.longitudes)
    gaps = np.diff(lon, append=lon[0] + 2 * np.pi)
    weights = np.sqrt(gaps + np.roll(gaps, 1))
    basis = waves(grid.orders, lon)
    return np.ascontiguousarray(
        (np.linalg.pinv(basis * weights) * weights[:, None])[:, : 2 * orders]
    )


def waves(orders: int, lon: np.ndarray) -> np.ndarray:
    """Takes the real and imaginary part of each order to values at `lon` in radians."""
    angles = np.outer(np.arange(orders), lon)
    parts = 2 * np.stack([np.cos(angles), -np.sin(angles)], axis=1)
    parts[0] /= 2
    return parts.reshape(2 * orders, len(lon))


def _series(colatitudes: np.ndarray, terms: int, odd: bool) -> np.ndarray:
    """The first cosines, or sines if `odd`, as (colatitude, term)."""
    angles = np.outer(colatitudes, np.arange(terms) + odd)
    return np.sin(angles) if odd else np.cos(angles)


@lru_cache(maxsize=8)
def _ring_operators(grid: Grid, band_limit: int) -> tuple[np.ndarray, ...]:
    """Matrices (node, lat) for the orders that are even, and odd, about the poles.

    Along a meridian, one order of a field is a cosine or a sine series, and so is a Legendre
    function. The first is fitted to the rings, the second interpolated from the nodes, and their
    product integrated exactly by Gauss's rule. Gaussian rings are such a rule already.
    """
    rings = np.array(grid.colatitudes)
    rank = np.argsort(np.argsort(rings))
    if grid.kind == "gaussian":
        points, weights = rings, GL_weights(len(rings), 1)[rank]
    else:
        count = (grid.ring_terms + band_limit) // 2 + 2
        points, weights = GL_thetas(count), GL_weights(count, 1)
    operators = []
    for odd in (False, True):
        at_nodes = _series(_nodes(band_limit), band_limit, odd)
        # The series are orthogonal on the nodes, so this transpose is the inverse.
        interpolation = _series(points, band_limit, odd) @ (at_nodes / (at_nodes**2).sum(0)).T
        operator = interpolation.T * weights
        if grid.kind != "gaussian":
            # Sines vanish on a pole, so a ring there determines none.
            off_pole = int((np.sin(rings) > 1e-9).sum())
            terms = min(grid.ring_terms, off_pole) if odd else grid.ring_terms
            ordered = np.sort(rings)
            widths = np.diff(np.concatenate([[0], (ordered[1:] + ordered[:-1]) / 2, [np.pi]]))[rank]
            at_rings = _series(rings, terms, odd)
            weighted = at_rings.T * widths
            fit = np.linalg.solve(weighted @ at_rings, weighted)
            operator = operator @ _series(points, terms, odd) @ fit
        operators.append(np.ascontiguousarray(operator))
    return tuple(operators)


def _legendre_sums(projected: np.ndarray) -> np.ndarray:
    """From (..., component, node, order) to (..., component, coefficient)."""
    components, _, band_limit = projected.shape[-3:]
    flat = projected.reshape(-1, components, band_limit, band_limit)
    harmonics = np.zeros((len(flat), components, coefficient_count(band_limit)), np.complex128)
    nodes, spin = _nodes(band_limit), components - 1
    if band_limit > spin:
        for field, out in zip(flat, harmonics, strict=True):
            sht.leg2alm(leg=field, alm=out, lmax=band_limit - 1, theta=nodes, spin=spin)
    return harmonics.reshape(*projected.shape[:-2], harmonics.shape[-1])


def _synthesize(harmonics: np.ndarray, lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    """From (..., component, coefficient) to (..., component, lat, lon)."""
    band_limit, components = band_limit_of(harmonics), harmonics.shape[-2]
    rings = np.radians(90 - np.clip(np.asarray(lat, np.float64), -90, 90))
    lon = np.asarray(lon, np.float64)
    flat = np.asarray(harmonics, np.complex128).reshape(-1, *harmonics.shape[-2:])
    fields = np.zeros((len(flat), components, len(rings), len(lon)))
    if fields.size and band_limit >= components:
        each = components * len(rings) * max(len(lon), 2 * band_limit)
        block = max(_TABLE_FIELDS, _BLOCK // each)
        with _one_thread():
            for start in range(0, len(flat), block):
                spectra = ring_spectra(flat[start : start + block], band_limit, rings)
                _along_rings(spectra, lon, fields[start : start + block])
    return fields.reshape(*harmonics.shape[:-1], len(rings), len(lon))


def _along_rings(spectra: np.ndarray, lon: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (..., lon) from Fourier coefficients (..., order), which are overwritten."""
    orders = spectra.shape[-1]
    circle = _circle(lon, orders)
    if circle is None:
        parts = np.ascontiguousarray(spectra).view(np.float64).reshape(-1, 2 * orders)
        np.matmul(parts, _waves_at(orders, lon.tobytes()), out=out.reshape(-1, len(lon)))
        return
    count, columns = circle
    if lon[0]:
        spectra *= np.exp(1j * np.arange(orders) * np.radians(lon[0]))
    if missing := count // 2 + 1 - orders:
        spectra = np.pad(spectra, [(0, 0)] * (spectra.ndim - 1) + [(0, missing)])
    transform = partial(fft.c2r, spectra, axes=(spectra.ndim - 1,), lastsize=count, forward=False)
    if np.array_equal(columns, np.arange(count)):
        transform(out=out)
    else:
        out[:] = transform()[..., columns]


@lru_cache(maxsize=4)
def _waves_at(orders: int, lon: bytes) -> np.ndarray:
    return waves(orders, np.radians(np.frombuffer(lon)))


def _circle(lon: np.ndarray, orders: int) -> tuple[int, np.ndarray] | None:
    """The length of an FFT that holds `lon`, and their places; None if a product is faster."""
    spacing = abs(lon[1] - lon[0]) if len(lon) > 1 else 0
    if not 1e-3 < spacing <= 360:
        return None
    count = round(360 / spacing)
    count *= -(-(2 * orders - 1) // count)
    places = (lon - lon[0]) * count / 360
    if np.abs(places - np.rint(places)).max() > 1e-9 or orders * len(lon) < 64 * count:
        return None
    return count, np.rint(places).astype(np.intp) % count
