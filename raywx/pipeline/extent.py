"""Where a run has data, and where it writes its output."""

from dataclasses import dataclass, replace

from raywx.config.schema import Config
from raywx.data.coverage import Overlap
from raywx.errors import ConfigError
from raywx.sphere.cells import Cells
from raywx.sphere.domain import Domain
from raywx.sphere.frame import MAX_LEVEL
from raywx.sphere.regions import Region
from raywx.sphere.sites import Sites


@dataclass(frozen=True)
class Extent:
    """The places that a run covers.

    Attributes:
        region: The box that the wavelet levels must cover.
        domain: The domain of a regional run. None if the inputs are global and complete.
        sites: The output's grid and masks. None for the region's regular grid, with no mask.
    """

    region: Region
    domain: Domain | None = None
    sites: Sites | None = None


def find_extent(config: Config, overlap: Overlap) -> Extent:
    """Settle a run's region, domain and output grid.

    Raises:
        RaywxError: If the inputs do not overlap, or the output would have no points.
    """
    asked = Region.between(config.region.lat, config.region.lon) if config.region else Region()
    extent, regional = Extent(asked), overlap.regional
    if regional:
        domain = overlap.domain(asked, config.coarse_level, config.fine_level)
        extent = Extent(overlap.box(asked), domain)
    elif config.fine_level > MAX_LEVEL:
        raise ConfigError(
            f"fine_level: global inputs allow at most {MAX_LEVEL}; lower it, or cut the reference "
            "to a box"
        )
    if config.output.grid == "reference":
        sites = overlap.reference_sites(asked)
        if sites is None or not sites.valid(config.variables).any(0).all():
            raise ConfigError(f"the region ({asked}) holds no cell of the reference; widen it")
        return replace(extent, sites=sites)
    lat, lon = (asked if config.region else extent.region).grid(config.resolution)
    if len(lat) and len(lon) and regional:
        extent = replace(extent, sites=overlap.sites(Cells(lat, lon), Region()))
    if (
        not len(lat)
        or not len(lon)
        or (extent.sites and not extent.sites.valid(config.variables).any(0).all())
    ):
        raise ConfigError(
            "the region holds no multiple of output.resolution "
            f"({config.resolution:g} degrees){' with data' * regional}; widen it or lower the "
            "resolution"
        )
    return extent
