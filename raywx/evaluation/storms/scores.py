"""Compares a record's storms with the reference's. Intervals resample years, or storms."""

from typing import Any

import numpy as np

from raywx.evaluation.metrics import bootstrap, missing
from raywx.evaluation.storms.composites import composite, leaves_the_picture
from raywx.evaluation.storms.tally import StormTally

PERIODS = (2, 10, 100)  # years
MIN_YEARS, MIN_STORMS = 5, 20
# An empirical level from fewer return periods than this rests on one or two years.
_PERIODS_IN_RECORD = 3
_SEVERITY_PERIOD = 10
_MOST_POINTS = 2000  # at which return levels are resampled

Cell = dict[str, Any]


def too_few_years(years: int, period: float = 0) -> str | None:
    """Why a mean over the years, or their level for a return period, cannot be relied on."""
    needed = max(MIN_YEARS, _PERIODS_IN_RECORD * period)
    return f"only {years} of the {needed} whole years that it needs" if years < needed else None


def too_few_storms(storms: int) -> str | None:
    short = storms < MIN_STORMS
    return f"only {storms} of the {MIN_STORMS} storms that a composite needs" if short else None


class StormDraws:
    """A record's storm statistics. Each array holds the record's own value, then the resamples.

    Attributes:
        severity: By name, (draw,). A name that ends in `_10` is the 10-year level, not the mean.
        levels: (draw, period, point), of the hazard.
        area: (point,), the weight of each of those points.
        composites: (draw, 3, row, column), or None if there is no storm or the grid is too small.
    """

    def __init__(self, tally: StormTally, resamples: int, rng: np.random.Generator) -> None:
        self.tally, self.years, self.storms = tally, tally.years.count, tally.storms
        picks = _picks(self.years, resamples, rng)
        self.severity = {}
        for name, annual in (("worst", tally.worst), ("total", tally.total)):
            drawn = annual[picks].T
            self.severity[name] = missing.mean(drawn)
            self.severity[f"{name}_10"] = _levels(drawn, (_SEVERITY_PERIOD,))[0]

        area = tally.definition.area.ravel()
        points = np.flatnonzero(area)
        if len(points) > _MOST_POINTS:
            points = np.random.default_rng(0).choice(points, _MOST_POINTS, replace=False)
        maxima, self.area = tally.maxima.reshape(self.years, len(area))[:, points], area[points]
        self.levels = np.array([_levels(maxima[years], PERIODS) for years in picks])

        self.composites = None
        if count := len(self.storms):
            weights = [np.bincount(row, minlength=count) for row in _picks(count, resamples, rng)]
            self.composites = composite(self.storms, np.array(weights, np.float32))


def _picks(count: int, resamples: int, rng: np.random.Generator) -> np.ndarray:
    """(draw, count): every item once, and then the resamples."""
    return np.vstack([np.arange(count), rng.integers(max(count, 1), size=(resamples, count))])


def _levels(annual: np.ndarray, periods: tuple[int, ...]) -> np.ndarray:
    """(period, series) from (year, series). A period longer than the record has no level."""
    levels = np.full((len(periods), annual.shape[1]), np.nan, np.float32)
    if within := [period for period in periods if period <= len(annual)]:
        chances = [1 - 1 / period for period in within]
        levels[: len(within)] = missing.quantiles(annual, chances, median_unbiased=True)
    return levels


def describe(own: StormDraws, reference: StormDraws) -> dict[str, Any]:
    """One row of scores.json's `storms`. The reference's own row has no errors or ratios."""
    years, compared = min(own.years, reference.years), own is not reference
    severity = {}
    for name, draws in own.severity.items():
        period = _SEVERITY_PERIOD if name.endswith("_10") else 0
        ratio = missing.divide(draws, reference.severity[name]) if compared else None
        severity[name] = {
            **_cell(draws, too_few_years(own.years, period)),
            "ratio": _cell(ratio, too_few_years(years, period)),
        }
    return {
        "years": own.years,
        "storms": len(own.storms),
        "worst_by_year": own.tally.worst.tolist(),
        "total_by_year": np.nan_to_num(own.tally.total).tolist(),
        "severity": severity,
        "levels": [_describe_level(own, reference, number) for number in range(len(PERIODS))],
        **_describe_composite(own, reference),
    }


def _describe_level(own: StormDraws, reference: StormDraws, number: int) -> dict[str, Cell]:
    sign, period = own.tally.definition.variable.sign, PERIODS[number]
    levels, targets = (sign * record.levels[:, number] for record in (own, reference))
    mean, _ = bootstrap.mean_and_rms(levels, own.area)
    bias, rms = (
        bootstrap.mean_and_rms(levels - targets, own.area) if own is not reference else (None, None)
    )
    short = too_few_years(min(own.years, reference.years), period)
    return {
        "mean": _cell(mean, too_few_years(own.years, period)),
        "bias": _cell(bias, short),
        "rms": _cell(rms, short),
    }


def _describe_composite(own: StormDraws, reference: StormDraws) -> dict[str, Any]:
    frame, composites = own.tally.frame, own.composites
    short = too_few_storms(len(own.storms))
    if frame is None or composites is None:
        empty = _cell(None, short if frame else "the grid has fewer than 4 by 4 points")
        return {"shape": empty, "speed": empty, "direction": empty, "composite": None}
    shape = None
    if reference.composites is not None and own is not reference:
        core, target = frame.core_of(composites), frame.core_of(reference.composites)
        _, error = bootstrap.mean_and_rms(core - target)
        _, size = bootstrap.mean_and_rms((target + 0 * core)[:1])
        shape = None if error is None or size is None else error / size
    east, poleward = frame.velocity(composites, own.storms)
    direction = np.degrees(np.arctan2(poleward, east))
    direction = direction[0] + (direction - direction[0] + 180) % 360 - 180
    lost = "the storms move beyond the data" if leaves_the_picture(composites[0]) else None
    picture = composites[0].astype(float).round(3)
    return {
        "shape": _cell(shape, too_few_storms(min(len(own.storms), len(reference.storms)))),
        "speed": _cell(np.hypot(east, poleward), short or lost),
        "direction": _cell(direction, short or lost),
        "composite": np.where(np.isnan(picture), np.array(None), picture).tolist(),
    }


def _cell(draws: np.ndarray | None, short: str | None) -> Cell:
    """A record that is too short gets no interval, which would be far too narrow."""
    shown = draws[:1] if short and draws is not None else draws
    return {**bootstrap.interval(shown), "short": short}
