"""Return levels from a generalised Pareto distribution fitted to peaks over a threshold."""

from typing import Any

import numpy as np

from raywx.data.times import DAY
from raywx.evaluation.metrics import bootstrap
from raywx.evaluation.metrics.blocks import Blocks
from raywx.evaluation.metrics.table import Resampling

YEAR = 365.25 * DAY
PERIODS = (0.1, 0.25, 0.5, 1, 2, 5, 10, 20, 50, 100)  # years
THRESHOLD = 0.95
FEWEST_PEAKS, ENOUGH_PEAKS = 10, 20
# Beyond these the variance is infinite or the density ends in a cliff; few peaks can suggest both.
_SHAPES = (-0.5, 0.5)


def peaks(series: np.ndarray, blocks: Blocks, threshold: float) -> np.ndarray:
    """The time index of each event's maximum. A day below the threshold, or a gap, ends one."""
    above = np.flatnonzero(series > threshold)
    if not len(above):
        return above
    run = blocks.run_stops[blocks.holding(above)]
    new = np.r_[True, (np.diff(above) > max(1, DAY / blocks.step)) | (np.diff(run) != 0)]
    by_event_then_size = np.lexsort((-series[above], np.cumsum(new)))
    return above[by_event_then_size[new]]


def fit_pareto(excesses: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shape and scale (resample,) by L-moments, from ascending excesses and (resample, peak)."""
    total = weights.sum(1)
    below = np.cumsum(weights, axis=1) - weights
    above = total[:, None] - below - weights
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = weights @ excesses / total
        half_gap = (weights * (below - above)) @ excesses / (2 * (weights * below).sum(1))
        shape = np.clip(2 - mean / np.maximum(half_gap, 0), *_SHAPES)
    return shape, mean * (1 - shape)


def return_levels(series: np.ndarray, side: Resampling, sign: int) -> dict[str, Any]:
    """The level that (time,) passes once in each period: upward if `sign` is 1, else downward."""
    signed, blocks = sign * series.astype(float), side.blocks
    threshold = float(np.quantile(signed, THRESHOLD))
    index = peaks(signed, blocks, threshold)
    index = index[np.argsort(signed[index])]
    years = blocks.steps * blocks.step / YEAR
    draws = np.full((len(PERIODS), len(side.weights)), np.nan)
    if len(index) >= FEWEST_PEAKS:
        weights = side.weights[:, blocks.holding(index)]
        shape, scale = fit_pareto(signed[index] - threshold, weights)
        shape = np.where(np.abs(shape) < 1e-9, 1e-9, shape)
        per_year = weights.sum(1) / (side.weights @ blocks.sizes * blocks.step / YEAR)
        events = np.outer(PERIODS, per_year)
        draws = threshold + scale / shape * (np.maximum(events, 1) ** shape - 1)
        # A period that holds less than one event has its level below the threshold.
        draws[events[:, 0] < 1] = np.nan
    short = f"{len(index)} of the {ENOUGH_PEAKS} peaks that a fit needs"
    return {
        "years": years,
        "peaks": len(index),
        "short": short if len(index) < ENOUGH_PEAKS else None,
        "levels": [
            {**bootstrap.interval(sign * values), "beyond_record": period > years * 1.01}
            for period, values in zip(PERIODS, draws, strict=True)
        ],
    }
