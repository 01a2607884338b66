"""Find where the GCM and the reference both have data, and the points of a run's output."""

from dataclasses import astuple, dataclass, replace
from functools import lru_cache
from math import prod

import numpy as np
from scipy.spatial import KDTree

from raywx.data.bounds import Bound
from raywx.data.boxes import node_weights
from raywx.data.plausibility import sample
from raywx.data.reader import MemberReader
from raywx.data.reader.survey import FROM_WINDS, WINDS
from raywx.errors import InputError
from raywx.sphere.cells import Cells, arc, box_around, unit_vectors
from raywx.sphere.domain import FADE, Domain, working_grid
from raywx.sphere.regions import HALO, Region, ring_spacing
from raywx.sphere.resampling import filled
from raywx.sphere.sites import Sites

# A grid covers the points that are at most this many cells from its outermost centers.
REACH = 1.0
_SAMPLE_VALUES = 2**26  # about two seconds of reading
_LEAST_SHARE = 0.1  # a cell that has values at fewer of the times is masked
_WIND_MARGIN = 30  # degrees around a region whose vorticity still moves its wind


@dataclass(frozen=True)
class Presence:
    """What a sample of a member's times shows of one stored variable.

    Attributes:
        stored: The grid of its first file.
        cells: That grid, ordered.
        valid: Which of `cells` (row, column) usually have a value.
        mean: The mean (lat, lon) on the stored grid, or NaN. None if no value was missing.
    """

    stored: Cells
    cells: Cells
    valid: np.ndarray
    mean: np.ndarray | None

    def covers(self, lat: np.ndarray, lon: np.ndarray, reach: float) -> np.ndarray:
        """Which points are at most `reach` cells from a valid cell's center, along both axes."""
        row, column = self.cells.locate(lat, lon)
        centers = np.argwhere(self.valid)
        if self.cells.wraps:
            again = centers[centers[:, 1] == 0] + (0, self.valid.shape[1])
            centers = np.concatenate([centers, again])
        points, tree = np.stack([row, column], -1), KDTree(centers)
        return tree.query(points, p=np.inf, distance_upper_bound=reach + 1e-3)[0] < np.inf


def presence(reader: MemberReader) -> dict[str, Presence]:
    """Look at a sample of a member's times. A complete global member is not read."""
    stored = {key: stream.pieces[0].cells for key, stream in reader.streams.items()}
    sums = {key: np.zeros(cells.shape) for key, cells in stored.items()}
    counts = {key: np.zeros(cells.shape) for key, cells in stored.items()}
    totals = dict.fromkeys(stored, 0)
    values = (
        max(prod(c.shape) for c in stored.values()) * reader.fields_per_time * len(reader.times)
    )
    for batch in sample(reader, _SAMPLE_VALUES / values).fields() if reader.regional else ():
        for key, runs in batch.items():
            for fields in (fields for piece, fields in runs if piece.cells == stored[key]):
                sums[key] += np.nansum(fields, axis=0, dtype=np.float64)
                counts[key] += (~np.isnan(fields)).sum(0)
                totals[key] += len(fields)
    found = {}
    for key, cells in stored.items():
        ordered, rows, columns = cells.window()
        valid = counts[key] >= _LEAST_SHARE * totals[key]
        mean = np.where(valid, sums[key] / np.maximum(counts[key], 1), np.nan)
        holes = (counts[key] < totals[key]).any()
        found[key] = Presence(cells, ordered, valid[np.ix_(rows, columns)], mean if holes else None)
    return found


def _of_variable(found: dict[str, Presence], variable: str) -> Presence:
    return found[variable if variable in found else WINDS[0]]


