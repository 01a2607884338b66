"""The points at which a training synthesises its outputs into fields, cut into tiles.

A level has more coefficients than degrees of freedom, and a storm is a sum over levels. So the
losses that see storms compare fields, and not coefficients. Tiles do not depend on the shards.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from raywx.models.losses.storms import PICTURE
from raywx.models.network_spec import NetworkSpec
from raywx.models.stencils import stencil
from raywx.sphere.frame import window
from raywx.sphere.regions import Layout, ring_spacing

_MOST_POINTS = 96
_REACH = 5  # ring spacings, past which a wavelet is left out of a tile's fields
# The storms' shape is pooled within these zones of latitude. Their strength is pooled within
# narrower bands, or a network could make up for weak storms in one place by strong ones in another.
_ZONE_EDGES = (-23.5, 0.0, 23.5)
_BAND_EDGES = 23.5 / 3 * np.arange(-9, 10)


@dataclass(frozen=True)
class FieldTile:
    """Some neighboring points at which fields are scored.

    Attributes:
        zone: The zone of latitude that they lie in.
        band: Their band of latitude, numbered among those that have tiles.
        points: Those points and the ones around them, numbered within their level's patch.
        directions: (point, 3). Their unit vectors.
        stencil: (scored point, offset). The positions in `points` of the offsets of PICTURE.
        centers: The centers whose wavelets reach the tile, as positions in the spec's `centers`.
    """

    zone: int
    band: int
    points: np.ndarray
    directions: np.ndarray
    stencil: np.ndarray
    centers: np.ndarray

    def kernel(self, spec: NetworkSpec) -> np.ndarray:
        """The matrix (point, center) of synthesis, from the addition theorem."""
        layout, centers = spec.layout, spec.centers[self.centers]
        angles = np.arccos((self.directions @ _directions(layout, centers).T).clip(-1, 1))
        kernel = np.empty(angles.shape, np.float32)
        for level in np.unique(layout.level[centers]).tolist():
            here = layout.level[centers] == level
            table = np.linspace(0, angles[:, here].max(), 2048)
            series = window(level) * (2 * np.arange(2**level) + 1) / (4 * np.pi)
            wavelet = np.polynomial.legendre.legval(np.cos(table), series)
            cell = np.radians(ring_spacing(level)) ** 2
            area = cell * np.cos(np.radians(layout.lat[centers[here]]))
            kernel[:, here] = np.interp(angles[:, here], table, wavelet) * area
        return kernel


def scored_centers(spec: NetworkSpec, level: int) -> np.ndarray:
    """The centers of `level` that lie in the region."""
    return replace(spec.layout, fine_level=level).near(range(level, level + 1), 0)


def field_tiles(spec: NetworkSpec, level: int) -> list[FieldTile]:
    """Cut the centers of `level` that lie in the region into tiles, from north to south."""
    layout = replace(spec.layout, fine_level=level)
    first, scored = layout.span(level).start, scored_centers(spec, level)
    bands = np.searchsorted(_BAND_EDGES, layout.lat[scored])
    centers = _directions(spec.layout, spec.centers)
    levels = spec.layout.level[spec.centers]
    reach = np.cos(np.radians([min(_REACH * ring_spacing(j), 180) for j in levels.tolist()]))
    tiles = []
    for number, band in enumerate(np.unique(bands)):
        for part in _bisected(layout, scored[bands == band]):
            around = stencil(layout.patches[level], part - first, PICTURE)
            points, positions = np.unique(around, return_inverse=True)
            directions = _directions(layout, first + points)
            tiles.append(
                FieldTile(
                    int(np.searchsorted(_ZONE_EDGES, layout.lat[part[0]])),
                    number,
                    points,
                    directions,
                    positions.reshape(around.shape),
                    np.flatnonzero((centers @ directions.T).max(1) >= reach),
                )
            )
    return sorted(tiles, key=lambda tile: tile.points.mean())


def bands_in_zones(tiles: Sequence[FieldTile]) -> np.ndarray:
    """(zone, band): whether the band lies in the zone, for those that have tiles."""
    zones = np.array([zone for _, zone in sorted({(tile.band, tile.zone) for tile in tiles})])
    return np.unique(zones)[:, None] == zones


def _bisected(layout: Layout, points: np.ndarray) -> Iterator[np.ndarray]:
    """Halve `points` across their longer side until the parts are small."""
    if len(points) <= _MOST_POINTS:
        yield points
        return
    lat, lon = layout.lat[points], layout.lon[points]
    # Shards are bands of latitude, so a tile stays near its shard's centers if it is wide.
    order = np.argsort(lon if np.ptp(lon) > 2 * np.ptp(lat) else lat, kind="stable")
    for half in np.array_split(points[order], 2):
        yield from _bisected(layout, np.sort(half))


def _directions(layout: Layout, centers: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(layout.lat[centers]), np.radians(layout.lon[centers])
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
