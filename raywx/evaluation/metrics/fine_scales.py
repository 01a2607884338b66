"""What Step 2 adds: its size, its size by level, and its skill from the coarse reference."""

from typing import Any

import numpy as np

from raywx.evaluation.data import EvaluationData, Fields, Step2Alone
from raywx.evaluation.metrics import bootstrap
from raywx.evaluation.metrics.table import Resampling, Sides, why_short
from raywx.evaluation.seasons import Matched
from raywx.evaluation.subsets import box, joined


def added_scales(
    debiased: Matched, full: Matched, names: list[str], sides: Sides
) -> dict[str, Any]:
    """The standard deviation of full minus debiased: raywx's over the reference's."""
    own, target, named = sides.gcm, sides.reference, box(slice(len(names)))
    ours = _pooled_std(named(joined(full.raywx)) - named(joined(debiased.raywx)), own)
    theirs = _pooled_std(named(full.reference.values) - named(debiased.reference.values), target)
    ratios = np.divide(ours, theirs, out=np.full_like(ours, np.nan), where=theirs > 0)
    short = why_short("added", own.blocks, target.blocks)
    return {
        "variables": {
            name: {**bootstrap.interval(draws), "short": short}
            for name, draws in zip(names, ratios.T, strict=True)
        }
    }


def _pooled_std(values: np.ndarray, side: Resampling) -> np.ndarray:
    """(resample, variable): the RMS over points of the standard deviation in time."""
    mean = values.mean(0, dtype=float)
    squares = [np.square(values[b] - mean).mean((2, 3)).sum(0) for b in side.blocks.slices()]
    return np.sqrt(side.weights @ np.array(squares) / (side.weights @ side.blocks.sizes)[:, None])


def level_ratios(evidence: EvaluationData) -> list[dict[str, Any]]:
    """For each level and variable, raywx's standard deviation over the reference's."""
    result = []
    for level in evidence.levels:
        ours, theirs = (
            np.sqrt(np.square(std, dtype=float).mean((1, 2)))
            for std in (level.raywx_std, level.reference_std)
        )
        # Levels may hold the modelled variables alone.
        named = zip(evidence.variables, ours, theirs, strict=False)
        result.append(
            {
                "level": level.level,
                "fine": level.level > evidence.coarse_level,
                "variables": {name: float(a / b) if b > 0 else None for name, a, b in named},
            }
        )
    return result


def crps(ensemble: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The fair CRPS of (member, ...) against (...); the absolute error for one member."""
    count = len(ensemble)
    error = np.abs(ensemble - truth).mean(0)
    if count == 1:
        return error
    ranks = 2 * np.arange(count) - count + 1
    return error - np.tensordot(ranks, np.sort(ensemble, axis=0), 1) / (count * (count - 1))


def step2_alone(
    evidence: EvaluationData, alone: Step2Alone, resamples: int, seed: int
) -> dict[str, Any]:
    """RMSE, CRPS and spread against the full reference, in its standard deviations."""
    coarse, truth = evidence.paired_with(alone)
    side = Resampling.from_members([truth], resamples, np.random.default_rng(seed))
    candidates = {
        "coarse": [coarse],
        "ridge": [alone.ridge] if alone.ridge else [],
        "mean": [alone.mean],
        "ensemble": alone.ensemble,
    }
    draws = {
        row: _paired_scores(members, truth, evidence.modelled, side)
        for row, members in candidates.items()
        if members
    }
    short = why_short("paired", side.blocks)
    gain = draws["mean"]["rmse"] - draws["ridge"]["rmse"] if "ridge" in draws else None
    return {
        "members": len(alone.ensemble),
        "rows": {
            row: {name: {**bootstrap.interval(d), "short": short} for name, d in scores.items()}
            for row, scores in draws.items()
        },
        "rmse_minus_ridge": {**bootstrap.interval(gain), "short": short},
    }


def _paired_scores(
    members: list[Fields], truth: Fields, modelled: int, side: Resampling
) -> dict[str, np.ndarray]:
    observed, count = truth.values[:, :modelled], len(members)
    std = observed.std(0, dtype=float)
    varies = observed.max(0) > observed.min(0)
    sums = np.full((len(side.blocks), 3), np.nan)
    for number, block in enumerate(side.blocks.slices() if varies.any() else []):
        errors = np.array([m.values[block, :modelled] - observed[block] for m in members])
        errors = errors[:, :, varies] / std[varies]
        variance = errors.var(0, ddof=1) if count > 1 else errors[0] * np.nan
        parts = np.square(errors.mean(0)), crps(errors, np.zeros(())), variance
        sums[number] = [part.mean(1).sum() for part in parts]
    square, ranked, variance = (bootstrap.ratio(side.weights, s, side.blocks.sizes) for s in sums.T)
    # The mean of a few members is further from the truth than their spread, by this factor.
    calibrated = np.sqrt(variance * (count + 1) / count / np.where(square > 0, square, np.nan))
    return {
        "rmse": np.sqrt(square),
        "crps": ranked,
        "spread": np.sqrt(variance),
        "spread_over_error": calibrated,
    }
