"""The six headline scores: bulk, tails, seasons, spectrum, propagation and GCM correlation.

The key of the GCM correlation is `kept`.
"""

from collections.abc import Callable

import numpy as np

from raywx.data.split import SEGMENT
from raywx.evaluation.data import Fields
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.metrics import missing, statistics
from raywx.evaluation.metrics.blocks import TimeBlocks, split_into_blocks
from raywx.evaluation.metrics.statistics import Statistic
from raywx.evaluation.names import ERRORS, SCORES

BULK = (0.1, 0.3, 0.5, 0.7, 0.9)
TAILS = (0.005, 0.01, 0.99, 0.995)
_RESAMPLES_AT_ONCE = 32


class Scorer:
    """Scores candidates against one reference, under any weights on the two records' blocks.

    Errors are in units of the reference's standard deviation, so series that are constant or
    have no data are left out.
    """

    def __init__(self, reference: Fields, grid: OutputGrid) -> None:
        self.blocks = split_into_blocks([reference.times])
        flat = reference.values.reshape(len(reference.values), -1)
        self._varies = missing.varies(flat)
        self._mean = missing.mean(flat).astype(np.float32)[self._varies]
        self._scale = missing.std(flat).astype(np.float32)[self._varies]
        here, there = statistics.neighbor_pairs(reference.values.shape[1:], grid)
        usable = self._varies[here] & self._varies[there]
        renumbered = np.cumsum(self._varies) - 1
        self._pairs = renumbered[here[usable]], renumbered[there[usable]]
        self._values = self._standardised([reference])
        self._targets: dict[tuple[str, tuple[int, ...]], Statistic] = {}

    def scores(
        self,
        candidate: list[Fields],
        gcm: list[Fields] | None,
        blocks: TimeBlocks,
        weights: np.ndarray,
        reference_weights: np.ndarray,
        observed: bool = False,
    ) -> dict[str, np.ndarray | None]:
        """Each score's draws, or None if it has no value.

        Weights are (1 + resample, block), and their first row, all ones, is the record itself.
        Only an `observed` candidate may lack values. In a model's, one NaN makes every score NaN.
        """
        result: dict[str, np.ndarray | None] = dict.fromkeys(SCORES)
        if not self._varies.any():
            return result
        values = self._standardised(candidate)
        if not observed and np.isnan(values).any():
            return dict.fromkeys(SCORES, np.full(len(weights), np.nan))
        for name in ERRORS:
            parts = self._shared_parts(name, blocks)
            if not parts:
                continue
            if (name, parts) not in self._targets:
                self._targets[name, parts] = self._statistic(name, self._values, self.blocks, parts)
            statistic, target = (
                self._statistic(name, values, blocks, parts),
                self._targets[name, parts],
            )
            result[name] = _rms_difference(statistic, weights, target, reference_weights)
        if gcm is not None:
            correlate = statistics.correlation(values, self._standardised(gcm), blocks)
            result["kept"] = _in_batches(lambda i: correlate(weights[i]).mean((1, 2)), len(weights))
        return result

    def _standardised(self, members: list[Fields]) -> np.ndarray:
        """(time, series), in the reference's standard deviations about its mean."""
        flat = [member.values.reshape(len(member.values), -1) for member in members]
        values = np.concatenate(flat, dtype=np.float32)
        if not self._varies.all():
            values = values.compress(self._varies, axis=1)
        values -= self._mean
        values /= self._scale
        return values

    def _shared_parts(self, name: str, blocks: TimeBlocks) -> tuple[int, ...]:
        """The quarters or lags that both records hold; empty if the score cannot be computed."""
        longest = min(max(r.stop - r.start for r in each.runs) for each in (blocks, self.blocks))
        if name == "seasons":
            return tuple(np.intersect1d(blocks.quarters, self.blocks.quarters).tolist())
        if name == "spectrum":
            return (SEGMENT,) if longest >= SEGMENT else ()
        if name == "propagation":
            lags = statistics.lag_steps(self.blocks.step)
            return tuple(lags) if len(self._pairs[0]) and longest >= lags[-1] + 3 else ()
        return (0,)

    def _statistic(
        self, name: str, values: np.ndarray, blocks: TimeBlocks, parts: tuple[int, ...]
    ) -> Statistic:
        if name == "seasons":
            return statistics.quarter_means(values, blocks, parts)
        if name == "spectrum":
            return statistics.log_spectrum(values, blocks)
        if name == "propagation":
            return statistics.lagged_correlations(values, blocks, *self._pairs, parts)
        return statistics.quantiles(values, blocks, BULK if name == "bulk" else TAILS)


def headline(
    candidate: list[Fields],
    reference: Fields,
    gcm: list[Fields] | None,
    lat: np.ndarray,
    lon: np.ndarray,
) -> dict[str, float | None]:
    """The six scores of the pooled members, over all their variables and times.

    Args:
        candidate: The members to score.
        reference: The record to score them against. Its times may differ from theirs.
        gcm: The raw GCM on the candidate's times, or None to skip the GCM correlation.
        lat: The grid's latitudes, ascending and evenly spaced.
        lon: The grid's longitudes, likewise.

    Returns:
        Each score by its key, or None where the data is too short or the grid too small for it.
    """
    scorer = Scorer(reference, OutputGrid(np.asarray(lat), np.asarray(lon)))
    blocks = split_into_blocks([member.times for member in candidate])
    once, reference_once = np.ones((1, len(blocks))), np.ones((1, len(scorer.blocks)))
    scores = scorer.scores(candidate, gcm, blocks, once, reference_once)
    return {name: None if value is None else float(value[0]) for name, value in scores.items()}


def _rms_difference(
    statistic: Statistic, weights: np.ndarray, target: Statistic, target_weights: np.ndarray
) -> np.ndarray:
    """The RMS error, then each resample's error vector projected onto the record's.

    A resample's plain RMS would be too large, because it adds its own sampling noise to the
    record's. The projection is linear in the added noise, so that noise averages to zero.
    """
    error = (statistic(weights[:1]) - target(target_weights[:1])).ravel().astype(float)
    known = ~np.isnan(error)
    if not known.any():
        return np.full(len(weights), np.nan)
    error = error[known]
    size = np.sqrt(np.mean(np.square(error)))
    direction = error / (size * len(error)) if size > 0 else error

    def batch(rows: slice) -> np.ndarray:
        errors = statistic(weights[1:][rows]) - target(target_weights[1:][rows])
        return errors.reshape(len(errors), -1).compress(known, axis=1) @ direction

    return np.concatenate([[size], _in_batches(batch, len(weights) - 1)])


def _in_batches(compute: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
    starts = range(0, count, _RESAMPLES_AT_ONCE)
    return np.concatenate([[], *(compute(slice(i, i + _RESAMPLES_AT_ONCE)) for i in starts)])
