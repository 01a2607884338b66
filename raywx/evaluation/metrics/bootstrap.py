"""Block-bootstrap weights, and percentile intervals.

Throughout, an array of draws holds the record's own value first and the resamples after it.
"""

import numpy as np

from raywx.evaluation.metrics.blocks import TimeBlocks

CONFIDENCE = 0.95
_SMALLEST_STRATUM = 3

Interval = dict[str, float | None]


def weights(blocks: TimeBlocks, resamples: int, rng: np.random.Generator) -> np.ndarray:
    """(1 + resample, block): how often each block counts.

    Blocks are drawn within their quarter of the year, so a resample keeps the mix of seasons.
    Drawing n - 1 of n and scaling up (Rao and Wu) keeps a small stratum's variance unbiased.
    """
    strata = blocks.quarters.copy()
    sizes = np.bincount(strata)
    small = sizes[strata] < _SMALLEST_STRATUM
    strata[small] = -1 if small.sum() >= _SMALLEST_STRATUM else sizes.argmax()
    result = np.ones((1 + resamples, len(blocks)))
    for stratum in np.unique(strata):
        chosen = np.flatnonzero(strata == stratum)
        if (count := len(chosen)) > 1:
            drawn = rng.multinomial(count - 1, np.full(count, 1 / count), size=resamples)
            result[1:, chosen] = drawn * count / (count - 1)
    return result


def centered(draws: np.ndarray) -> np.ndarray:
    """The draws, shifted so that the resamples have the record's value as their median."""
    return np.concatenate([draws[:1], draws[1:] - np.median(draws[1:]) + draws[0]])


def interval(draws: np.ndarray | None) -> Interval:
    """The value and its percentile interval, widened if necessary to include the value."""
    if draws is None or not np.isfinite(draws[0]):
        return {"value": None, "low": None, "high": None}
    value, resamples = float(draws[0]), draws[1:][np.isfinite(draws[1:])]
    if not len(resamples):
        return {"value": value, "low": None, "high": None}
    # Weibull positions keep the coverage with as few as 40 resamples.
    tail = (1 - CONFIDENCE) / 2
    low, high = np.quantile(resamples, [tail, 1 - tail], method="weibull")
    return {"value": value, "low": min(float(low), value), "high": max(float(high), value)}


def ratio(weights: np.ndarray, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Draws of sum(sums) / sum(counts), both (block,). NaN where the denominator is 0."""
    total = weights @ counts
    return np.divide(weights @ sums, total, out=np.full(len(total), np.nan), where=total > 0)


def mean_and_rms(
    values: np.ndarray, area: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """Draws of the weighted mean and root mean square of (draw, item), over the items with a value.

    A resample's plain RMS would hold sampling noise twice, so it is projected onto the record's
    vector instead, as in the headline scores.
    """
    known = ~np.isnan(values[0])
    if not known.any():
        return None, None
    share = np.ones(known.sum()) if area is None else area[known]
    share = share / share.sum()
    values = np.where(np.isnan(values), values[0], values)[:, known].astype(float)
    size = np.sqrt(np.square(values[0]) @ share)
    projected = values @ (share * values[0]) / (size or 1)
    rms = np.maximum(centered(projected), 0) if len(values) > 1 else projected
    return values @ share, rms
