"""The background of a regional field: a global field that stands for its largest scales."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.polynomial.legendre import legval

from raywx.sphere.cells import unit_vectors
from raywx.sphere.domain import Domain
from raywx.sphere.frame import window
from raywx.sphere.regions import Layout

_MOST_BLOCKS = 1200
# The degree near which the wind's expected energy peaks, and the share of the variance that is
# taken as noise. They gave the least error in boxes cut from SPEEDY and from a second test bed.
_PEAK, _NOISE = 12.0, 0.1


@dataclass(frozen=True)
class Background:
    """Linear maps that give a field's background from its values on a mask.

    Attributes:
        blocks: (block, node). Averages the mask's nodes over blocks.
        on_nodes: (node, block). The background on the mask.
        on_centers: (center, block). Its wavelet coefficients.
    """

    blocks: scipy.sparse.csr_array
    on_nodes: np.ndarray
    on_centers: np.ndarray


def mean_background(domain: Domain, variable: str, layout: Layout) -> Background:
    """The mean over the mask, everywhere. It lies in level 1 alone."""
    lat = domain.grid.positions[0][domain.masks[variable]]
    areas = np.cos(np.radians(lat))[None]
    return Background(
        scipy.sparse.csr_array(areas / areas.sum()),
        np.ones((len(lat), 1)),
        (layout.level == 1)[:, None] * window(1)[0],
    )


def kriged_background(domain: Domain, variable: str, layout: Layout) -> Background:
    """The likeliest vorticity or divergence on the globe, given a box of it.

    The wind in a box depends on the vorticity outside, which mostly cancels that near the edge.
    Taking it as zero would make the winds a sixth too variable. So it is estimated by kriging,
    with the atmosphere's usual spectrum of energy as the prior.
    """
    mask = domain.masks[variable]
    side = int(np.ceil(np.sqrt(mask.sum() / _MOST_BLOCKS)))
    _, owners = np.unique(np.argwhere(mask) // side, axis=0, return_inverse=True)
    shares = 1 / np.bincount(owners)[owners]
    blocks = scipy.sparse.csr_array((shares, (owners, np.arange(len(owners)))))
    nodes = unit_vectors(*domain.grid.positions)[mask]
    middles = blocks @ nodes
    middles /= np.linalg.norm(middles, axis=1, keepdims=True)

    degree = np.arange(max(int(180 / (side * domain.grid.spacing)), 4))
    # The energy rises in proportion to the degree, and then falls with its third power.
    enstrophy = degree * (degree + 1) * degree / (1 + (degree / _PEAK) ** 4)

    def covariance(points: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """(point, block), of the field filtered by `gain` (degree,)."""
        gain = np.pad(gain, (0, len(degree)))[: len(degree)]
        chords = np.linspace(0, 2, 16 * len(degree))
        table = legval(1 - chords**2 / 2, enstrophy * gain)
        return np.interp(np.sqrt(np.maximum(2 - 2 * points @ middles.T, 0)), chords, table)

    whole = np.ones(len(degree))
    inverse = np.linalg.inv(
        covariance(middles, whole) + _NOISE * enstrophy.sum() * np.eye(len(middles))
    )
    centers = unit_vectors(layout.lat, layout.lon)
    levels = [covariance(centers[layout.span(j)], window(j)) @ inverse for j in layout.patches]
    on_nodes = covariance(nodes, whole) @ inverse
    return Background(blocks, on_nodes.astype(np.float32), np.concatenate(levels, dtype=np.float32))
