"""Regions, and the centers that each level needs in order to cover one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from raywx.sphere.frame import center_axes, sample_level

# Ring spacings of centers kept around a region. tests/sphere/test_rings.py measures what is lost.
HALO = 6


@dataclass(frozen=True)
class Region:
    """A box in degrees, going east from `west` over `width`. The default is the globe."""

    south: float = -90
    north: float = 90
    west: float = 0
    width: float = 360

    @classmethod
    def between(cls, lat: tuple[float, float], lon: tuple[float, float]) -> "Region":
        """The box between two latitudes and two longitudes."""
        west, east = lon
        width = (east - west) % 360 or 360
        # [350, 20] is labelled -10 to 20, which keeps both the east end and a rising axis.
        return cls(lat[0], lat[1], east - width if east < west and west > 180 else west, width)

    def grid(self, resolution: float) -> tuple[np.ndarray, np.ndarray]:
        """Rising latitudes and longitudes: the multiples of `resolution` inside the box."""

        def multiples(low: float, high: float) -> np.ndarray:
            first, last = np.ceil(low / resolution - 1e-9), np.floor(high / resolution + 1e-9)
            return np.round(np.arange(first, last + 1) * resolution, 9) + 0.0

        lon = multiples(self.west, self.west + self.width)
        return multiples(self.south, self.north), lon[lon < lon[:1].sum() + 360 - 1e-6]

    def widened(self, degrees: float) -> "Region":
        """The box that holds every point within `degrees` of this one."""
        south, north = float(max(self.south - degrees, -90)), float(min(self.north + degrees, 90))
        poleward = max(abs(self.south), abs(self.north))
        ratio = np.sin(np.radians(min(degrees, 90))) / np.cos(np.radians(poleward))
        margin = float(np.degrees(np.arcsin(ratio))) if ratio < 1 else 180
        if self.width + 2 * margin >= 360:
            return Region(south, north)
        return Region(south, north, float(self.west - margin), float(self.width + 2 * margin))

    def holds(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Which points lie in the box, or on its edge to within rounding."""
        slack = 1e-4
        east = (lon - self.west + slack) % 360 - slack
        return (
            (lat >= self.south - slack) & (lat <= self.north + slack) & (east <= self.width + slack)
        )

    def __str__(self) -> str:
        east = self.west + self.width
        return f"lat {self.south:.4g} to {self.north:.4g}, lon {self.west:.4g} to {east:.4g}"

    def distance(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Degrees along the sphere from each point to the box; 0 inside it."""
        east = (lon - self.west) % 360
        apart = np.radians(
            np.where(east <= self.width, 0, np.minimum(east - self.width, 360 - east))
        )
        phi = np.radians(lat)
        # The nearest point lies on the nearest meridian: at the foot of the perpendicular to it,
        # or at a corner.
        south, north = np.radians([self.south, self.north])
        foot = np.arctan2(np.sin(phi), np.cos(phi) * np.cos(apart)).clip(south, north)
        cosines = [
            np.sin(phi) * np.sin(p) + np.cos(phi) * np.cos(p) * np.cos(apart)
            for p in (foot, south, north)
        ]
        cosine = np.max(cosines, axis=0)
        return np.degrees(np.arccos(np.clip(cosine, -1, 1)))


def ring_spacing(level: int) -> float:
    """Degrees between a level's rings, and between its columns."""
    return 360 / (2 ** (level + 1) - 1)


@dataclass(frozen=True)
class Patch:
    """A rectangle of one level's centers, numbered ring by ring. Columns may wrap past 0.

    `regional` marks a patch of a regional run, whose filters may leave out the rest of the globe.
    """

    level: int
    rings: range
    columns: range
    regional: bool = False

    @classmethod
    def around(cls, region: Region, level: int) -> "Patch":
        """The centers within the halo of a region. Near a pole these are whole rings."""
        spacing, count = ring_spacing(level), 2 ** (level + 1) - 1
        halo = HALO * spacing
        lat = center_axes(level)[0]
        inside = np.flatnonzero((lat >= region.south - halo) & (lat <= region.north + halo))
        rings = range(int(inside[0]), int(inside[-1]) + 1)
        poleward = max(abs(region.south), abs(region.north))
        if poleward + halo >= 90:
            return cls(level, rings, range(count))
        margin = np.degrees(np.arcsin(np.sin(np.radians(halo)) / np.cos(np.radians(poleward))))
        first = int(np.ceil((region.west - margin) / spacing))
        last = int(np.floor((region.west + region.width + margin) / spacing))
        return cls(level, rings, range(first, last + 1) if last - first < count else range(count))

    @property
    def lat(self) -> np.ndarray:
        return center_axes(self.level)[0][self.rings.start : self.rings.stop]

    @property
    def lon(self) -> np.ndarray:
        return np.array(self.columns) * ring_spacing(self.level)

    @property
    def wraps(self) -> bool:
        """Whether its rings are whole, so that the first column follows the last."""
        return len(self.columns) == 2 ** (self.level + 1) - 1

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rings), len(self.columns)

    def __len__(self) -> int:
        return len(self.rings) * len(self.columns)


