"""Synthesis as matrix products, on a patch's rings alone.

An isotropic filter commutes with rotation about the axis. It is therefore a Fourier transform
along each ring, one small matrix from rings to latitudes for each zonal wavenumber, and a Fourier
sum along each latitude. For a region and many times, that costs far less than global transforms.
"""

from typing import Literal

import ducc0
import numpy as np

from raywx.sphere import harmonics
from raywx.sphere.frame import level_harmonics, window
from raywx.sphere.regions import Layout, Patch

_WORKING_VALUES = 2**22


class RingFilter:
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
        limit = 2**patch.level
        self._shape = patch.shape
        self._kernel = np.empty((limit, len(lat), len(patch.rings)), np.float32)
        gains, theta = gain[harmonics.degrees(limit)], np.radians(90 - lat)
        mode = {"spin": 1, "mode": "DERIV1"} if derivative else {}
        for i, ring in enumerate(patch.rings):
            # An impulse at longitude 0 holds every wavenumber, so it gives a column of each matrix.
            impulse = np.zeros((limit, 2 * limit - 1))
            impulse[ring, 0] = 1
            response = ducc0.sht.alm2leg(
                alm=level_harmonics(impulse)[None] * gains, lmax=limit - 1, theta=theta, **mode
            )
            self._kernel[..., i] = (
                response[1].imag if derivative == "east" else response[0].real
            ).T

        m = np.arange(limit)[:, None]
        angle = m * np.radians(patch.lon)
        forward = np.stack([np.cos(angle), -np.sin(angle)], 1)
        self._forward = forward.reshape(2 * limit, -1).astype(np.float32)
        angle = m * np.radians(lon) + (np.pi / 2 if derivative == "east" else 0)
        back = np.where(m > 0, 2, 1)[:, None] * np.stack([np.cos(angle), -np.sin(angle)], 1)
        self._back = np.ascontiguousarray(back.reshape(2 * limit, -1).T, np.float32)

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """(center, ...) to (point, ...), the points numbered latitude by latitude."""
        limit, lats, rings = self._kernel.shape
        values = coefficients.reshape(*self._shape, -1)
        result = np.empty((lats, len(self._back), values.shape[-1]), np.float32)
        batch = max(16, _WORKING_VALUES // (2 * limit * max(lats, rings)))
        for start in range(0, values.shape[-1], batch):
            waves = self._forward @ values[..., start : start + batch]
            waves = waves.reshape(rings, limit, -1)
            moved = np.empty((lats, limit, waves.shape[-1]), np.float32)
            np.matmul(self._kernel, waves.swapaxes(0, 1), out=moved.swapaxes(0, 1))
            result[..., start : start + batch] = self._back @ moved.reshape(lats, 2 * limit, -1)
        return result.reshape(-1, *coefficients.shape[1:])


class Synthesis:
    """Turns a layout's coefficients into fields on one grid.

    `winds` gives the positions of vorticity and divergence on the variable axis. With it, the
    eastward and northward wind follow the variables in every result.
    """

    def __init__(
        self, layout: Layout, lat: np.ndarray, lon: np.ndarray, winds: tuple[int, int] | None = None
    ) -> None:
        self.layout, self.lat, self.lon, self._winds = layout, lat, lon, winds
        self._filters: dict[int, list[RingFilter]] = {}

    def level(self, level: int, coefficients: np.ndarray) -> np.ndarray:
        """One level's fields (point, variable, time), from its own (center, variable, time)."""
        scalar, *slopes = self._filters_of(level)
        fields = scalar(coefficients)
        if self._winds is None:
            return fields
        south, east = (slope(coefficients[:, self._winds]) for slope in slopes)
        winds = np.stack([south[:, 0] + east[:, 1], east[:, 0] - south[:, 1]], axis=1)
        return np.concatenate([fields, winds], axis=1)

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """The sum (point, variable, time) of the levels in (center, variable, time)."""
        total = self.level(1, coefficients[self.layout.span(1)])
        for level in range(2, self.layout.level[len(coefficients) - 1] + 1):
            total += self.level(level, coefficients[self.layout.span(level)])
        return total

    def _filters_of(self, level: int) -> list[RingFilter]:
        if level not in self._filters:
            patch, gain = self.layout.patches[level], window(level)
            filters = [RingFilter(patch, gain, self.lat, self.lon)]
            if self._winds is not None:
                # The stream function and the velocity potential, over the Earth's radius.
                degree = np.arange(len(gain))
                potential = -harmonics.EARTH_RADIUS * gain / np.maximum(degree * (degree + 1), 1)
                filters.append(RingFilter(patch, potential, self.lat, self.lon, "south"))
                filters.append(RingFilter(patch, potential, self.lat, self.lon, "east"))
            self._filters[level] = filters
        return self._filters[level]
