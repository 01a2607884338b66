"""The wavelet transform of global fields, on any device.

It gives what `sphere.harmonics` and `Layout.sample` give, as matrix products for each zonal
wavenumber. They are in float64, because Step 1 amplifies the weakest scales up to 30 times.
"""

import numpy as np
import torch
from torch import Tensor

from raywx.models.operations import upload
from raywx.sphere import harmonics
from raywx.sphere.frame import window
from raywx.sphere.grids import Grid
from raywx.sphere.legendre import ring_spectra
from raywx.sphere.regions import Layout


class DeviceAnalysis:
    """Takes fields to projections, those to harmonics, and those to wavelet coefficients.

    Projections (order, node, part, time) and harmonics (order, degree, part, time) have a real and
    an imaginary part. `harmonics.project` explains the first.

    Args:
        layout: The levels to compute, all over the whole globe.
        band_limit: The degrees that the fields resolve, up to those of the last level.
        device: Where to compute.
    """

    def __init__(self, layout: Layout, band_limit: int, device: torch.device) -> None:
        self._limit, self._device = band_limit, device
        self._projections: dict[tuple[Grid, bool], list[Tensor]] = {}
        # A node's impulse holds every order, so it gives one column of each order's matrix.
        impulses = np.eye(band_limit, dtype=complex)[..., None].repeat(band_limit, -1)
        self._scalar = self._by_order(harmonics.from_projection(impulses).real.T)
        vorticity, divergence = harmonics.winds_from_projections(impulses, 0 * impulses)
        self._wind = self._by_order(vorticity.real.T), self._by_order(divergence.imag.T)

        self._levels, degree = [], harmonics.degrees(band_limit)
        for level, patch in layout.patches.items():
            limit = min(2**level, band_limit)
            # Likewise, all orders of one degree give a column of each order's matrix.
            gains = np.pad(window(level), (0, band_limit))[:limit, None]
            columns = (gains * (degree[degree < limit] == np.arange(limit)[:, None])).astype(
                complex
            )
            rings = ring_spectra(columns[:, None], limit, np.radians(90 - patch.lat))
            matrices = rings[:, 0].real.T.copy(), harmonics.waves(limit, np.radians(patch.lon))
            self._levels.append([upload(matrix, device) for matrix in matrices])

    def _by_order(self, columns: np.ndarray) -> Tensor:
        """From (coefficient, node) to (order, degree, node)."""
        matrices = np.zeros((self._limit,) * 3)
        matrices[np.triu_indices(self._limit)] = columns
        return upload(matrices, self._device)

    def project(self, fields: np.ndarray, grid: Grid, wind: bool) -> Tensor:
        """Project fields (time, lat, lon). `wind` marks a component of a vector."""
        if (grid, wind) not in self._projections:
            matrices = harmonics.projection_matrices(grid, self._limit, wind)
            self._projections[grid, wind] = [upload(matrix, self._device) for matrix in matrices]
        zonal, meridional = self._projections[grid, wind]
        waves = zonal @ upload(fields, self._device).transpose(0, 1).double().mT
        return _each_order(meridional, waves.unflatten(1, (-1, 2)).transpose(0, 1))

    def scalar(self, projected: Tensor) -> Tensor:
        """The harmonics of a projected field."""
        return _each_order(self._scalar, projected)

    def winds(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The harmonics of vorticity and divergence, from the projected winds."""
        along, across = self._wind
        return (
            _each_order(along, u) + _times_i(_each_order(across, v)),
            _times_i(_each_order(across, u)) - _each_order(along, v),
        )

    def coefficients(self, spectra: list[Tensor]) -> Tensor:
        """The levels' coefficients (center, variable, time), from each variable's harmonics."""
        joined, levels = torch.cat(spectra, -1), []
        for rings, waves in self._levels:
            spectrum = _each_order(rings, joined[: len(rings), : len(rings)])
            levels.append((waves.T @ spectrum.transpose(0, 1).flatten(1, 2)).flatten(0, 1).float())
        return torch.cat(levels).unflatten(1, (len(spectra), -1))


def _each_order(matrices: Tensor, values: Tensor) -> Tensor:
    """Apply (order, row, column) to (order, column, part, time)."""
    return (matrices @ values.flatten(2)).unflatten(2, (2, -1))


def _times_i(values: Tensor) -> Tensor:
    return torch.stack([-values[:, :, 1], values[:, :, 0]], 2)
