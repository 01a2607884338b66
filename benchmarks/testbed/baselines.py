"""The methods that a user would apply without raywx, scored in the same way."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.stats import norm

from benchmarks.testbed.fields import hazards, regional, split_years
from benchmarks.testbed.score import Summary, level_scores, scores, summarise


def baselines(
    years_of: Callable[[str], Iterable[np.ndarray]], truth: Summary, gcm_run: str = "long"
) -> dict[str, dict[str, float]]:
    """The scores of each baseline.

    Args:
        years_of: Gives each year of a named run, as (time, variable, harmonic).
        truth: What to score against.
        gcm_run: "long" or "stormy".
    """
    lat, lon = truth["lat"], truth["lon"]

    def read(name: str) -> np.ndarray:
        years = years_of(name)
        return np.concatenate([hazards(regional(year, lat=lat, lon=lon)[0]) for year in years])

    def score(series: np.ndarray) -> dict[str, float]:
        return scores(summarise(split_years(series), truth["threshold"], lat), truth)

    reference, gcm, run = map(read, ("reference", "gcm-train", f"gcm-{gcm_run}"))
    maxima = split_years(reference).max(1)
    gumbel: dict[str, float] = {}
    for period in (10, 100):
        gumbel |= level_scores(gumbel_level(maxima, period), truth, period)
    return {
        "raw GCM": score(run),
        "quantile mapping": score(quantile_mapping(gcm, reference, run)),
        "quantile mapping to 1e-4": score(quantile_mapping(gcm, reference, run, tail=1e-4)),
        "Gumbel fit of the reference": gumbel,
        "the reference itself": score(reference),
    }


def quantile_mapping(
    gcm: np.ndarray, reference: np.ndarray, run: np.ndarray, tail: float = 1e-3
) -> np.ndarray:
    """Map each series of `run` from the quantiles of `gcm` to those of `reference`.

    All three are (time, ...). The correction is constant beyond the outer `tail` on each side.
    """
    probabilities = norm.cdf(np.linspace(norm.ppf(tail), norm.ppf(1 - tail), 101))
    before, after = (np.quantile(series, probabilities, axis=0) for series in (gcm, reference))
    mapped = np.empty_like(run)
    for point in np.ndindex(run.shape[1:]):
        at = (..., *point)
        mapped[at] = run[at] + np.interp(run[at], before[at], after[at] - before[at])
    return mapped


def gumbel_level(maxima: np.ndarray, period: float) -> np.ndarray:
    """The return level of a Gumbel distribution, fitted by moments to maxima (year, ...)."""
    scale = maxima.std(0, ddof=1) * 6**0.5 / np.pi
    return maxima.mean(0) - scale * (np.euler_gamma + np.log(-np.log(1 - 1 / period)))
