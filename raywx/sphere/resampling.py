"""Move fields between structured grids, and continue them smoothly where they have no values."""

import numpy as np
import scipy.ndimage
import scipy.sparse

from raywx.sphere.cells import Cells

LOBES = 3  # of the Lanczos kernel, which keeps waves of four cells or more to within 2%
_SWEEPS = 4


def interpolation(
    cells: Cells, lat: np.ndarray, lon: np.ndarray, spacings: tuple[float, float] = (0, 0)
) -> scipy.sparse.csr_array:
    """The Lanczos weights (point, cell) from ordered cells to points.

    Where the points' `spacings` (as in `Cells`) are wider than the cells', the kernel is widened to
    match, so that finer detail is averaged and not aliased. Past an edge, the last cell repeats.
    """
    sides = []
    for axis, position in enumerate(cells.locate(lat, lon)):
        count = cells.shape[axis]
        stretch = max(spacings[axis] / (cells.spacings[axis] or np.inf), 1)
        reach = int(np.ceil(LOBES * stretch))
        index = np.floor(position).astype(np.int32)[:, None] + np.arange(1 - reach, reach + 1)
        apart = (index - position[:, None]) / stretch
        weights = np.sinc(apart) * np.sinc(apart / LOBES) * (np.abs(apart) < LOBES)
        index = index % count if axis and cells.wraps else index.clip(0, count - 1)
        sides.append((index, (weights / weights.sum(1, keepdims=True)).astype(np.float32)))
    (rows, down), (columns, across) = sides
    index = rows[:, :, None] * cells.shape[1] + columns[:, None]
    starts = np.arange(len(lat) + 1) * index[0].size
    matrix = scipy.sparse.csr_array(
        ((down[:, :, None] * across[:, None]).ravel(), index.ravel(), starts),
        shape=(len(lat), cells.shape[0] * cells.shape[1]),
    )
    matrix.sum_duplicates()
    return matrix


def filled(values: np.ndarray, known: np.ndarray, wraps: bool = False) -> np.ndarray:
    """Continue fields (row, column, time) from the cells `known` into the others.

    The result is nearly harmonic there, so it has no step at a coast and no new extreme. It is
    found on ever finer grids, each of which starts from the last. `known` is (row, column, 1 or
    time), and must have a cell at every time.
    """
    if known.all():
        return values
    values = np.where(known, values, 0)
    counts = _halved(known.astype(values.dtype))
    coarse = filled(_halved(values) / np.maximum(counts, 1), counts > 0, wraps)
    result = coarse.repeat(2, 0).repeat(2, 1)[: len(values), : values.shape[1]]
    for _ in range(_SWEEPS):
        np.copyto(result, values, where=known)
        for axis, mode in enumerate(("nearest", "wrap" if wraps else "nearest")):
            result = scipy.ndimage.correlate1d(result, [0.25, 0.5, 0.25], axis, mode=mode)
    return np.where(known, values, result)


def _halved(values: np.ndarray) -> np.ndarray:
    """The sums of 2 x 2 cells."""
    rows, columns = values.shape[:2]
    even = np.pad(values, ((0, rows % 2), (0, columns % 2), (0, 0)))
    return even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]
