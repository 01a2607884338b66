"""Cones of influence: the centers that each center's model reads, and those its loss compares.

The paper introduces them in Section 2 (Methods), without listing their centers.
A cone lists its centers in the same compass order everywhere, so that centers can share weights.
"""

import numpy as np
from scipy.spatial import KDTree

from raywx.sphere.regions import Layout, ring_spacing

# Offsets (south, east) in ring spacings.
_AROUND = np.array([(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)])


def _square(side: int) -> np.ndarray:
    """Offsets to the side x side centers of another level that surround a point."""
    steps = np.arange(side) - (side - 1) / 2
    return np.stack(np.meshgrid(steps, steps, indexing="ij"), -1).reshape(-1, 2)


def _vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    phi, lam = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], -1)


def _stencil(layout: Layout, centers: np.ndarray, level: int, offsets: np.ndarray) -> np.ndarray:
    """The centers (center, offset) of `level` nearest to the given offsets from each center."""
    spacing = ring_spacing(level)
    lat = layout.lat[centers, None] - offsets[:, 0] * spacing  # past 90, this crosses the pole
    # Columns crowd towards the poles, so a step east skips some of them.
    stride = np.round(1 / np.maximum(np.cos(np.radians(layout.lat[centers, None])), 1e-9))
    stride = np.minimum(stride, max(1, round(60 / spacing)))
    # The small offset breaks ties between equally near centers the same way on every machine.
    lon = layout.lon[centers, None] + (offsets[:, 1] * stride + 1e-4) * spacing
    span = layout.span(level)
    # The last ring's centers all lie on the south pole. Moving them off it makes them distinct.
    tree = KDTree(_vectors(np.maximum(layout.lat[span], -89.99), layout.lon[span]))
    lat = np.where(np.abs(lat + 90) < 0.01, -89.99, lat + 1e-5)
    return span.start + tree.query(_vectors(lat, lon))[1]


def debias_cones(layout: Layout, centers: np.ndarray) -> np.ndarray:
    """Step 1's cones (center, member of the cone).

    Each holds the center, its 8 neighbors, 4 centers of the next coarser level, and the nearest
    center of every level beyond that. Where there is no such level, the center itself is repeated.
    """
    cones = np.repeat(centers[:, None], 13 + max(layout.coarse_level - 2, 0), axis=1)
    for level in np.unique(layout.level[centers]).tolist():
        here = layout.level[centers] == level
        parts = [_stencil(layout, centers[here], level, _AROUND)]
        for above in range(level - 1, 0, -1):
            side = 2 if above == level - 1 else 1
            parts.append(_stencil(layout, centers[here], above, _square(side)))
        cone = np.concatenate(parts, axis=1)
        cones[here, : cone.shape[1]] = cone
    return cones


def downscale_cones(layout: Layout, level: int) -> np.ndarray:
    """Step 2's cones (center, member of the cone) for all centers of a fine level.

    Each holds 16 centers of the next coarser level, 4 of the one after, and the nearest center of
    every other. The finest coarse level, which has the GCM's smallest scales, always gives 16.
    """
    centers = np.arange(len(layout))[layout.span(level)]
    sides = {level - 2: 2, level - 1: 4, layout.coarse_level: 4}
    parts = [
        _stencil(layout, centers, above, _square(sides.get(above, 1)))
        for above in range(level - 1, 0, -1)
    ]
    return np.concatenate(parts, axis=1)


def surrounding(layout: Layout, level: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The last coarse level's centers around each center of `level`, with averaging weights."""
    centers = np.arange(len(layout))[layout.span(level)]
    around = _stencil(layout, centers, layout.coarse_level, _square(side))
    vectors = _vectors(layout.lat, layout.lon)
    apart = np.linalg.norm(vectors[around] - vectors[centers, None], axis=-1)
    weights = np.exp(-((apart / np.radians(ring_spacing(layout.coarse_level) * side / 3)) ** 2))
    weights += 1e-12
    return around, weights / weights.sum(axis=1, keepdims=True)


def positions(layout: Layout, centers: np.ndarray) -> np.ndarray:
    """Position features (center, 5): 3 on the sphere, and 2 within the coarser level's cell."""
    lat, lon = layout.lat[centers], layout.lon[centers]
    cell = np.array([ring_spacing(max(j - 1, 1)) for j in layout.level[centers].tolist()])
    within = np.stack([((90 - lat) / cell - 0.5 + 1e-4) % 1, (lon / cell + 1e-4) % 1], -1)
    return np.concatenate([_vectors(lat, lon), 2 * within - 1], axis=-1).astype(np.float32)


def partners(layout: Layout, centers: np.ndarray) -> np.ndarray:
    """The pairs in the cross-spectrum loss (Eqs. 4 to 8), as positions in the sorted `centers`.

    The result (center, partner) starts with the center itself, goes on with its neighbors to the
    east, west, south and north, and is padded with -1. The relation is symmetric, which is what
    makes the sharded gradient exact.
    """
    positions = np.arange(len(centers))
    neighbors = np.empty((len(centers), 2), np.int64)
    for level in np.unique(layout.level[centers]).tolist():
        here = layout.level[centers] == level
        neighbors[here] = _stencil(layout, centers[here], level, np.array([(0, 1), (1, 0)]))
    found = np.minimum(np.searchsorted(centers, neighbors), len(centers) - 1)
    keep = (centers[found] == neighbors) & (found != positions[:, None])
    pairs = np.stack([np.broadcast_to(positions[:, None], keep.shape)[keep], found[keep]], -1)
    pairs = np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0)
    rank = np.arange(len(pairs)) - np.searchsorted(pairs[:, 0], pairs[:, 0])
    result = np.full((len(centers), rank.max(initial=-1) + 2), -1)
    result[:, 0] = positions
    result[pairs[:, 0], rank + 1] = pairs[:, 1]
    return result
