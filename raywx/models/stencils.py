"""Stencils: the centers at fixed offsets from a center, on its own level's patch."""

import numpy as np

from raywx.sphere.regions import Patch

# Offsets (south, east) in ring spacings. Each stencil starts with the center itself.
CENTER = np.array([(0, 0)])
CROSS = np.array([(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)])
CORNERS = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])


def stencil(patch: Patch, centers: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the centers (center, offset) around `centers`, all numbered within the patch.

    An offset that leaves the patch gives the nearest center on its edge.
    """
    rings, columns = patch.shape
    ring, column = np.divmod(centers[:, None], columns)
    # Columns crowd towards the poles, so there a step east skips some of them.
    crowding = 0.75 / np.maximum(np.cos(np.radians(patch.lat[ring])), 1e-9)
    stride = np.clip(crowding, 1, max(2**patch.level // 4, 1)).astype(int)
    column = column + stride * offsets[:, 1]
    column = column % columns if patch.wraps else column.clip(0, columns - 1)
    return (ring + offsets[:, 0]).clip(0, rings - 1) * columns + column
