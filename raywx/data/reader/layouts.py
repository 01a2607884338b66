"""Compare grids that hold the same points in another order, and move fields between them."""

from functools import lru_cache

import numpy as np

from raywx.sphere.cells import Cells, unit_vectors
from raywx.sphere.grids import Grid

# Radians. Grids undo the rounding of their coordinates, but keep that of their origin.
_TOLERANCE = 1e-5


@lru_cache(maxsize=16)
def reordering(source: Grid | Cells, target: Grid | Cells) -> tuple[np.ndarray, np.ndarray] | None:
    """The row and column of `source` for each of `target`; None if their points differ."""
    if isinstance(source, Cells) or isinstance(target, Cells):
        return _box_reordering(source, target)
    rows = _matches(source.colatitudes, target.colatitudes)
    distinct = _matches(source.longitudes, target.longitudes)
    if rows is None or distinct is None:
        return None
    # No transform reads the column that repeats a seam, so it can hold any values.
    columns = np.zeros(target.shape[1], np.int64)
    columns[list(target.columns)] = np.array(source.columns)[distinct]
    return rows, columns


def _box_reordering(
    source: Grid | Cells, target: Grid | Cells
) -> tuple[np.ndarray, np.ndarray] | None:
    if isinstance(source, Grid) or isinstance(target, Grid) or source.shape != target.shape:
        return None
    (old, rows, columns), (new, *places) = source.window(), target.window()
    apart = unit_vectors(*old.positions) - unit_vectors(*new.positions)
    if old.shape != source.shape or np.abs(apart).max() > _TOLERANCE:
        return None
    return rows[np.argsort(places[0])], columns[np.argsort(places[1])]


def _matches(source: tuple[float, ...], target: tuple[float, ...]) -> np.ndarray | None:
    if len(source) != len(target):
        return None
    old, new = ((np.array(angles) + _TOLERANCE) % (2 * np.pi) for angles in (source, target))
    positions = np.argsort(old)[np.argsort(np.argsort(new))]
    return positions if np.abs(old[positions] - new).max() <= _TOLERANCE else None


def rearranged(fields: np.ndarray, source: Grid | Cells, target: Grid | Cells) -> np.ndarray:
    """Fields (..., lat, lon) of `source` in the order of `target`, which has the same points."""
    if source is target:
        return fields
    order = reordering(source, target)
    if order is None:
        raise ValueError("the grids have different points")
    return fields[..., order[0][:, None], order[1]]
