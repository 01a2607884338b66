"""How extremes cluster: in time (spells), in space (footprints) and together (joint tails).

An extreme is a value above the record's own 95th percentile at its point. So these measures
show the arrangement of extremes; the `tails` score shows their size.
"""

from itertools import combinations
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from raywx.evaluation.grid import OutputGrid, spacing
from raywx.evaluation.metrics import bootstrap, missing
from raywx.evaluation.metrics.blocks import TimeBlocks
from raywx.evaluation.metrics.statistics import neighbor_pairs
from raywx.evaluation.metrics.table import Resampling, why_too_short
from raywx.sphere.harmonics import EARTH_RADIUS

EXTREME = 0.95
_CURVE_POINTS = 24
_PAIRED_VARIABLES = 4


def describe(
    values: np.ndarray, names: list[str], grid: OutputGrid, resampling: Resampling
) -> dict[str, Any]:
    """Spells, footprints and joint tails of one record of (time, variable, lat, lon)."""
    result: dict[str, Any] = {"variables": {}, "pairs": []}
    masks, known_in = {}, {}
    for number, name in enumerate(names):
        field = values[:, number]
        low, high = missing.quantiles(field, [1 - EXTREME, EXTREME])
        extreme, known = field > high, ~np.isnan(field)
        result["variables"][name] = {
            "spells": spells(extreme, resampling),
            "footprints": footprints(extreme, grid, resampling),
            "joint_tails": joint_tails(extreme, grid, resampling, known),
        }
        if number < _PAIRED_VARIABLES:
            masks[name] = {"high": extreme, "low": field < low}
            known_in[name] = known
    for first, second in combinations(masks, 2):
        for tail, other in masks[second].items():
            cell = _conditional_probability(
                masks[first]["high"] & known_in[second], other, resampling
            )
            result["pairs"].append({"variable": first, "other": second, "tail": tail, **cell})
    return result


def spells(extreme: np.ndarray, resampling: Resampling) -> dict[str, Any]:
    """The mean hours of a spell in (time, lat, lon), and the share that reach each length."""
    blocks, hours = resampling.blocks, resampling.blocks.step / 3600
    starts, lengths = [], []
    for run in blocks.runs:
        series = extreme[run].reshape(run.stop - run.start, -1).T
        edges = np.diff(np.pad(series, ((0, 0), (1, 1))).view(np.int8), axis=1)
        begin, end = (np.nonzero(edges == change)[1] for change in (1, -1))
        starts.append(run.start + begin)
        lengths.append(end - begin)
    start, length = np.concatenate(starts), np.concatenate(lengths) * hours
    return _weighted_sizes(start, length, np.ones(len(length)), resampling)


def footprints(extreme: np.ndarray, grid: OutputGrid, resampling: Resampling) -> dict[str, Any]:
    """The area-weighted mean size, in km², of the connected extreme areas in (time, lat, lon)."""
    within_one_time = np.zeros((3, 3, 3), bool)
    within_one_time[1] = ndimage.generate_binary_structure(2, 1)
    areas = (EARTH_RADIUS / 1000) ** 2 * grid.cell_areas()
    starts, sizes = [], []
    for block in resampling.blocks.slices():
        labels, count = ndimage.label(extreme[block], within_one_time)
        time, row, column = np.nonzero(labels)
        owner = labels[time, row, column]
        if grid.wraps:
            owner = _across_the_seam(labels, count)[owner]
        size = np.bincount(owner, areas[row])
        sizes.append(size[size > 0])
        starts.append(np.full(len(sizes[-1]), block.start))
    size = np.concatenate(sizes)
    return _weighted_sizes(np.concatenate(starts), size, size, resampling)


def joint_tails(
    extreme: np.ndarray, grid: OutputGrid, resampling: Resampling, known: np.ndarray | None = None
) -> dict[str, Any]:
    """The probability that the east or north neighbor is extreme too, and a curve by distance.

    A neighbor counts only where it is `known`. The default is everywhere.
    """
    known = np.ones_like(extreme) if known is None else known
    here, there = neighbor_pairs((1, *extreme.shape[1:]), grid)
    flat = extreme.reshape(len(extreme), -1)
    given = flat.take(here, axis=1) & known.reshape(flat.shape).take(there, axis=1)
    result = _conditional_probability(given, flat.take(there, axis=1), resampling)
    farthest = min(len(grid.lon) // 2, int(30 / spacing(grid.lon)))
    offsets = sorted({round(at) for at in np.linspace(1, farthest, 8)}) if farthest else []
    result["curve"] = [
        [
            float(offset * spacing(grid.lon)),
            float(np.count_nonzero(extreme[..., :-offset] & extreme[..., offset:]) / total),
        ]
        for offset in offsets
        if (total := np.count_nonzero(extreme[..., :-offset] & known[..., offset:]))
    ]
    return result


def _conditional_probability(
    given: np.ndarray, also: np.ndarray, resampling: Resampling
) -> dict[str, Any]:
    slices = resampling.blocks.slices()
    both = np.array([np.count_nonzero(given[block] & also[block]) for block in slices])
    total = np.array([np.count_nonzero(given[block]) for block in slices])
    return _cell(bootstrap.ratio(resampling.weights, both, total), resampling.blocks)


def _weighted_sizes(
    start: np.ndarray, size: np.ndarray, weight: np.ndarray, resampling: Resampling
) -> dict[str, Any]:
    """The weighted mean size of events, and the weighted share that reach each size."""
    owner, count = resampling.blocks.block_of(start), len(resampling.blocks)
    sums, totals = (np.bincount(owner, values, count) for values in (weight * size, weight))
    result = _cell(bootstrap.ratio(resampling.weights, sums, totals), resampling.blocks)
    sizes, which = np.unique(size, return_inverse=True)
    reaching = np.cumsum(np.bincount(which, weight)[::-1])[::-1]
    shown = np.arange(len(sizes))
    if len(sizes) > _CURVE_POINTS:
        shown = np.unique(np.searchsorted(sizes, np.linspace(sizes[0], sizes[-1], _CURVE_POINTS)))
    result["curve"] = [[float(sizes[i]), float(reaching[i] / reaching[0])] for i in shown]
    return result


def _cell(draws: np.ndarray, blocks: TimeBlocks) -> dict[str, Any]:
    return {**bootstrap.interval(draws), "short": why_too_short("events", blocks)}


def _across_the_seam(labels: np.ndarray, count: int) -> np.ndarray:
    """(label,): new labels, equal for areas that touch across the first and last longitude."""
    west, east = labels[..., 0].ravel(), labels[..., -1].ravel()
    touch = (west > 0) & (east > 0)
    links = sparse.coo_array(
        (np.ones(touch.sum()), (west[touch], east[touch])), shape=(count + 1, count + 1)
    )
    return sparse.csgraph.connected_components(links, directed=False)[1]
