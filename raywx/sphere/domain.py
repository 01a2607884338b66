"""The domain of a regional run: the one grid and mask through which all its inputs pass."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from raywx.sphere.cells import Cells, arc, box_around, unit_vectors
from raywx.sphere.records import Array, Record
from raywx.sphere.regions import Region, ring_spacing

# The ring spacings of the coarse level over which a field fades out beyond its data. The coarse
# levels then hold the fading whole, and no fine level has to.
FADE = 4
MAX_REGIONAL_LEVEL = 11


def working_grid(box: Region, coarse_level: int, fine_level: int) -> Cells:
    """A grid that samples the fine level over a box, with room for its fields to fade out."""
    wide = box.widened(FADE * ring_spacing(coarse_level) + ring_spacing(fine_level))
    # A few more rows than a level has keep the sums over them exact at the coarsest levels too.
    rows = 2**fine_level + 8
    lat = -90 + (np.arange(rows) + 0.5) * 180 / rows
    lat = lat[(lat >= wide.south) & (lat <= wide.north)]
    columns = int(np.ceil(2 * rows * np.cos(np.radians(np.abs(lat).min()))))
    first = int(np.floor(wide.west * columns / 360))
    count = int(np.ceil(wide.width * columns / 360)) + 2
    return Cells(lat, (first + np.arange(min(count, columns))) * 360 / columns)


@dataclass(frozen=True, eq=False)
class Domain(Record):
    """Where both the GCM and the reference have data.

    Attributes:
        grid: The working grid, to which every input is interpolated.
        masks: By variable, the nodes (row, column) of that grid whose values are used.
        overhang: The degrees by which the masks reach past the centers of the cells with data.
        fade: The degrees over which a field fades out beyond its mask.
        from_winds: Whether vorticity and divergence are derived from the two wind components.
    """

    grid: Cells
    masks: dict[str, Array]
    overhang: float
    fade: float
    from_winds: bool

    @cached_property
    def used(self) -> np.ndarray:
        """The nodes (row, column) at which any variable is used."""
        return np.logical_or.reduce(list(self.masks.values()))

    @cached_property
    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The latitudes and longitudes of the used nodes."""
        lat, lon = self.grid.positions
        return lat[self.used], lon[self.used]

    @cached_property
    def box(self) -> Region:
        return box_around(*self.nodes, 0)

    def distance(self, lat: np.ndarray, lon: np.ndarray, variable: str = "") -> np.ndarray:
        """Degrees from points to the nearest node that is used, by `variable` or by any."""
        nodes = unit_vectors(*self.grid.positions)[self.masks[variable] if variable else self.used]
        return arc(KDTree(nodes).query(unit_vectors(lat, lon))[0])
