"""Wavelet coefficients of fields that cover only part of the globe.

    field on the globe = background + fade * smooth continuation of (field - background)

The background stands for the scales that are larger than the data. For most variables it is the
mean over the data, which goes to level 1. The rest is zero far from the data, so its coefficients
are sums over the working grid alone.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander

from raywx.sphere.domain import Domain
from raywx.sphere.frame import window
from raywx.sphere.harmonics import EARTH_RADIUS
from raywx.sphere.regions import Layout
from raywx.sphere.resampling import filled
from raywx.sphere.rings import GridFilter

ROTATIONAL = ("vorticity", "divergence")
# The zonal-mean flow that is expected: its degrees, the degree past which its energy falls off,
# and the weight of the waves that a box cannot tell from it. Chosen on a year of SPEEDY's winds.
_JET_DEGREES, _JET_KNEE, _WAVE_NOISE = 32, 6.0, 0.3


class BoxAnalysis:
    """Turns fields on a domain's used nodes into coefficients on a layout."""

    def __init__(self, domain: Domain, layout: Layout) -> None:
        self._domain, self._layout, grid = domain, layout, domain.grid
        self._areas = _ring_areas(grid.lat)[:, None] * np.radians(grid.lon[1] - grid.lon[0])
        self._fades = {
            name: np.cos(
                np.minimum(domain.distance(*grid.positions, name) / domain.fade, 1) * np.pi / 2
            )
            ** 2
            for name in domain.masks
        }
        self._backgrounds = {name: self._background(name) for name in domain.masks}
        self._filters: dict[str | None, list[GridFilter]] = {}

    def scalar(self, variable: str, values: np.ndarray) -> np.ndarray:
        """A variable's coefficients (center, time), from its (used node, time)."""
        fields = self._on_grid(values)
        fit, on_rows, on_centers = self._backgrounds[variable]
        sums = fields.sum(1, np.float64, where=self._domain.masks[variable][..., None])
        amplitudes = fit @ sums
        fields -= (on_rows @ amplitudes)[:, None]
        return self._sums(self._extended(variable, fields), None) + on_centers @ amplitudes

    def winds(self, variable: str, u: np.ndarray, v: np.ndarray) -> dict[str, np.ndarray]:
        """The coefficients of vorticity and divergence, from winds on `variable`'s mask.

        The winds are extended, and not their derivatives, so synthesis gives the same winds back.
        """
        both = self._extended(variable, self._on_grid(np.concatenate([u, v], axis=1)))
        (u_south, v_south), (u_east, v_east) = (
            np.split(self._sums(both, slope) / EARTH_RADIUS, 2, axis=1)
            for slope in ("south", "east")
        )
        return {"vorticity": -u_south - v_east, "divergence": v_south - u_east}

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        fields = np.zeros((*self._domain.grid.shape, values.shape[1]), np.float32)
        fields[self._domain.used] = values
        return fields

    def _extended(self, variable: str, fields: np.ndarray) -> np.ndarray:
        """Fields (row, column, time) continued past their mask, times each node's area."""
        whole = filled(fields, self._domain.masks[variable][..., None], self._domain.grid.wraps)
        return whole * (self._fades[variable] * self._areas).astype(np.float32)[..., None]

    def _sums(self, weighted: np.ndarray, slope: str | None) -> np.ndarray:
        """Sum weighted fields against each center's wavelet, or against its slope."""
        if slope not in self._filters:
            grid = self._domain.grid
            self._filters[slope] = [
                GridFilter.between(window(level), (p.lat, p.lon), (grid.lat, grid.lon), slope)
                for level, p in self._layout.patches.items()
            ]
        return np.concatenate([one.transposed(weighted) for one in self._filters[slope]])

    def _background(self, variable: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Matrices from row sums to Legendre amplitudes, and from those to rows and to centers.

        Vorticity and divergence have no global mean, and their values far away drive much of the
        wind. Their background is the likeliest zonal-mean flow, given the mean of each row.
        """
        grid, layout = self._domain.grid, self._layout
        counts = self._domain.masks[variable].sum(1)
        top = min(_JET_DEGREES, 2 ** (layout.coarse_level - 1)) if variable in ROTATIONAL else 0
        on_rows = legvander(np.sin(np.radians(grid.lat)), top)
        shares = self._areas[:, 0] / (self._areas[:, 0] @ counts)
        if top:
            degree = np.arange(top + 1)
            prior = degree * (degree + 1) * (2 * degree + 1) / (1 + (degree / _JET_KNEE) ** 4)
            seen = self._areas[:, 0] @ counts / (4 * np.pi)
            noise = _WAVE_NOISE * (prior / (2 * degree + 1)).sum() / (top * 100 * seen)
            weighted = prior[:, None] * on_rows.T * shares
            fit = np.linalg.solve(weighted * counts @ on_rows + noise * np.eye(top + 1), weighted)
        else:
            fit = shares[None]
        gains = np.zeros((layout.fine_level + 1, top + 1))
        for level in layout.patches:
            gains[level, : 2**level] = window(level)[: top + 1]
        return fit, on_rows, legvander(np.sin(np.radians(layout.lat)), top) * gains[layout.level]


def _ring_areas(lat: np.ndarray) -> np.ndarray:
    """Fejér's weights for some of the evenly spaced rows that fill the globe."""
    count = round(180 / (lat[1] - lat[0]))
    k = np.arange(1, count // 2 + 1)
    waves = np.cos(2 * np.outer(np.radians(90 - lat), k)) / (4 * k**2 - 1)
    return 2 / count * (1 - 2 * waves.sum(1))


@lru_cache(maxsize=4)
def box_analysis(domain: Domain, layout: Layout) -> BoxAnalysis:
    """The analysis, which a worker reuses between its tasks."""
    return BoxAnalysis(domain, layout)
