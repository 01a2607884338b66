"""The average annual loss (AAL) and the exceedance curves (OEP and AEP), with their intervals.

Each figure gets replicates from the catalogue's sampling error, by GCM year. Each replicate is then
scaled by the change that one of the reference's replicates makes to the same figure.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.stats

from raywx.catalogue.return_levels import REPLICATES, ReturnLevels, interval
from raywx.catalogue.risk.losses import Losses
from raywx.catalogue.risk.perturbation import PerturbedLosses

CONFIDENCE = 0.9


@dataclass(frozen=True)
class LossCurves:
    """Finds the figures. An interval is NaN where there is only one GCM year, or no loss at all."""

    losses: Losses
    perturbed: PerturbedLosses
    simulated_years: float = np.inf

    @property
    def _gcm_years(self) -> np.ndarray:
        return self.losses.years["gcm_year"].to_numpy()

    def average_annual_loss(self) -> dict[str, float]:
        """`aal`, `aal_low` and `aal_high`."""
        losses, sample = self.losses, self.perturbed
        mean = losses.weight @ losses.aggregate
        replicates = mean_replicates(losses.aggregate, losses.weight, self._gcm_years)
        low, high = self._interval(mean, replicates, sample.aggregate @ sample.weight)
        return {"aal": float(mean), "aal_low": float(low), "aal_high": float(high)}

    def exceedance(self, periods: np.ndarray) -> pd.DataFrame:
        """`oep` and `aep` by return period, each with `_low` and `_high`; NaN for too few years."""
        losses, sample = self.losses, self.perturbed
        estimate = ReturnLevels(losses.weight, self._gcm_years, periods, self.simulated_years)
        columns: dict[str, np.ndarray] = {}
        for name, values, perturbed in (
            ("oep", losses.occurrence, sample.occurrence),
            ("aep", losses.aggregate, sample.aggregate),
        ):
            levels, replicates = estimate(values)
            moved = _levels(perturbed, sample.weight, periods)
            low, high = self._interval(levels, replicates, moved)
            columns |= {name: levels, f"{name}_low": low, f"{name}_high": high}
        return pd.DataFrame(columns, pd.Index(periods, name="return_period"))

    def _interval(self, value: np.ndarray, replicates: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """`moved` is the figure in the sample of years: as it is, and then in each replicate."""
        if np.ptp(self._gcm_years) == 0 or not self.losses.aggregate.any():
            return np.full((2, *np.shape(value)), np.nan)
        base, replicates = moved[0], np.maximum(replicates, 0)
        # A figure of 0 cannot be scaled, so there the change is added.
        scaled = replicates * moved[1:] / np.where(base > 0, base, 1)
        low, high = interval(np.where(base > 0, scaled, replicates + moved[1:]), CONFIDENCE)
        return np.array([np.minimum(low, value), np.maximum(high, value)])


def mean_replicates(values: np.ndarray, weight: np.ndarray, gcm_years: np.ndarray) -> np.ndarray:
    """Replicates of a weighted mean, from the spread between GCM years. The weights add up to 1.

    Losses are very skewed, so a sample that lacks the worst years understates both the mean and its
    error. Hall's (1992) cubic transformation of the t statistic allows for that in closed form.
    """
    mean = weight @ values
    groups = np.unique(gcm_years, return_inverse=True)[1]
    errors = np.bincount(groups, weight * (values - mean))
    if len(errors) < 2 or not (spread := np.linalg.norm(errors)):
        return np.full(REPLICATES, mean)
    skew = np.sum((errors / spread) ** 3)
    even = np.random.default_rng(1).permutation((np.arange(REPLICATES) + 0.5) / REPLICATES)
    t = scipy.stats.t.ppf(even, len(errors) - 1)
    if abs(skew) > 1e-6:
        t = 3 / skew * (np.cbrt(1 + skew * (t - skew / 6)) - 1)
    return mean - t * spread * np.sqrt(len(errors) / (len(errors) - 1))


def _levels(values: np.ndarray, weight: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The return levels (row, period) of each row of (row, year)."""
    order, chances = np.argsort(-values), 1 / periods
    positions = np.cumsum(weight[order], axis=1) - weight[order] / 3
    ranked = np.take_along_axis(values, order, axis=1)
    return np.array([np.interp(chances, *row) for row in zip(positions, ranked, strict=True)])
