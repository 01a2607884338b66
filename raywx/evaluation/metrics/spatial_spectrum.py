"""Variance by spherical-harmonic degree, from fields on the output grid."""

import ducc0
import numpy as np
from scipy.signal.windows import hann

from raywx.evaluation.grid import OutputGrid, spacing

SNAPSHOTS = 96
_MIN_POINTS = 4


def degrees(grid: OutputGrid, level: int) -> np.ndarray:
    """The degrees that the wavelet level, the grid spacing and the size of the region allow."""
    if min(len(grid.lat), len(grid.lon)) < _MIN_POINTS:
        return np.arange(0)
    highest = min(2**level - 1, int(180 / max(spacing(grid.lat), spacing(grid.lon)) + 1e-6) - 1)
    # A region cannot measure a wave of more than twice its width.
    lowest = 1 if grid.is_global else int(np.ceil(180 / (grid.lat[-1] - grid.lat[0])))
    return np.arange(lowest, highest + 1)


def variance_by_degree(values: np.ndarray, grid: OutputGrid, highest: int) -> np.ndarray:
    """(degree,) from 0: the share of each in the variance of (time, lat, lon) about its mean.

    It is exact on a global grid with both poles. Elsewhere it is the spectrum of the tapered
    field over the taper's mean square, which blurs it across nearby degrees.
    """
    times = np.unique(np.linspace(0, len(values) - 1, SNAPSHOTS).astype(int))
    anomalies = values[times] - values.mean(0, dtype=float)
    orders = np.concatenate([np.full(highest + 1 - m, m) for m in range(highest + 1)])
    degree = np.concatenate([np.arange(m, highest + 1) for m in range(highest + 1)])
    if grid.is_global and np.isclose(grid.lat[-1] - grid.lat[0], 180):
        analyse = ducc0.sht.analysis_2d
        coefficients = (
            analyse(map=field[None, ::-1], spin=0, lmax=highest, geometry="CC")[0]
            for field in anomalies
        )
    else:
        taper = _taper(grid)
        areas = grid.cell_areas()[:, None]
        weights = taper * areas / np.sqrt((taper**2 * areas).sum() / (4 * np.pi))
        waves = np.exp(-1j * np.outer(np.radians(grid.lon), np.arange(highest + 1)))
        theta = np.radians(90 - grid.lat)
        coefficients = (
            ducc0.sht.leg2alm(leg=((field * weights) @ waves)[None], lmax=highest, theta=theta)[0]
            for field in anomalies
        )
    power = sum(np.abs(alm) ** 2 for alm in coefficients) * np.where(orders > 0, 2, 1)
    return np.bincount(degree, power) / (4 * np.pi * len(times))


def _taper(grid: OutputGrid) -> np.ndarray:
    """(lat, lon): falls to zero at each edge that is not a pole or a closed circle."""
    north_south, west_east = (hann(len(axis) + 2)[1:-1] for axis in (grid.lat, grid.lon))
    if grid.wraps:
        west_east[:] = 1
        middle, polar = len(grid.lat) // 2, 90 - 1.01 * spacing(grid.lat)
        if grid.lat[0] < -polar:
            north_south[:middle] = 1
        if grid.lat[-1] > polar:
            north_south[middle:] = 1
    return np.outer(north_south, west_east)
