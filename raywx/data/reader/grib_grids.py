"""Put the values of one decoded GRIB field on a rectilinear grid."""

from typing import Any

import numpy as np

from raywx.sphere.grids import gaussian_latitudes
from raywx.sphere.harmonics import synthesize

# A few bytes can claim a grid of any size. A global grid of 0.05 degrees has 26 million points.
_MOST_POINTS = 2**26


def grid_of(message: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The latitudes and longitudes on which `field_values` gives values, if there are any.

    Raises ValueError for grids that are damaged, on some of which ecCodes would crash.
    """
    kind = message.get("gridType")
    if kind in ("regular_ll", "regular_gg") and not message.get("alternativeRowScanning", 0):
        shape = message.get("Nj"), message.get("Ni")
        _check_size(*shape, shape[0] * shape[1] == message.get("numberOfDataPoints"))
        lat, lon = (_rows(message, key, *shape) for key in ("latitudes", "longitudes"))
        return lat[:, 0].copy(), lon[0].copy()
    if kind == "sh" and message.get("J") == message.get("K") == message.get("M"):
        rings = message.get("J") + 1
        _check_size(rings, 2 * rings, _has_valid_subset(message))
        _check_size(rings, 2 * rings, message.get_size("values") == rings * (rings + 1))
        return gaussian_latitudes(rings), np.arange(2 * rings) * 180 / rings
    if kind == "reduced_gg":
        counts = message.get_array("pl")
        _check_size(len(counts), int(counts.max()), 1 not in counts)
        whole = counts.sum() == message.get("numberOfDataPoints")
        if whole and counts.all() and len(counts) == 2 * message.get("N"):
            lat = gaussian_latitudes(len(counts)) * (-1 if message.get("jScansPositively") else 1)
            origin = message.get("longitudeOfFirstGridPointInDegrees")
            return lat, origin + np.arange(counts.max()) * 360 / counts.max()
    return None


def _rows(message: Any, key: str, rings: int, columns: int) -> np.ndarray:
    order: Any = "F" if message.get("jPointsAreConsecutive", 0) else "C"
    return message.get_array(key).reshape(rings, columns, order=order)


def field_values(message: Any, rings: int, columns: int) -> np.ndarray:
    """A message's values as (lat, lon)."""
    kind = message.get("gridType")
    _check_size(rings, columns, kind != "sh" or _has_valid_subset(message))
    _check_size(rings, columns, message.get_size("values") <= 2 * rings * columns)
    if message.get("numberOfMissing", 0):
        if kind in ("sh", "reduced_gg") or not message.get("bitmapPresent", 0):
            return np.full((rings, columns), np.nan)
        values, present = (_rows(message, key, rings, columns) for key in ("values", "bitmap"))
        return np.where(present, values, np.nan)
    if kind == "sh":
        # ECMWF's harmonics have a mean square of 1 and no Condon-Shortley sign.
        signs = (-1.0) ** np.triu_indices(rings)[0]
        harmonics = message.get_array("values").view(np.complex128) * signs * np.sqrt(4 * np.pi)
        return synthesize(harmonics, gaussian_latitudes(rings), np.arange(columns) * 360 / columns)
    if kind != "reduced_gg":
        return _rows(message, "values", rings, columns)
    field = np.empty((rings, columns))
    ends = np.cumsum(message.get_array("pl"))[:-1]
    for ring, values in zip(field, np.split(message.get_array("values"), ends), strict=True):
        spectrum = np.fft.rfft(values, norm="forward")
        if len(values) % 2 == 0 and len(values) < columns:
            # The Nyquist term holds two frequencies, which are separate on the longer ring.
            spectrum[-1] /= 2
        ring[:] = np.fft.irfft(spectrum, columns, norm="forward")
    return field


def _has_valid_subset(message: Any) -> bool:
    """Whether the harmonics that are stored unpacked form a triangle within the whole."""
    limits = {message.get(key, 0) for key in ("JS", "KS", "MS")}
    return len(limits) == 1 and limits.pop() <= message.get("J")


def _check_size(rings: int, columns: int, consistent: bool) -> None:
    if not consistent:
        raise ValueError("a GRIB field's grid does not fit its number of values")
    if not 0 < rings * columns <= _MOST_POINTS:
        raise ValueError(f"a GRIB field claims a grid of {rings:,} x {columns:,} points")
