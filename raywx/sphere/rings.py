"""Synthesis as matrix products, on a patch's rings alone.

An isotropic filter commutes with rotation about the axis. It is therefore a Fourier transform
along each ring, one small matrix from rings to latitudes for each zonal wavenumber, and a Fourier
sum along each latitude. For a region and many times, that costs far less than global transforms.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, Literal

import ducc0
import numpy as np
import scipy.sparse

from raywx.sphere import harmonics
from raywx.sphere.frame import center_axes, window
from raywx.sphere.grids import Grid
from raywx.sphere.regions import Layout, Patch, ring_spacing

_WORKING_VALUES = 2**22
_MOST_KEPT = 2**19  # harmonics of one level's impulses, which are 8 MB
_REACH = 24  # ring spacings, past which a wavelet is below a thousandth of its peak
Axes = tuple[np.ndarray, np.ndarray]  # latitudes and longitudes


class GridFilter:
    """An isotropic filter from one latitude-longitude grid to another.

    Args:
        kernel: (wavenumber, latitude of the result, latitude of the source).
        stride: The step between the zonal wavenumbers, which start at 0.
        source: The source's longitudes.
        lon: The result's longitudes.
        derivative: "east" if the kernel is that of an eastward slope.
    """

    def __init__(
        self,
        kernel: np.ndarray,
        stride: int,
        source: np.ndarray,
        lon: np.ndarray,
        derivative: str | None,
    ) -> None:
        self.kernel, self.orders = kernel, stride * np.arange(len(kernel))
        m = self.orders[:, None]
        angle = m * np.radians(source)
        forward = np.stack([np.cos(angle), -np.sin(angle)], 1)
        self._forward = forward.reshape(2 * len(m), -1).astype(np.float32)
        angle = m * np.radians(lon) + (np.pi / 2 if derivative == "east" else 0)
        back = np.where(m > 0, 2, 1)[:, None] * np.stack([np.cos(angle), -np.sin(angle)], 1)
        self._back = np.ascontiguousarray(back.reshape(2 * len(m), -1).T, np.float32)

    @staticmethod
    def between(
        gain: np.ndarray, source: Axes, target: Axes, derivative: str | None
    ) -> "GridFilter":
        """The filter by `gain` (degree,) of values that are already weighted by their areas."""
        kernel, stride = _local_kernel(gain, source, target, derivative)
        return GridFilter(kernel, stride, source[1], target[1], derivative)

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """(center, ...) to (point, ...), the points numbered latitude by latitude."""
        values = coefficients.reshape(self.kernel.shape[2], self._forward.shape[1], -1)
        result = _filtered(values, self._forward, self.kernel, self._back)
        return result.reshape(-1, *coefficients.shape[1:])

    def transposed(self, fields: np.ndarray) -> np.ndarray:
        """The transposed filter, from (lat, lon, time) to (center, time)."""
        result = _filtered(fields, self._back.T, self.kernel.swapaxes(1, 2), self._forward.T)
        return result.reshape(-1, fields.shape[-1])


class RingFilter(GridFilter):
    """Filters a patch's coefficients by `gain` (degree,) and samples the result on a grid.

    Centers outside the patch count as zero. With `derivative`, the result is the filtered field's
    slope to the south or the east, on the unit sphere.
    """

    def __init__(
        self,
        patch: Patch,
        gain: np.ndarray,
        lat: np.ndarray,
        lon: np.ndarray,
        derivative: Literal["south", "east"] | None = None,
    ) -> None:
        if patch.regional and not patch.wraps:
            source, limit = (patch.lat, patch.lon), 2**patch.level
            kernel, stride = _local_kernel(gain[:limit], source, (lat, lon), derivative)
            # Away from the poles, a plain sum over the centers is the integral.
            kernel *= np.cos(np.radians(patch.lat)) * np.radians(ring_spacing(patch.level)) ** 2
        else:
            kernel, stride = _exact_kernel(patch, gain, lat, derivative), 1
        super().__init__(kernel, stride, patch.lon, lon, derivative)


def _filtered(
    values: np.ndarray, forward: np.ndarray, kernel: np.ndarray, back: np.ndarray
) -> np.ndarray:
    """(ring, column, series) to (lat, lon, series), through the zonal wavenumbers."""
    orders, lats, rings = kernel.shape
    result = np.empty((lats, len(back), values.shape[-1]), np.float32)
    batch = max(16, _WORKING_VALUES // (2 * orders * max(lats, rings)))
    for start in range(0, values.shape[-1], batch):
        waves = forward @ values[..., start : start + batch]
        waves = waves.reshape(rings, orders, -1)
        moved = np.empty((lats, orders, waves.shape[-1]), np.float32)
        np.matmul(kernel, waves.swapaxes(0, 1), out=moved.swapaxes(0, 1))
        result[..., start : start + batch] = back @ moved.reshape(lats, 2 * orders, -1)
    return result


def _on_rings(
    alm: np.ndarray, lat: np.ndarray, derivative: str | None, **layout: Any
) -> np.ndarray:
    """One column (wavenumber, lat) of a kernel, from the harmonics of a filtered impulse."""
    mode = {"spin": 1, "mode": "DERIV1"} if derivative else {}
    response = ducc0.sht.alm2leg(alm=alm, theta=np.radians(90 - lat), **layout, **mode)
    return (response[1].imag if derivative == "east" else response[0].real).T


def _impulses(level: int, rings: range) -> Iterable[np.ndarray]:
    return harmonics.ring_impulses(Grid.recognise(*center_axes(level)), 2**level, rings)


@lru_cache(maxsize=8)
def _kept_impulses(level: int, rings: range) -> Iterable[np.ndarray]:
    """A coarse level has a filter for each finer level's guides, and all start from these."""
    return tuple(_impulses(level, rings))


