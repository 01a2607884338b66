"""The spherical wavelet frame: band-pass windows, sampled on McEwen-Wiaux grids.

This is the decomposition of the paper's Section 2 (Methods). The paper does not print its windows,
so these are a reconstruction. A *level* here is always a wavelet scale.
"""

from collections.abc import Sequence
from functools import cache

import ducc0
import numpy as np
import pyssht
from numpy.typing import ArrayLike

from raywx.errors import ConfigError, InputError
from raywx.sphere import harmonics
from raywx.sphere.grids import Grid

MAX_LEVEL = 9


def cutoff(t: ArrayLike) -> np.ndarray:
    """k(t): 1 up to 1/2, 0 from 1 on, and between them the tail integral of a smooth bump."""
    nodes, weights = np.polynomial.legendre.leggauss(96)

    def tail(start: np.ndarray) -> np.ndarray:
        u = start[..., None] + (1 - start[..., None]) * (nodes + 1) / 2
        bump = np.exp(-2 / np.maximum(1 - (4 * u - 3) ** 2, 1e-3))
        return (1 - start) * np.sum(weights * bump / u, axis=-1)

    return np.minimum(tail(np.clip(np.asarray(t, float), 0.5, 1)) / tail(np.array(0.5)), 1)


@cache
def window(level: int) -> np.ndarray:
    """A level's window at degrees 0 to 2**level - 1. The squared windows sum to 1."""
    degree = np.arange(2**level)
    below = cutoff(degree / 2 ** (level - 1)) if level > 1 else 0
    values = np.sqrt(np.maximum(cutoff(degree / 2**level) - below, 0))
    values.flags.writeable = False
    return values


def center_axes(level: int) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes (north to south) and longitudes of a level's centers, in degrees."""
    colatitude, longitude = pyssht.sample_positions(2**level)
    return np.maximum(90 - np.degrees(colatitude), -90), np.degrees(longitude)


def sample_level(field: np.ndarray, level: int, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """A level's coefficients (..., lat, lon) from a field's harmonics (..., coefficient)."""
    gain = window(level)[harmonics.degrees(2**level)]
    return harmonics.synthesize(harmonics.resize(field, 2**level) * gain, lat, lon)


def level_harmonics(coefficients: np.ndarray) -> np.ndarray:
    """The McEwen-Wiaux forward transform: (..., ring, column) to (..., coefficient)."""
    maps = np.asarray(coefficients, np.float64).reshape(-1, 1, *coefficients.shape[-2:])
    rings = maps.shape[-2]
    result = np.empty((len(maps), 1, rings * (rings + 1) // 2), np.complex128)
    for one, out in zip(maps, result, strict=True):
        ducc0.sht.analysis_2d(map=one, alm=out, spin=0, lmax=rings - 1, geometry="MW")
    return result.reshape(*coefficients.shape[:-2], result.shape[-1])


class WaveletFrame:
    """Splits global fields into spherical wavelet levels, and adds the levels up again.

    Level `j` holds the spherical-harmonic degrees below `L = 2**j`, sampled on `L` rings of
    `2L - 1` centers. A round trip is exact up to degree `2**(levels - 1)`. It damps higher degrees
    smoothly, and removes those from `2**levels` on. Arrays are NumPy's, in float64.

    Args:
        levels: The number of levels, from 1 to 9.

    Attributes:
        levels: The number of levels, which is also the finest level.

    Raises:
        ConfigError: If `levels` is not a whole number from 1 to 9.
    """

    def __init__(self, levels: int) -> None:
        if not isinstance(levels, int | np.integer) or not 1 <= levels <= MAX_LEVEL:
            raise ConfigError(f"a frame has 1 to {MAX_LEVEL} levels, not {levels!r}")
        self.levels = int(levels)

    def __repr__(self) -> str:
        return f"WaveletFrame({self.levels})"

    def centers(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Where a level's coefficients lie.

        Args:
            level: A wavelet level, from 1 to `levels`.

        Returns:
            The latitudes of its rings, north to south, and the longitudes of its columns,
                eastward from 0. Both are in degrees.

        Raises:
            ConfigError: If the frame has no such level.
        """
        return center_axes(self._checked(level))

    def window(self, level: int) -> np.ndarray:
        """The band-pass filter that analysis and synthesis each apply to a level.

        Args:
            level: A wavelet level, from 1 to `levels`.

        Returns:
            A read-only array of the gain at each spherical-harmonic degree below `2**level`.

        Raises:
            ConfigError: If the frame has no such level.
        """
        return window(self._checked(level))

    def analyze(self, field: ArrayLike, lat: ArrayLike, lon: ArrayLike) -> list[np.ndarray]:
        """Split a global field (..., lat, lon) into wavelet coefficients.

        Args:
            field: The values, with none missing.
            lat: The grid's latitudes in degrees, in any order.
            lon: Its longitudes in degrees, from any origin.

        Returns:
            One array (..., ring, column) for each level, coarsest first.

        Raises:
            InputError: If the grid is regional or too coarse, or a value is missing.
        """
        values, lat, lon = np.asarray(field), np.asarray(lat), np.asarray(lon)
        if values.shape[-2:] != (lat.size, lon.size):
            raise InputError(
                f"the field has shape {values.shape}, but its last axes must be (lat, lon): "
                f"({lat.size}, {lon.size})"
            )
        if np.ma.is_masked(field) or not np.isfinite(values).all():
            raise InputError("the field has a missing or infinite value; fill it first")
        try:
            grid = Grid.recognise(lat, lon)
        except ValueError as error:
            raise InputError(str(error)) from None
        if grid.band_limit < 2**self.levels:
            raise InputError(
                f"the grid resolves degrees below {grid.band_limit}, too coarse for level "
                f"{self.levels}; use at most {grid.band_limit.bit_length() - 1} levels"
            )
        spectrum = harmonics.analyze(values, grid, 2**self.levels)
        return [sample_level(spectrum, j, *center_axes(j)) for j in range(1, self.levels + 1)]

    def synthesize(
        self, coefficients: Sequence[ArrayLike], lat: ArrayLike, lon: ArrayLike
    ) -> np.ndarray:
        """Add the levels up to a field, on any grid.

        Args:
            coefficients: One array (..., ring, column) for each level, as `analyze` gives them.
            lat: The latitudes to evaluate at, in degrees.
            lon: The longitudes to evaluate at, in degrees.

        Returns:
            The field (..., lat, lon).

        Raises:
            InputError: If a shape is wrong, or a coefficient is missing.
        """
        arrays = [np.asarray(level) for level in coefficients]
        shapes = [(2**j, 2 ** (j + 1) - 1) for j in range(1, self.levels + 1)]
        if [array.shape[-2:] for array in arrays] != shapes:
            raise InputError(f"expected {self.levels} arrays whose last axes are {shapes}")
        if not all(np.isfinite(array).all() for array in arrays):
            raise InputError("a wavelet coefficient is missing or infinite")
        if max(np.ndim(lat), np.ndim(lon)) > 1:
            raise InputError("lat and lon are the axes of a grid, so give each as a plain list")
        parts = [
            harmonics.resize(
                level_harmonics(array) * window(j)[harmonics.degrees(2**j)], 2**self.levels
            )
            for j, array in enumerate(arrays, 1)
        ]
        total = sum(parts[1:], parts[0])
        return harmonics.synthesize(total, np.ravel(lat), np.ravel(lon))

    def _checked(self, level: int) -> int:
        if not 1 <= level <= self.levels:
            raise ConfigError(f"this frame has levels 1 to {self.levels}, not {level}")
        return level
