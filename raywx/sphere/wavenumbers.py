"""Fewer zonal wavenumbers for a filter between two regions.

A filter's kernel is a Fourier series in the difference of two longitudes. Between regions, those
differences span only part of the circle, and there a few of the waves can stand in for all.
"""

import numpy as np
import scipy.linalg

# The relative RMS error that is allowed in a kernel. Rounding in float32 leaves about 1e-6.
_TOLERANCE = 1e-5


def fewer_wavenumbers(
    orders: np.ndarray, kernels: list[np.ndarray], odd: list[bool], widest: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Choose some of the wavenumbers, and refit the kernels to those.

    Args:
        orders: The wavenumbers.
        kernels: The coefficients (wavenumber, ...) of each kernel's series.
        odd: Whether each is a series of sines. Otherwise it is one of cosines.
        widest: The largest difference in longitude at which they are used, in degrees.

    Returns:
        The chosen wavenumbers, and the kernels' coefficients for those.
    """
    if widest >= 150 or len(orders) < 8:
        return orders, kernels
    angles = np.radians(np.linspace(0, widest, 2 * len(orders)))[:, None] * orders
    waves = [np.sin(angles) if sines else np.cos(angles) for sines in odd]
    sizes = [np.linalg.norm(k.reshape(len(k), -1).astype(np.float64), axis=1) for k in kernels]
    weighted = [wave * size for wave, size in zip(waves, sizes, strict=True)]
    weighted = [w / (np.linalg.norm(w) + 1e-300) for w in weighted]
    # Pivoting ranks the waves by what each adds to those before it.
    ranking = scipy.linalg.qr(weighted[0], mode="r", pivoting=True)[1]
    chosen = np.sort(ranking[: _needed(weighted, ranking)])
    refitted = []
    for kernel, wave, size in zip(kernels, waves, sizes, strict=True):
        # The cut-off keeps the coefficients small, so that rounding is not magnified.
        mixing = np.linalg.lstsq(wave[:, chosen], wave * size, rcond=_TOLERANCE / 100)[0]
        mixing = np.divide(mixing, size, out=np.zeros_like(mixing), where=size > 0)
        refitted.append(np.tensordot(mixing, kernel, 1).astype(np.float32))
    return orders[chosen], refitted


def _needed(weighted: list[np.ndarray], ranking: np.ndarray) -> int:
    """How many columns, in the order of `ranking`, span each matrix to within the tolerance."""
    count = 1
    for matrix in weighted:
        ranked = matrix[:, ranking]
        used = np.flatnonzero(ranked.any(0))  # the sine of wavenumber 0 spans nothing
        if len(used):
            rows = (scipy.linalg.qr(ranked[:, used], mode="r")[0] ** 2).sum(1)
            left = np.cumsum(rows[::-1])[::-1]
            count = max(count, int(used[np.count_nonzero(left > _TOLERANCE**2) - 1]) + 1)
    return count
