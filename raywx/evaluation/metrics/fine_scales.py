"""Scores of Step 2: the amplitude of the scales it adds, and its skill on the coarse reference."""

from typing import Any

import numpy as np

from raywx.evaluation.data import EvaluationData, Fields, Step2Alone, box, concatenate
from raywx.evaluation.metrics import bootstrap, missing
from raywx.evaluation.metrics.table import Resampling, Resamplings, why_too_short
from raywx.evaluation.seasons import MatchedRecords


def added_scales(
    debiased: MatchedRecords, full: MatchedRecords, names: list[str], resamplings: Resamplings
) -> dict[str, Any]:
    """The standard deviation of full minus debiased: raywx's divided by the reference's."""
    output, target, modelled = resamplings.gcm, resamplings.reference, box(slice(len(names)))
    ours = _pooled_std(
        modelled(concatenate(full.raywx)) - modelled(concatenate(debiased.raywx)), output
    )
    theirs = _pooled_std(
        modelled(full.reference.values) - modelled(debiased.reference.values), target
    )
    ratios = np.divide(ours, theirs, out=np.full_like(ours, np.nan), where=theirs > 0)
    short = why_too_short("added", output.blocks, target.blocks)
    return {
        "variables": {
            name: {**bootstrap.interval(draws), "short": short}
            for name, draws in zip(names, ratios.T, strict=True)
        }
    }


def _pooled_std(values: np.ndarray, resampling: Resampling) -> np.ndarray:
    """(resample, variable): the RMS over points of the standard deviation in time."""
    mean, sums, counts = missing.mean(values), [], []
    for block in resampling.blocks.slices():
        squares = np.square(values[block] - mean)
        sums.append(np.nansum(squares, (0, 2, 3)))
        counts.append((~np.isnan(squares)).sum((0, 2, 3)))
    return np.sqrt(missing.divide(resampling.weights @ sums, resampling.weights @ counts))


def level_ratios(data: EvaluationData) -> list[dict[str, Any]]:
    """By wavelet level and variable, raywx's standard deviation divided by the reference's."""
    result = []
    for level in data.levels:
        ours, theirs = (
            np.sqrt(missing.mean(np.square(std, dtype=float), (1, 2)))
            for std in (level.raywx_std, level.reference_std)
        )
        # A level may lack the wind variables, which come last.
        named = zip(data.variables, ours, theirs, strict=False)
        result.append(
            {
                "level": level.level,
                "fine": level.level > data.coarse_level,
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
    data: EvaluationData, alone: Step2Alone, resamples: int, seed: int
) -> dict[str, Any]:
    """RMSE, CRPS and spread against the full reference, in its standard deviations."""
    coarse, truth = data.paired_with(alone)
    resampling = Resampling.from_members([truth], resamples, np.random.default_rng(seed))
    candidates = {
        "coarse": [coarse],
        "ridge": [alone.ridge] if alone.ridge else [],
        "mean": [alone.mean],
        "ensemble": alone.ensemble,
    }
    draws = {
        row: _paired_scores(members, truth, data.modelled, resampling)
        for row, members in candidates.items()
        if members
    }
    short = why_too_short("paired", resampling.blocks)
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
    members: list[Fields], truth: Fields, modelled: int, resampling: Resampling
) -> dict[str, np.ndarray]:
    observed, count = truth.values[:, :modelled], len(members)
    std, varies = missing.std(observed), missing.varies(observed)
    sums, counts = np.zeros((2, len(resampling.blocks), 3))
    for number, block in enumerate(resampling.blocks.slices() if varies.any() else []):
        errors = np.array([m.values[block, :modelled] - observed[block] for m in members])
        errors = errors[:, :, varies] / std[varies]
        variance = errors.var(0, ddof=1) if count > 1 else errors[0] * np.nan
        parts = np.square(errors.mean(0)), crps(errors, np.zeros(())), variance
        sums[number] = [np.nansum(part) for part in parts]
        counts[number] = [np.count_nonzero(~np.isnan(part)) for part in parts]
    square, mean_crps, variance = (
        bootstrap.ratio(resampling.weights, *pair) for pair in zip(sums.T, counts.T, strict=True)
    )
    # The mean of a few members is further from the truth than their spread, by this factor.
    spread_over_error = np.sqrt(
        variance * (count + 1) / count / np.where(square > 0, square, np.nan)
    )
    return {
        "rmse": np.sqrt(square),
        "crps": mean_crps,
        "spread": np.sqrt(variance),
        "spread_over_error": spread_over_error,
    }
