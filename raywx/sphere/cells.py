"""The cells of any structured grid: a latitude-longitude box, or a rotated or projected grid."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from raywx.sphere.grids import distinct_columns
from raywx.sphere.records import Array, Record
from raywx.sphere.regions import Region

# A step between cells that is this many times the usual one is a hole in the grid.
_WIDEST_STEP = 4.0
Attributes = dict[str, Any]


def unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Points (..., 3) on the unit sphere, from degrees."""
    phi, lam = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], -1)


def arc(chord: np.ndarray) -> np.ndarray:
    """Degrees along the sphere, from a straight distance between unit vectors."""
    return np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1)))


def eastward(lon: np.ndarray) -> np.ndarray:
    """The positions of the distinct longitudes, going east from the widest gap between them."""
    columns = distinct_columns(lon)
    gaps = (np.roll(lon[columns], -1) - lon[columns]) % 360
    if len(columns) > 2 and gaps.max() < 1.5 * np.median(gaps):
        return np.roll(columns, -int(lon[columns].argmin()))
    return np.roll(columns, -int(gaps.argmax()) - 1)


def box_around(lat: np.ndarray, lon: np.ndarray, margin: float) -> Region:
    """The narrowest box that holds all points within `margin` degrees of the given ones."""
    turned = np.unique(lon % 360)
    gaps = np.diff(turned, append=turned[0] + 360)
    west = (turned[(gaps.argmax() + 1) % len(turned)] + 180) % 360 - 180
    return Region(lat.min(), lat.max(), west, 360 - gaps.max()).widened(margin)