def _exact_kernel(
    patch: Patch, gain: np.ndarray, lat: np.ndarray, derivative: str | None
) -> np.ndarray:
    limit = 2**patch.level
    kernel = np.empty((limit, len(lat), len(patch.rings)), np.float32)
    gains = gain[harmonics.degrees(limit)] / len(center_axes(patch.level)[1])
    impulses = _kept_impulses if len(patch.rings) * len(gains) <= _MOST_KEPT else _impulses
    for i, impulse in enumerate(impulses(patch.level, patch.rings)):
        # An impulse at longitude 0 holds every wavenumber, so it gives a column of each matrix.
        alm = impulse[None] * gains
        kernel[..., i] = _on_rings(alm, lat, derivative, lmax=limit - 1)
    return kernel


def _local_kernel(
    gain: np.ndarray, source: Axes, target: Axes, derivative: str | None
) -> tuple[np.ndarray, int]:
    """The kernel from the addition theorem, and the stride of its wavenumbers.

    Keeping every n-th wavenumber repeats the source n times around the globe. The copies are put
    beyond the filter's reach, and the cost then follows the grids' size and not the globe's.
    """
    limit, lon = len(gain), np.concatenate([source[1], target[1]])
    span = np.ptp((lon - source[1].mean() + 180) % 360)
    poleward = max(np.abs(source[0]).max(), np.abs(target[0]).max())
    reach = _REACH * 180 / limit / np.cos(np.radians(poleward))
    stride = max(int(360 / (span + reach)), 1)
    orders = np.arange(0, limit, stride, dtype=np.uint64)
    starts = limit * np.arange(len(orders), dtype=np.uint64)
    layout = {"lmax": limit - 1, "mval": orders, "mstart": starts}
    kernel = np.empty((len(orders), len(target[0]), len(source[0])), np.float32)
    for i, theta in enumerate(np.radians(90 - source[0])):
        alm = np.zeros((1, len(orders) * limit), np.complex128)
        impulse = np.full((1, 1, len(orders)), stride, np.complex128)
        ducc0.sht.leg2alm(leg=impulse, alm=alm, theta=np.array([theta]), **layout)
        kernel[..., i] = _on_rings(
            alm * np.tile(gain, len(orders)), target[0], derivative, **layout
        )
    return kernel, stride


class Synthesis:
    """Turns a layout's coefficients into fields on one grid, in NumPy.

    Generation uses `models.synthesis.DeviceSynthesis`, which takes its kernels from here.

    Attributes:
        winds: The positions of vorticity and divergence on the variable axis. With it, the
            eastward and northward wind follow the variables in every result.
        interpolation: Takes the grid of `lat` and `lon` to the result's points, if they differ.
    """

    def __init__(
        self, layout: Layout, lat: np.ndarray, lon: np.ndarray, winds: tuple[int, int] | None = None
    ) -> None:
        self.layout, self.lat, self.lon, self.winds = layout, lat, lon, winds
        self.interpolation: scipy.sparse.csr_array | None = None
        self._scalars: dict[int, RingFilter] = {}
        self._slopes: dict[int, list[RingFilter]] = {}

    def level(self, level: int, coefficients: np.ndarray) -> np.ndarray:
        """One level's fields (point, variable, time), from its own (center, variable, time)."""
        return self._at_points(self._on_axes(level, coefficients))

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """The sum (point, variable, time) of the levels in (center, variable, time)."""
        total = self._on_axes(1, coefficients[self.layout.span(1)])
        for level in range(2, self.layout.level[len(coefficients) - 1] + 1):
            total += self._on_axes(level, coefficients[self.layout.span(level)])
        return self._at_points(total)

    def scalar(self, level: int) -> RingFilter:
        """The filter that gives a level's part of a variable."""
        if level not in self._scalars:
            patch = self.layout.patches[level]
            self._scalars[level] = RingFilter(patch, window(level), self.lat, self.lon)
        return self._scalars[level]

    def slopes(self, level: int) -> list[RingFilter]:
        """The filters for the slopes of a level's potential, to the south and to the east."""
        if level not in self._slopes:
            patch, degree = self.layout.patches[level], np.arange(2**level)
            # The stream function or the velocity potential, over the Earth's radius.
            gain = -harmonics.EARTH_RADIUS * window(level) / np.maximum(degree * (degree + 1), 1)
            self._slopes[level] = [
                RingFilter(patch, gain, self.lat, self.lon, "south"),
                RingFilter(patch, gain, self.lat, self.lon, "east"),
            ]
        return self._slopes[level]

    def _at_points(self, fields: np.ndarray) -> np.ndarray:
        if self.interpolation is None:
            return fields
        return (self.interpolation @ fields.reshape(len(fields), -1)).reshape(-1, *fields.shape[1:])

    def _on_axes(self, level: int, coefficients: np.ndarray) -> np.ndarray:
        fields = self.scalar(level)(coefficients)
        if self.winds is None:
            return fields
        south, east = (slope(coefficients[:, self.winds]) for slope in self.slopes(level))
        winds = np.stack([south[:, 0] + east[:, 1], east[:, 0] - south[:, 1]], axis=1)
        return np.concatenate([fields, winds], axis=1)