@dataclass(frozen=True)
class Overlap:
    """The training GCM and the reference, as far as their grids and masks go."""

    gcm: dict[str, Presence]
    reference: dict[str, Presence]
    variables: list[str]
    names: tuple[str, str]  # of the GCM and the reference
    from_winds: bool
    regional: bool

    @classmethod
    def from_readers(cls, gcm: MemberReader, reference: MemberReader) -> "Overlap":
        cut = reference if reference.regional or not gcm.regional else gcm
        found, names = (presence(gcm), presence(reference)), (gcm.name, reference.name)
        return cls(*found, list(reference.units), names, WINDS[0] in cut.streams, cut.regional)

    def has_data(self, variable: str, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Which points lie in a valid cell of the reference, and within the GCM's reach."""
        gcm, reference = (_of_variable(side, variable) for side in (self.gcm, self.reference))
        return reference.covers(lat, lon, 0.5) & gcm.covers(lat, lon, REACH)

    def cells_with_data(self, variable: str, within: Region) -> tuple[np.ndarray, np.ndarray]:
        """The latitudes and longitudes of the reference's cells that can be used."""
        reference = _of_variable(self.reference, variable)
        kept = reference.valid & reference.cells.near(within, 0.5)
        lat, lon = (values[kept] for values in reference.cells.positions)
        gcm = _of_variable(self.gcm, variable)
        if not (covered := gcm.covers(lat, lon, REACH)).any():
            where = "" if within == Region() else f" in the region ({within})"
            raise InputError(
                f"{self.names[1]}: has no {variable}{where} at any place where {self.names[0]} "
                f"has it; the first covers {reference.cells.box}, and the second {gcm.cells.box}"
            )
        return lat[covered], lon[covered]

    def box(self, within: Region) -> Region:
        """The box around the reference's usable cells, out to their edges."""
        lat, lon = np.concatenate([self.cells_with_data(v, within) for v in self.variables], axis=1)
        spacing = min(min(one.cells.spacings) for one in self.reference.values())
        # A run is keyed by its region, which must not depend on how a machine rounds.
        return Region(*(round(side, 6) for side in astuple(box_around(lat, lon, spacing / 2))))

    def domain(self, region: Region, coarse_level: int, fine_level: int) -> Domain:
        """The domain for an output region. Data far beyond the region is left out."""
        self.box(region)
        margin = HALO * ring_spacing(coarse_level)
        if set(self.variables) & set(FROM_WINDS) and not self.from_winds:
            margin = max(margin, _WIND_MARGIN)
        wide = region.widened(margin)
        grid, masks = working_grid(self.box(wide), coarse_level, fine_level), {}
        spacing = max(one.cells.spacing for one in self.reference.values())
        # The masks reach past the outermost centers, so that those are not on their edge.
        overhang = round(max(0.75 * spacing, grid.spacing), 6)
        nodes, chord = unit_vectors(*grid.positions), 2 * np.sin(np.radians(overhang) / 2)
        for variable in self.variables:
            cells = KDTree(unit_vectors(*self.cells_with_data(variable, wide)))
            masks[variable] = cells.query(nodes, distance_upper_bound=chord)[0] < np.inf
        return Domain(grid, masks, overhang, FADE * ring_spacing(coarse_level), self.from_winds)

    def sites(self, cells: Cells, within: Region) -> Sites:
        """An output grid with each variable's mask."""
        lat, lon = (values.ravel() for values in cells.positions)
        if not self.regional:
            return Sites(cells)
        masks = {
            name: (self.has_data(name, lat, lon) & within.holds(lat, lon)).reshape(cells.shape)
            for name in self.variables
        }
        return Sites(cells, masks)

    def reference_sites(self, within: Region) -> Sites | None:
        """The reference's own grid, cut to the region and to the GCM's grid. None if empty."""
        reference, gcm = (next(iter(side.values())) for side in (self.reference, self.gcm))
        lat, lon = (values.ravel() for values in reference.stored.positions)
        wanted = within.holds(lat, lon) & (gcm.cells.nearest(lat, lon)[1] <= REACH + 1e-3)
        if not wanted.any():
            return None
        cells, rows, _ = reference.stored.window(wanted.reshape(reference.stored.shape))
        return replace(self.sites(cells, within), southward=bool(rows[0] > rows[-1]))


def usual_maps(found: dict[str, Presence], domain: Domain) -> dict[str, dict[Cells, np.ndarray]]:
    """For `MemberReader.usual`: the mean maps with which holes are filled."""
    maps = {}
    for key, one in found.items():
        if one.mean is not None:
            mean = node_weights(one.stored, domain).cut(one.mean[None].astype(np.float32))
            maps[key] = {one.stored: filled(mean, ~np.isnan(mean))[..., 0]}
    return maps


def for_run(reader: MemberReader, domain: Domain | None, bounds: dict[str, Bound]) -> MemberReader:
    """A member that is read through a run's domain, in the form that its wavelets hold.

    Raises:
        InputError: If the member does not cover what the run needs.
    """
    pieces = {p.cells: p for stream in reader.streams.values() for p in stream.pieces}.values()
    if domain is None and reader.regional:
        raise InputError(
            f"{reader.name}: is regional or has missing cells, but the training GCM and the "
            "reference are global and complete; give complete global fields, or train on this box"
        )
    powers = {name: bound.power for name, bound in bounds.items() if bound.power != 1}
    if domain is None:
        return replace(reader, powers=powers)
    for piece in pieces:
        if isinstance(piece.grid, Cells) and not _covers(piece.grid, domain):
            raise InputError(
                f"{piece.file.name}: {piece.variable} covers {piece.cells.box}, but the model "
                f"needs {domain.box}; give fields that cover it"
            )
    rotational = set(FROM_WINDS) & set(reader.units)
    convertible = not reader.regional and (len(rotational) == 2 or not domain.from_winds)
    if rotational and (WINDS[0] in reader.streams) != domain.from_winds and not convertible:
        forms = "vorticity and divergence", "the winds u and v"
        raise InputError(
            f"{reader.name}: holds {forms[not domain.from_winds]}, but the run's other regional "
            f"data holds {forms[domain.from_winds]}; a box of one does not give the other, so "
            "give all boxes in the same form, best as winds"
        )
    return replace(reader, domain=domain, powers=powers)


def require_reach(reader: MemberReader, sites: Sites | None, masks: bool = True) -> None:
    """Refuse a member whose values would have to be made up at some of a regional output's points.

    Args:
        reader: The member.
        sites: The output's points.
        masks: Whether to look at a masked member's values too, and not only at its grids.

    Raises:
        InputError: If a point with data lies more than `REACH` cells from the member's.
    """
    if sites is None or not sites.masks:
        return
    masked = masks and any(stream.pieces[0].masked for stream in reader.streams.values())
    found = presence(reader) if masked else {}
    for variable, mask in sites.masks.items():
        key = variable if variable in reader.streams else WINDS[0]
        lat, lon = (values[mask.ravel()] for values in sites.positions)
        for piece in {p.cells: p for p in reversed(reader.streams[key].pieces)}.values():
            if found and found[key].stored == piece.cells:
                one = found[key]
            elif isinstance(piece.grid, Cells):
                cells = piece.cells.window()[0]
                one = Presence(piece.cells, cells, np.ones(cells.shape, bool), None)
            else:
                continue
            if (far := ~one.covers(lat, lon, REACH)).any():
                raise InputError(
                    f"{piece.file.name}: {piece.variable} has no value within one cell of "
                    f"{far.sum()} of the output's {len(far)} points, in "
                    f"{box_around(lat[far], lon[far], 0)}; give fields that cover them, or train "
                    "with a `region` that leaves them out"
                )


@lru_cache(maxsize=16)
def _covers(cells: Cells, domain: Domain) -> bool:
    tree = KDTree(unit_vectors(*cells.positions).reshape(-1, 3))
    farthest = arc(tree.query(unit_vectors(*domain.nodes))[0]).max()
    return bool(farthest <= domain.overhang + REACH * cells.window()[0].diagonal + 1e-3)
