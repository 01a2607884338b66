"""Wet days, their amounts, and wet and dry spells, from daily totals of rain."""

from typing import Any

import numpy as np

from raywx.data.times import DAY, TimeAxis
from raywx.evaluation.data import Fields, concatenate
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.metrics import clustering, statistics
from raywx.evaluation.metrics.maps import compare_maps
from raywx.evaluation.metrics.table import Resampling
from raywx.evaluation.names import RAIN_MEASURES

WET = 1.0  # millimetres a day, as in the ETCCDI indices
HEAVY = 0.99


def daily(member: Fields, variable: int, unit: float) -> Fields:
    """One variable in millimetres a day, on whole days. `unit` is the value that is 1 mm a day."""
    times, values = member.times, member.values[:, variable : variable + 1] / np.float32(unit)
    if times.step >= DAY:
        return Fields(values, times)
    days, starts, counts = np.unique(times.seconds // DAY, return_index=True, return_counts=True)
    means = np.add.reduceat(values, starts) / counts.astype(np.float32).reshape(-1, 1, 1, 1)
    whole = counts >= DAY // times.step
    return Fields(means[whole], TimeAxis(days[whole] * DAY, times.calendar, DAY))


def describe(
    records: dict[str, list[Fields]],
    variable: int,
    unit: float,
    grid: OutputGrid,
    resamples: int,
    seed: int,
) -> dict[str, Any] | None:
    """One variable's entry under `rain` in scores.json, or None if a record has no whole day."""
    resamplings, curves = {}, {}
    draws: dict[str, dict[str, np.ndarray]] = {measure: {} for measure in RAIN_MEASURES}
    for row, members in records.items():
        days = [found for member in members if len((found := daily(member, variable, unit)).times)]
        if not days:
            return None
        # The GCM and its corrections share their resamples.
        rng = np.random.default_rng([seed, {"reference": 1, "floor": 2}.get(row, 0)])
        resamplings[row] = resampling = Resampling.from_members(days, resamples, rng)
        values = concatenate(days)[:, 0]
        # Amounts are often stored to 0.1 mm, and a change of units must not make 1 mm a dry day.
        wet, dry = values >= WET - 1e-4, values < WET - 1e-4
        for measure, maps in _measures(values, wet, dry, resampling).items():
            draws[measure][row] = maps
        curves[row] = {
            name: [[hours / 24, share] for hours, share in spells["curve"]]
            for name, mask in (("wet_spell", wet), ("dry_spell", dry))
            for spells in [clustering.spells(mask, resampling)]
        }
    compared = {name: compare_maps(rows, grid, resamplings) for name, rows in draws.items()}
    return {
        row: {name: rows[row] for name, rows in compared.items()} | {"curves": curves[row]}
        for row in records
    }


def _measures(
    values: np.ndarray, wet: np.ndarray, dry: np.ndarray, resampling: Resampling
) -> dict[str, np.ndarray]:
    """Each measure's draws (1 + resample, point). A missing day is neither wet nor dry."""
    blocks, weights = resampling.blocks, resampling.weights
    values, wet, dry = (array.reshape(len(array), -1) for array in (values, wet, dry))

    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        sums = (np.add.reduceat(part, blocks.starts, dtype=float) for part in (top, bottom))
        return statistics.ratio(*sums)(weights)

    def spell(inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        # The mean length is one over a day's chance of being the last. Counting only the days whose
        # next day is known keeps gaps and missing values from shortening the spells.
        goes_on, ends = (inside & np.roll(mask, -1, axis=0) for mask in (inside, outside))
        for run in blocks.runs:
            goes_on[run.stop - 1] = ends[run.stop - 1] = False
        return ratio(goes_on | ends, ends) * blocks.step / DAY

    return {
        "wet_days": ratio(wet, wet | dry),
        "intensity": ratio(np.where(wet, values, 0), wet),
        "heavy": statistics.quantiles(values, blocks, [HEAVY])(weights)[:, 0],
        "wet_spell": spell(wet, dry),
        "dry_spell": spell(dry, wet),
    }
