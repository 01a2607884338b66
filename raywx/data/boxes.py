"""Read a member's fields at given points, and as the wavelet coefficients of a regional run."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse

from raywx.data.reader import MemberReader
from raywx.data.reader.record import Observer
from raywx.data.reader.survey import FROM_WINDS, WINDS
from raywx.errors import InputError
from raywx.sphere import harmonics
from raywx.sphere.box_analysis import box_analysis
from raywx.sphere.cells import Cells
from raywx.sphere.domain import Domain
from raywx.sphere.regions import Layout
from raywx.sphere.resampling import filled, interpolation


def box_coefficients(
    reader: MemberReader, layout: Layout, first: int, observer: Observer | None
) -> Iterator[np.ndarray]:
    """Consecutive batches (center, variable, time) of a member of a regional run."""
    domain = reader.domain
    assert domain
    analysis = box_analysis(domain, layout)
    for nodes in _on_nodes(reader.select(slice(first, None)), observer):
        found = {}
        if WINDS[0] in nodes:
            names = [name for name in FROM_WINDS if name in reader.units]
            derived = analysis.winds(names[0], *map(nodes.pop, WINDS))
            found = {name: derived[name] * reader.derived_scales.get(name, 1) for name in names}
        found |= {name: analysis.scalar(name, values) for name, values in nodes.items()}
        yield np.stack([found[name] for name in reader.units], axis=1, dtype=np.float32)


def cell_values(reader: MemberReader, lat: np.ndarray, lon: np.ndarray) -> dict[str, np.ndarray]:
    """By stored variable, its values (point, time) in the nearest cells, or NaN."""
    nearest: dict[Cells, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
    parts: dict[str, list[np.ndarray]] = {key: [] for key in reader.streams}
    for batch in reader.fields():
        for key, runs in batch.items():
            for piece, fields in runs:
                if piece.cells not in nearest:
                    ordered, rows, columns = piece.cells.window()
                    index, distance = ordered.nearest(lat, lon)
                    i, j = np.divmod(index, len(columns))
                    # A file may hold a smaller box, whose edge must not stand in for the rest.
                    outside = (distance > 0.502) & isinstance(piece.grid, Cells)
                    nearest[piece.cells] = rows[i], columns[j], outside
                i, j, outside = nearest[piece.cells]
                values = fields[:, i, j].astype(np.float32).T
                values[outside] = np.nan
                parts[key].append(values)
    return {key: np.concatenate(values, axis=1) for key, values in parts.items()}


@dataclass(frozen=True)
class NodeWeights:
    """How the cells of a file's grid give a domain's nodes.

    Attributes:
        rows: The rows of the grid that are needed, in order.
        columns: Its columns.
        weights: (used node, needed cell).
        inside: Which of the needed cells (row, column) lie at the used nodes.
    """

    rows: np.ndarray
    columns: np.ndarray
    weights: scipy.sparse.csr_array
    inside: np.ndarray

    def cut(self, fields: np.ndarray) -> np.ndarray:
        """The needed cells (row, column, time) of whole fields (time, lat, lon)."""
        return np.moveaxis(fields[:, self.rows[:, None], self.columns], 0, -1)


@lru_cache(maxsize=8)
def node_weights(cells: Cells, domain: Domain) -> NodeWeights:
    margin = 4 * max(1, domain.grid.spacing / cells.spacing)
    needed, rows, columns = cells.window(cells.near(domain.box, margin))
    node, distance = domain.grid.nearest(*(values.ravel() for values in needed.positions))
    inside = (domain.used.ravel()[node] & (distance <= 0.5)).reshape(needed.shape)
    inside.flat[needed.nearest(*domain.nodes)[0]] = True
    weights = interpolation(needed, *domain.nodes, domain.grid.spacings)
    return NodeWeights(rows, columns, weights, inside)


def _on_nodes(reader: MemberReader, observer: Observer | None) -> Iterator[dict[str, np.ndarray]]:
    """Batches of (used node, time), by variable or by wind."""
    domain = reader.domain
    assert domain
    rotational = [name for name in FROM_WINDS if name in reader.units]
    converted = None
    if rotational and (WINDS[0] in reader.streams) != domain.from_winds:
        converted = _Converted(reader, domain)
    done = 0
    for batch in reader.fields(observer):
        nodes = {}
        for key, runs in batch.items():
            if converted and key in (*WINDS, *FROM_WINDS):
                continue
            parts, at = [], done
            for piece, fields in runs:
                weights = node_weights(piece.cells, domain)
                values = reader.modelled(key, weights.cut(fields).astype(np.float32))
                if (empty := np.isnan(values[weights.inside]).all(0)).any():
                    raise InputError(
                        f"{piece.file.name}: {piece.variable} at "
                        f"{reader.times.label(at + int(empty.argmax()))} has no value in "
                        f"{domain.box}; drop that time (gaps are allowed), or set `period` to "
                        "leave it out"
                    )
                usual = reader.usual.get(key, {}).get(piece.cells)
                whole = _without_holes(
                    values, usual if usual is None else reader.modelled(key, usual)
                )
                parts.append(weights.weights @ whole.reshape(-1, len(fields)))
                at += len(fields)
            nodes[key] = np.concatenate(parts, axis=1)
        count = sum(len(fields) for _, fields in next(iter(batch.values())))
        yield nodes | (converted.read(done, done + count) if converted else {})
        done += count


def _without_holes(values: np.ndarray, usual: np.ndarray | None) -> np.ndarray:
    """Fill fields (row, column, time). With their `usual` map, only the anomaly is continued."""
    known = ~np.isnan(values)
    if usual is None:
        return filled(values, known)
    return usual[..., None] + filled(values - usual[..., None], known)


class _Converted:
    """A global member's winds from its vorticity and divergence, or the reverse, on the nodes."""

    def __init__(self, reader: MemberReader, domain: Domain) -> None:
        self._reader, self._domain = reader, domain

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        reader, grid, names = self._reader, self._domain.grid, list(self._reader.units)
        limit = min(reader.band_limit, round(180 / grid.spacing))
        batch = np.concatenate(list(reader.harmonics(start, stop, limit)))
        found = {name: batch[:, names.index(name)] for name in FROM_WINDS if name in names}
        if self._domain.from_winds:
            winds = harmonics.synthesize_winds(
                found["vorticity"], found["divergence"], grid.lat, grid.lon
            )
            maps = dict(zip(WINDS, winds, strict=True))
        else:
            maps = {name: harmonics.synthesize(h, grid.lat, grid.lon) for name, h in found.items()}
        return {key: fields[:, self._domain.used].T for key, fields in maps.items()}