class Coverage(Protocol):
    """Where a regional run has data."""

    def distance(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Degrees from each point to the nearest data."""


@dataclass(frozen=True)
class Layout:
    """All centers of a run on one axis: coarse levels over the globe, fine ones over the region.

    A regional run has a `coverage`, and its coarse levels are cut to the region too. That also
    keeps centers far from any data, such as over the sea, out of the training.
    """

    coarse_level: int
    fine_level: int
    region: Region = Region()
    coverage: Coverage | None = None

    @property
    def regional(self) -> bool:
        return self.coverage is not None

    @cached_property
    def patches(self) -> dict[int, Patch]:
        def patch(level: int) -> Patch:
            cut = self.regional or level > self.coarse_level
            found = Patch.around(self.region if cut else Region(), level)
            return replace(found, regional=self.regional)

        return {level: patch(level) for level in range(1, self.fine_level + 1)}

    @property
    def coarse(self) -> "Layout":
        """The coarse levels alone. Their centers keep their numbers."""
        if self.regional:
            return replace(self, fine_level=self.coarse_level)
        return Layout(self.coarse_level, self.coarse_level)

    @property
    def fine_levels(self) -> range:
        return range(self.coarse_level + 1, self.fine_level + 1)

    def __len__(self) -> int:
        return self.span(self.fine_level).stop

    def span(self, level: int) -> slice:
        """Where a level's centers lie on the center axis."""
        start = sum(len(self.patches[j]) for j in range(1, level))
        return slice(start, start + len(self.patches[level]))

    @cached_property
    def level(self) -> np.ndarray:
        return np.concatenate([np.full(len(p), j) for j, p in self.patches.items()])

    @cached_property
    def lat(self) -> np.ndarray:
        return np.concatenate([np.repeat(p.lat, p.shape[1]) for p in self.patches.values()])

    @cached_property
    def lon(self) -> np.ndarray:
        return np.concatenate([np.tile(p.lon, p.shape[0]) for p in self.patches.values()])

    def near(self, levels: range, halo: float) -> np.ndarray:
        """The centers of `levels` within `halo` ring spacings of the region."""
        spacings = np.array([ring_spacing(j) for j in range(self.fine_level + 1)])[self.level]
        # The minimum gives a region smaller than a cell the centers around it.
        close = self.region.distance(self.lat, self.lon) <= max(halo, 0.75) * spacings
        if self.coverage:
            close &= self.coverage.distance(self.lat, self.lon) <= max(halo, 1.5) * spacings
        return np.flatnonzero(close & (self.level >= levels.start) & (self.level < levels.stop))

    def describe(self, center: int) -> str:
        lon = (self.lon[center] + 180) % 360 - 180
        return (
            f"center {center} (level {self.level[center]}, lat {self.lat[center]:.1f}, "
            f"lon {lon:.1f})"
        )

    def sample(self, field: np.ndarray) -> np.ndarray:
        """Coefficients (center, variable, time) from harmonics (time, variable, coefficient)."""
        result = np.empty((len(self), field.shape[1], field.shape[0]), np.float32)
        for level, patch in self.patches.items():
            maps = sample_level(field, level, patch.lat, patch.lon)
            result[self.span(level)] = maps.reshape(*field.shape[:2], -1).T
        return result
