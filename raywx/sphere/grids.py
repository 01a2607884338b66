"""Recognise a global latitude-longitude grid, and the degrees that it resolves."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from ducc0.misc import GL_thetas
from numpy.typing import ArrayLike

# Coordinates this close to a known layout, in grid spacings, are taken to be that layout, rounded.
# SPEEDY's approximate Gaussian latitudes are 0.015 off; two known layouts differ by about 0.25.
_ROUNDING = 0.06
# The widest hole that an uneven global grid may have, in units of its typical wide spacing.
_WIDEST_GAP = 2.5
# Evenly spaced rings, by the distance of the first and the last from their poles, in spacings.
_POLE_OFFSETS = [(0, 0), (0.5, 0.5), (0.5, 0), (0, 0.5), (0, 1), (1, 0), (1, 1)]


class RegionalGridError(ValueError):
    """The coordinates leave part of the globe uncovered."""


@dataclass(frozen=True)
class Grid:
    """A global rectilinear grid, in the order of the coordinates that it was recognised from.

    `colatitudes` and `longitudes` are in radians, with rounding undone. `columns` are the positions
    of the distinct longitudes, eastwards; `longitudes` belongs to those alone.
    """

    kind: str  # "gaussian", "regular" or "uneven", by its latitudes
    shape: tuple[int, int]
    band_limit: int
    colatitudes: tuple[float, ...]
    longitudes: tuple[float, ...]
    columns: tuple[int, ...]
    even_longitudes: bool
    # How many terms of a Fourier series in colatitude, and in longitude, the points determine.
    ring_terms: int
    orders: int

    @classmethod
    def recognise(cls, lat: ArrayLike, lon: ArrayLike) -> Self:
        """The grid of 1-D coordinates in degrees, in any order, from any origin.

        Raises ValueError, with the cause and the fix, unless they cover the globe.
        """
        lat, lon = np.asarray(lat, np.float64), np.asarray(lon, np.float64)
        if lat.ndim != 1 or lon.ndim != 1:
            raise ValueError(
                "the grid is curvilinear; regrid it to a global latitude-longitude grid"
            )
        if not (np.isfinite(lat).all() and np.isfinite(lon).all()):
            raise ValueError("the latitudes or longitudes have missing values; fill them in")
        if lat.size and np.abs(lat).max() > 90.001:
            raise ValueError(
                f"the latitudes reach {np.abs(lat).max():g}; give them in degrees from -90 to 90"
            )
        if len(np.unique(lat)) < len(lat):
            raise ValueError("a latitude occurs twice; keep one row for each")
        columns = distinct_columns(lon)
        if len(lat) < 2 or len(columns) < 3:
            raise RegionalGridError(
                f"the grid has only {len(lat)} x {len(columns)} points; give global fields"
            )
        rings, meridians = _rings(lat), _meridians(lon[columns])
        if rings is None or meridians is None:
            raise RegionalGridError(
                f"the grid is regional (latitudes {lat.min():g} to {lat.max():g}, longitudes "
                f"{lon.min():g} to {lon.max():g}); spherical wavelets need the whole globe, so "
                "give global fields and set `region` in the config"
            )
        kind, colatitudes, ring_terms, ring_limit = rings
        even, longitudes, orders = meridians
        return cls(
            kind=kind,
            shape=(len(lat), len(lon)),
            band_limit=min(ring_limit, orders),
            colatitudes=tuple(colatitudes.tolist()),
            longitudes=tuple(longitudes.tolist()),
            columns=tuple(columns.tolist()),
            even_longitudes=even,
            ring_terms=ring_terms,
            orders=orders,
        )


@lru_cache(maxsize=16)
def gaussian_latitudes(count: int) -> np.ndarray:
    """The latitudes of a Gaussian grid in degrees, north to south."""
    lat = 90 - np.degrees(GL_thetas(count))
    lat.flags.writeable = False
    return lat


def distinct_columns(lon: np.ndarray) -> np.ndarray:
    """The first position of each meridian, eastwards from longitude 0."""
    if len(lon) < 2:
        return np.arange(len(lon))
    # In a box of two or three columns, the step across the seam would be the median.
    steps = np.diff(np.sort(lon))
    same = _ROUNDING * min(np.median(np.minimum(steps, np.abs(360 - steps))), 360 / len(lon))
    turned = (lon + same) % 360
    order = np.argsort(turned, kind="stable")
    starts = np.flatnonzero(np.diff(turned[order], prepend=-np.inf) > same)
    columns = np.minimum.reduceat(order, starts)
    wraps = len(columns) > 1 and turned[columns[0]] + 360 - turned[columns[-1]] <= same
    return columns[:-1] if wraps else columns


def _rings(lat: np.ndarray) -> tuple[str, np.ndarray, int, int] | None:
    """The kind, colatitudes, Fourier terms and band limit of latitudes; None if regional."""
    count = len(lat)
    given = np.radians(90 - np.clip(lat, -90, 90))
    rank = np.argsort(np.argsort(given))
    layouts = [("gaussian", GL_thetas(count), count)]
    for north, south in _POLE_OFFSETS:
        even = (np.arange(count) + north) * np.pi / (count - 1 + north + south)
        layouts.append(("regular", np.minimum(even, np.pi), count - (north == south == 0)))
    kind, exact, limit = min(layouts, key=lambda layout: np.abs(layout[1][rank] - given).max())
    if np.abs(exact[rank] - given).max() <= _ROUNDING * np.pi / count:
        return kind, exact[rank], count, limit

    ordered = np.sort(given)
    gaps = np.diff(ordered)
    widest = max(gaps.max(), 2 * ordered[0], 2 * (np.pi - ordered[-1]))
    if widest > _WIDEST_GAP * np.quantile(gaps, 0.9, method="lower"):
        return None
    # Samples at most half the shortest wavelength apart determine a Fourier series stably.
    terms = max(1, min(count - 1, int(np.pi / widest + 1e-6)))
    return "uneven", given, terms, terms


def _meridians(lon: np.ndarray) -> tuple[bool, np.ndarray, int] | None:
    """Whether eastward longitudes are even, their radians and their orders; None if regional."""
    count = len(lon)
    spacing = 360 / count
    rising = lon[0] % 360 + (lon - lon[0]) % 360
    offsets = rising - spacing * np.arange(count)
    origin, scatter = offsets.mean(), np.ptp(offsets)
    if scatter <= 2 * _ROUNDING * spacing:
        # Rounding also blurs the origin, which is nearly always on a cell's center or edge.
        usual = round(2 * origin / spacing) * spacing / 2
        origin = usual if abs(usual - origin) <= scatter else origin
        return True, np.radians(origin + spacing * np.arange(count)), (count + 1) // 2
    gaps = np.diff(rising, append=rising[0] + 360)
    if gaps.max() > _WIDEST_GAP * np.quantile(gaps, 0.9, method="lower"):
        return None
    return False, np.radians(rising), max(1, min((count + 1) // 2, int(180 / gaps.max() + 1e-6)))
