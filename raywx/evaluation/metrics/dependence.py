"""The dependence between variables: the correlation of their anomalies at each point."""

from itertools import combinations
from typing import Any

import numpy as np

from raywx.evaluation.data import Fields, concatenate
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.metrics import missing, statistics
from raywx.evaluation.metrics.maps import compare_maps
from raywx.evaluation.metrics.table import Resamplings

MOST_VARIABLES = 6


def describe(
    records: dict[str, list[Fields]], names: list[str], grid: OutputGrid, resamplings: Resamplings
) -> list[dict[str, Any]]:
    """For each pair of the first variables, which `names` lists: its `variables` and `rows`."""
    pairs = list(combinations(range(min(len(names), MOST_VARIABLES)), 2))
    by_row = {row: resamplings.for_row(row) for row in records}
    draws: list[dict[str, np.ndarray]] = [{} for _ in pairs]
    for row, members in records.items() if pairs else ():
        anomalies = [_anomalies(members, number) for number in range(pairs[-1][1] + 1)]
        for (first, second), found in zip(pairs, draws, strict=True):
            correlate = statistics.correlation(
                anomalies[first], anomalies[second], by_row[row].blocks
            )
            found[row] = correlate(by_row[row].weights)[:, 0]
    return [
        {"variables": [names[number] for number in pair], "rows": compare_maps(found, grid, by_row)}
        for pair, found in zip(pairs, draws, strict=True)
    ]


def _anomalies(members: list[Fields], variable: int) -> np.ndarray:
    """(time, point), less each calendar month's mean, standardised, and NaN where constant.

    Without that, the seasonal cycles would decide the correlation.
    """
    values = concatenate([member.subset(lambda v: v[:, variable]) for member in members])
    values = values.reshape(len(values), -1).copy()
    varies = missing.varies(values)
    months = np.concatenate([member.times.month() for member in members])
    for month in np.unique(months):
        values[months == month] -= missing.mean(values[months == month]).astype(values.dtype)
    return missing.divide(values, (varies * missing.std(values)).astype(values.dtype))
