"""Wavelet coefficients of fields that cover only part of the globe.

    field on the globe = background + fade * smooth continuation of (field - background)

The background stands for the scales that are larger than the data. For most variables it is the
mean over the data, which goes to level 1. For vorticity and divergence it is their likeliest
continuation over the globe. The rest is zero far from the data, so its coefficients
are sums over the working grid alone.
"""

from functools import lru_cache

import numpy as np

from raywx.sphere.backgrounds import Background, kriged_background, mean_background
from raywx.sphere.domain import Domain
from raywx.sphere.frame import window
from raywx.sphere.harmonics import EARTH_RADIUS
from raywx.sphere.regions import Layout
from raywx.sphere.resampling import filled
from raywx.sphere.rings import GridFilter

ROTATIONAL = ("vorticity", "divergence")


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
        self._backgrounds: dict[str, Background] = {}
        self._filters: dict[str | None, list[GridFilter]] = {}

    def scalar(self, variable: str, values: np.ndarray) -> np.ndarray:
        """A variable's coefficients (center, time), from its (used node, time)."""
        fields = self._on_grid(values)
        if variable not in self._backgrounds:
            kind = kriged_background if variable in ROTATIONAL else mean_background
            self._backgrounds[variable] = kind(self._domain, variable, self._layout)
        background, mask = self._backgrounds[variable], self._domain.masks[variable]
        means = (background.blocks @ fields[mask]).astype(background.on_nodes.dtype)
        fields[mask] -= background.on_nodes @ means
        return self._sums(self._extended(variable, fields), None) + background.on_centers @ means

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