@dataclass(frozen=True, eq=False)
class Cells(Record):
    """Cell centers in degrees: two axes, or two arrays (row, column) if the grid is curvilinear.

    Attributes:
        lat: The latitudes.
        lon: The longitudes.
        dimensions: The names of the rows' and the columns' dimensions.
        axes: A curvilinear grid's own coordinates, by dimension, with their attributes.
        mapping: The attributes of its CF grid mapping, under the name of that variable.
    """

    lat: Array
    lon: Array
    dimensions: tuple[str, str] = ("lat", "lon")
    axes: dict[str, tuple[Array, Attributes]] = field(default_factory=dict)
    mapping: dict[str, Attributes] = field(default_factory=dict)

    def require_usable(self) -> None:
        """Raise ValueError, with the cause and the fix, if fields cannot be interpolated here."""
        if not (np.isfinite(self.lat).all() and np.isfinite(self.lon).all()):
            raise ValueError("the latitudes or longitudes have missing values; fill them in")
        if self.lat.size and np.abs(self.lat).max() > 90.001:
            raise ValueError(
                f"the latitudes reach {np.abs(self.lat).max():g}; give them in degrees from -90 "
                "to 90"
            )
        ordered = self.window()[0] if min(self.shape) > 1 else self
        if min(ordered.shape) < 2:
            raise ValueError(
                "the grid has only {} x {} points; give at least 2 x 2".format(*ordered.shape)
            )
        if self.curvilinear:
            if min(np.median(steps) for steps in self._steps) <= 0:
                raise ValueError("neighboring cells have the same position; fix the coordinates")
            return
        for name, axis in (("latitudes", ordered.lat), ("longitudes", ordered.lon)):
            steps = np.diff(axis)
            if steps[worst := steps.argmax()] > _WIDEST_STEP * np.median(steps):
                raise ValueError(
                    f"the {name} jump from {axis[worst]:g} to {axis[worst + 1]:g}; give one box "
                    "or the whole globe"
                )

    @property
    def curvilinear(self) -> bool:
        return self.lat.ndim == 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lat), self.lon.shape[-1]

    @property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Every cell's latitude and longitude, as (row, column)."""
        lat = self.lat if self.curvilinear else self.lat[:, None]
        return np.broadcast_to(lat, self.shape), np.broadcast_to(self.lon, self.shape)

    @cached_property
    def box(self) -> Region:
        """The box around the centers."""
        return box_around(self.lat.ravel(), self.lon.ravel(), 0)

    @property
    def _steps(self) -> list[np.ndarray]:
        vectors = unit_vectors(*self.positions)
        return [arc(np.linalg.norm(np.diff(vectors, axis=axis), axis=-1)) for axis in (0, 1)]

    @cached_property
    def spacings(self) -> tuple[float, float]:
        """The usual degrees along the sphere from row to row, and from column to column."""
        if self.curvilinear:
            rows, columns = (float(np.median(steps)) for steps in self._steps)
            return rows, columns
        lat, lon = np.sort(self.lat), self.lon[eastward(self.lon)]
        rows, columns = (np.median(np.diff(a) % 360) if len(a) > 1 else 0 for a in (lat, lon))
        return float(rows), float(columns * np.cos(np.radians(np.median(np.abs(lat)))))

    @property
    def spacing(self) -> float:
        return max(self.spacings)

    @property
    def diagonal(self) -> float:
        """For ordered cells, the most degrees between two centers that share a corner."""
        return float(np.hypot(*(steps.max() for steps in self._steps)))

    @property
    def band_limit(self) -> int:
        """2**level may not exceed this: the cells must resolve the degree where a level peaks."""
        return int(np.ceil(360 / self.spacing - 1e-6)) - 1

    @property
    def wraps(self) -> bool:
        """For ordered cells, whether the first column follows the last."""
        if self.curvilinear or len(self.lon) < 3:
            return False
        return bool(self.lon[0] + 360 - self.lon[-1] < 1.5 * np.diff(self.lon).max())

    def window(self, wanted: np.ndarray | None = None) -> tuple[Self, np.ndarray, np.ndarray]:
        """The least rectangle that holds the cells `wanted` (row, column), or all cells.

        Returns:
            Its cells, and their rows and columns here. A box is *ordered*: its axes rise.
        """
        wanted = np.ones(self.shape, bool) if wanted is None else wanted
        rows, columns = np.flatnonzero(wanted.any(1)), np.flatnonzero(wanted.any(0))
        if self.curvilinear:
            rows, columns = (np.arange(a[0], a[-1] + 1) for a in (rows, columns))
            kept, index = dict(zip(self.dimensions, (rows, columns), strict=True)), (rows, columns)
            axes = {name: (values[kept[name]], a) for name, (values, a) in self.axes.items()}
            lat, lon = self.lat[np.ix_(*index)], self.lon[np.ix_(*index)]
            return replace(self, lat=lat, lon=lon, axes=axes), rows, columns
        rows = rows[np.argsort(self.lat[rows])]
        columns = columns[eastward(self.lon[columns])]
        lon = self.lon[columns]
        # 350 to 20 is labelled -10 to 20, and 170 to -170 is labelled 170 to 190.
        past_seam = np.cumsum(np.diff(lon, prepend=lon[0]) < 0)
        lon = lon + 360 * (past_seam - past_seam[-1] * (lon[0] > 180))
        return replace(self, lat=self.lat[rows], lon=lon), rows, columns

    def near(self, region: Region, margin: float) -> np.ndarray:
        """Which cells (row, column) lie in a box that is wider by `margin` cells."""
        return region.widened(margin * self.spacing).holds(*self.positions)

    def locate(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fractional row and column of points, on ordered cells. They may lie outside."""
        if not self.curvilinear:
            axis = np.append(self.lon, self.lon[0] + 360) if self.wraps else self.lon
            start = (axis[0] + axis[-1]) / 2 - 180
            return _index_on(self.lat, lat), _index_on(axis, (lon - start) % 360 + start)
        vectors, points = unit_vectors(self.lat, self.lon), unit_vectors(lat, lon)
        nearest = np.divmod(KDTree(vectors.reshape(-1, 3)).query(points)[1], self.shape[1])
        slopes = np.stack([np.gradient(vectors, axis=axis)[nearest] for axis in (0, 1)], -1)
        apart = points - vectors[nearest]
        offsets = (np.linalg.pinv(slopes) @ apart[..., None])[..., 0]
        # Across the globe the tangent plane says nothing, and could place a point on the grid.
        offsets[np.linalg.norm(apart, axis=-1) > 1] = 2 * max(self.shape)
        return nearest[0] + offsets[..., 0], nearest[1] + offsets[..., 1]

    def nearest(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's nearest ordered cell as a flat index, and its distance in cells."""
        row, column = self.locate(lat, lon)
        rows, columns = self.shape
        i = np.rint(row).clip(0, rows - 1)
        j = np.rint(column) if self.wraps else np.rint(column).clip(0, columns - 1)
        distance = np.maximum(np.abs(row - i), np.abs(column - j))
        return (i * columns + j % columns).astype(np.intp), distance


def _index_on(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fractional positions on a rising axis, which is continued evenly past its ends."""
    if len(axis) == 1:
        return np.zeros_like(values, float)
    below = np.clip(np.searchsorted(axis, values) - 1, 0, len(axis) - 2)
    return below + (values - axis[below]) / (axis[below + 1] - axis[below])
