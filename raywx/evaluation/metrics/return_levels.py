"""Return levels from a generalised Pareto distribution (GPD) fitted to peaks over a threshold.

With `rate` peaks a year above the threshold, the level passed once in `period` years is

    threshold + scale * ((rate * period) ** shape - 1) / shape.

The value comes from L-moments and the interval from the profile likelihood. A bootstrap interval
would be too narrow at long periods, because no resample holds a peak above the record's largest.
"""

from typing import Any

import numpy as np
from scipy import special

from raywx.data.times import DAY
from raywx.evaluation.metrics import missing
from raywx.evaluation.metrics.blocks import TimeBlocks
from raywx.evaluation.metrics.bootstrap import CONFIDENCE

YEAR = 365.25 * DAY
PERIODS = (0.1, 0.25, 0.5, 1, 2, 5, 10, 20, 50, 100)  # years
THRESHOLD = 0.95
MIN_PEAKS, ENOUGH_PEAKS = 10, 20
# A real tail only approaches a GPD. With more peaks than this, the bias of fitting the moderate
# ones outgrows the sampling error, and the interval misses (measured on Gaussian red noise).
TAIL_PEAKS = 100
# A short period uses more: this many times the number of peaks expected above its level.
_PEAKS_PER_EXCEEDANCE = 4
# Above 0.5 the variance is infinite, and below -0.5 the likelihood is irregular.
_MAX_SHAPE = 0.5
# The chi-squared limit is asymptotic, and gives intervals that are too narrow for 100 peaks or
# fewer. This factor on it was calibrated on simulated records of 1 to 40 years.
_LIMIT_FACTOR = 1.3


def peaks(series: np.ndarray, blocks: TimeBlocks, threshold: float) -> np.ndarray:
    """The time index of each event's maximum. A day below the threshold or a gap ends an event."""
    above = np.flatnonzero(series > threshold)
    if not len(above):
        return above
    run = blocks.run_stops[blocks.block_of(above)]
    new = np.r_[True, (np.diff(above) > max(1, DAY / blocks.step)) | (np.diff(run) != 0)]
    by_event_then_size = np.lexsort((-series[above], np.cumsum(new)))
    return above[by_event_then_size[new]]


def fit_pareto(excesses: np.ndarray) -> tuple[float, float]:
    """The GPD's shape and scale by L-moments, from ascending excesses over the threshold."""
    count, mean = len(excesses), float(excesses.mean())
    l_scale = float((2 * np.arange(count) - count + 1) @ excesses) / (count * (count - 1))
    shape = min(max(2 - mean / l_scale, -_MAX_SHAPE), _MAX_SHAPE) if l_scale > 0 else -_MAX_SHAPE
    return shape, mean * (1 - shape)


def profile_interval(
    excesses: np.ndarray, events: np.ndarray, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Profile-likelihood bounds on return levels, measured from the threshold.

    The bounds are the lowest and highest level among all shapes, scales and rates whose deviance
    is within the chi-squared limit. They are searched on a grid in which the likelihood separates:
    for `theta = shape / scale`, the best shape is `mean(log(1 + theta * excess))` (Grimshaw's
    reduction), and multiplying it by `factor` adds `2 n (log(factor) + 1 / factor - 1)` to the
    deviance. The data is therefore read once for each theta.

    Args:
        excesses: (peak,), the positive excesses of independent peaks over the threshold.
        events: (period,), the number of such peaks expected in each return period.
        confidence: The probability that an interval should cover the true level.

    Returns:
        The lower and the upper bounds, each (period,).
    """
    count = len(excesses)
    # Every theta keeps the largest excess inside the GPD's support. An even count avoids 0.
    theta = np.expm1(np.linspace(-7, 7, 400))[:, None] / excesses.max()
    best_shape = np.log1p(theta * excesses).mean(1, keepdims=True)
    factor = np.exp(np.linspace(-4, 4, 49) / np.sqrt(count))
    shape = best_shape * factor
    scale = shape / theta
    deviance = 2 * count * (np.log(scale) + best_shape + 1 / factor)
    deviance[np.abs(shape) > _MAX_SHAPE] = np.inf
    limit = special.chdtri(1, 1 - confidence) * _LIMIT_FACTOR
    slack = limit - (deviance - deviance.min())
    inside = slack >= 0
    # The count of peaks is Poisson, so the remaining deviance lets the log rate move this far.
    shift = np.sqrt(slack[inside] / count)
    low, high = (
        _excess_level(shape[inside], scale[inside], np.log(events)[:, None] + sign * shift)
        for sign in (-1, 1)
    )
    return low.min(1), high.max(1)


def return_levels(
    series: np.ndarray, blocks: TimeBlocks, sign: int, confidence: float = CONFIDENCE
) -> dict[str, Any]:
    """The level that a series passes once in each of `PERIODS`, with its interval.

    Args:
        series: (time,), the members end to end. Missing values shorten the record.
        blocks: The series' time step and gaps.
        sign: 1 for high extremes, and -1 for low ones.
        confidence: The probability that an interval should cover the true level.

    Returns:
        The entry of scores.json for one series. A level is None if there are too few peaks to
        fit, or if its period is so short that the level lies below the threshold.
    """
    signed = sign * series.astype(float)
    threshold = float(missing.quantiles(signed, [THRESHOLD])[0])
    heights = np.sort(signed[peaks(signed, blocks, threshold)])
    years = int(np.count_nonzero(~np.isnan(series))) * blocks.step / YEAR
    periods = np.array(PERIODS)
    found = np.full((len(periods), 3), np.nan)
    if len(heights) >= MIN_PEAKS:
        wanted = np.maximum(TAIL_PEAKS, _PEAKS_PER_EXCEEDANCE * years / periods).astype(int)
        counts = np.minimum(wanted, len(heights))
        for count in np.unique(counts):
            # The threshold rises to the highest peak left out. Tied peaks stay together.
            base = heights[heights < heights[-count]].max(initial=threshold)
            chosen = counts == count
            excesses = heights[heights > base] - base
            found[chosen] = base + _fit_levels(excesses, periods[chosen] / years, confidence)
    short = f"only {len(heights)} of the {ENOUGH_PEAKS} peaks that a fit needs"
    return {
        "years": years,
        "peaks": len(heights),
        "short": short if len(heights) < ENOUGH_PEAKS else None,
        "levels": [
            {**_cell(sign * row), "beyond_record": period > years * 1.01}
            for period, row in zip(PERIODS, found, strict=True)
        ],
    }


def _fit_levels(excesses: np.ndarray, periods: np.ndarray, confidence: float) -> np.ndarray:
    """(period, 3): the value and its two bounds, for periods in units of the record's length."""
    events = len(excesses) * periods
    value = _excess_level(*fit_pareto(excesses), np.log(events))
    levels = np.stack([value, *profile_interval(excesses, events, confidence)], axis=1)
    if excesses[0] == excesses[-1]:  # The variable is at a hard limit, so it has no tail to fit.
        levels[:] = excesses[0]
    levels[events < 1] = np.nan
    return levels


def _excess_level(
    shape: np.ndarray | float, scale: np.ndarray | float, log_events: np.ndarray
) -> np.ndarray:
    """The module's formula without the threshold, in a form that also holds for a shape of 0."""
    return scale * log_events * special.exprel(shape * log_events)


def _cell(levels: np.ndarray) -> dict[str, float | None]:
    """The value `levels[0]`, and the smallest interval that holds it and both bounds."""
    if not np.isfinite(levels).all():
        return {"value": None, "low": None, "high": None}
    return {"value": float(levels[0]), "low": float(levels.min()), "high": float(levels.max())}
