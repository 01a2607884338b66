"""Compares a statistic's map with the reference's."""

from typing import Any

import numpy as np

from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.metrics import bootstrap
from raywx.evaluation.metrics.table import Resampling, why_too_short


def compare_maps(
    draws: dict[str, np.ndarray], grid: OutputGrid, resamplings: dict[str, Resampling]
) -> dict[str, dict[str, Any]]:
    """By row: the regional `mean`, and the `error`, which is the RMS difference from the reference.

    Args:
        draws: Each row's statistic (1 + resample, point). One row must be the reference.
        grid: The points, which count by their area.
        resamplings: Each row's time blocks.
    """
    area, result = np.repeat(grid.cell_areas(), len(grid.lon)), {}
    for row, values in draws.items():
        short = why_too_short("map", resamplings[row].blocks, resamplings["reference"].blocks)
        mean, _ = bootstrap.mean_and_rms(values, area)
        _, error = bootstrap.mean_and_rms(values - draws["reference"], area)
        result[row] = {
            "mean": {**bootstrap.interval(mean), "short": short},
            "error": {**bootstrap.interval(None if row == "reference" else error), "short": short},
        }
    return result
