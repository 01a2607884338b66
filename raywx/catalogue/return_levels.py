"""Return levels of weighted annual values, and their sampling error by GCM year.

Realisations of one GCM year share its large-scale weather, so they are not independent years. The
error here is that of resampling whole GCM years. It is found in closed form, which stays quick for
a million years: the variance between GCM years of the count of exceedances gives an effective
number of years, and that gives the rank of the true level in the sample (Woodruff's interval).
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.special

from raywx.errors import ConfigError

REPLICATES = 400
# The tail's slope, and how far realisations depend on each other there, are taken from the highest
# values: as many as this many GCM years have, at least.
_TAIL_YEARS = 10


def checked_periods(periods: Sequence[float] | float, confidence: float) -> np.ndarray:
    """The return periods as an array, once they and the confidence are seen to make sense."""
    try:
        values = np.atleast_1d(np.asarray(periods, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values > 1)).all():
        raise ConfigError(f"return periods are numbers of years above 1, not {periods!r}")
    if not isinstance(confidence, float | np.floating) or not 0 < confidence < 1:
        raise ConfigError(f"the confidence lies between 0 and 1, such as 0.9, not {confidence!r}")
    return values


class ReturnLevels:
    """Estimates return levels from one value a year, for any number of series over the same years.

    Args:
        weights: Each year's weight. Only their ratios matter.
        gcm_years: A label for each year, which is the same for realisations of one GCM year.
        periods: Return periods in years.
        simulated_years: For a subsample, how many simulated years it stands for.

    Attributes:
        longest_period: The longest return period that the years support: one over the smallest
            share of the weight, but at most `simulated_years`, since reweighting adds no years.
    """

    def __init__(
        self,
        weights: np.ndarray,
        gcm_years: np.ndarray,
        periods: np.ndarray,
        simulated_years: float = np.inf,
    ) -> None:
        self._weights = weights / weights.sum()
        finest = float(1 / self._weights[self._weights > 0].min())
        self.longest_period = min(finest, simulated_years) * (1 + 1e-9)
        self._groups = np.unique(gcm_years, return_inverse=True)[1]
        self._group_weights = np.bincount(self._groups, self._weights)
        self._square_sum = float(self._group_weights @ self._group_weights)
        self._chances = 1 / periods
        self._tail = min(_TAIL_YEARS * len(weights) // len(self._group_weights), len(weights) // 2)

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The levels (period,) and their replicates (replicate, period), where larger is rarer.

        Both are NaN for a period beyond `longest_period`.
        """
        order = np.argsort(-values)
        ranked, weights = values[order].astype(np.float64), self._weights[order]
        cumulative = np.cumsum(weights)
        # With equal weights, these are the median-unbiased plotting positions.
        positions = (cumulative - weights / 3) / (1 + weights[-1] / 3)
        levels = np.interp(self._chances, positions, ranked)

        years = np.array([self._effective_years(order, cumulative, p) for p in self._chances])
        # Rounding to half a percent lets nearly all series share their draws.
        years = np.exp(np.round(np.log(years) * 200) / 200)
        chances = np.stack(list(map(_true_level_ranks, years, self._chances)), axis=1)
        # Past what the years resolve, the tail is continued as an exponential one.
        rarest, top = np.maximum(cumulative[0], 1 / years), self._tail
        slope = np.average(ranked[:top] - ranked[top], weights=weights[:top]) if top else 0.0
        # The k-th highest of n independent years has the rank k, and its weight is centered on
        # (k - 1/2) / n. That holds too where each is spread over several realisations.
        centers = np.maximum(chances, rarest) - 0.5 / years
        replicates = np.interp(centers, cumulative - weights / 2, ranked)
        replicates += slope * np.log(np.maximum(rarest / chances, 1))

        supported = np.where(1 / self._chances <= self.longest_period, 1, np.nan)
        return levels * supported, replicates * supported

    def _effective_years(self, order: np.ndarray, cumulative: np.ndarray, chance: float) -> float:
        """How many independent years would give the share of exceedances the same variance."""
        count = max(int(np.searchsorted(cumulative, chance)) + 1, self._tail)
        if count >= len(order):
            return 1 / self._square_sum
        top, share = order[:count], cumulative[count - 1]
        groups, members = self._groups[top], self._weights[top]
        sums = np.bincount(groups, members)
        # The sum over GCM years of (weight that exceeds - share * weight) ** 2, multiplied out.
        variance = (
            sums @ sums
            - 2 * share * (members @ self._group_weights[groups])
            + share**2 * self._square_sum
        )
        return float(np.clip(share * (1 - share) / max(variance, 1e-300), 1, self.longest_period))


@lru_cache(maxsize=4096)
def _true_level_ranks(years: float, chance: float) -> np.ndarray:
    """Draws (replicate,) of the share of a sample's years that pass the true level.

    The true level is passed in a binomial number of years, and lies between two ranks. The beta
    distribution with about the same mean and variance is the smooth form of that rank.
    """
    # Evenly spaced probabilities, shuffled, have far less noise than as many random draws.
    draws = np.random.default_rng(1).permutation((np.arange(REPLICATES) + 0.5) / REPLICATES)
    mean_rank = years * chance + 0.5
    return scipy.special.betaincinv(mean_rank, years + 1 - mean_rank, draws)


def interval(replicates: np.ndarray, confidence: float) -> np.ndarray:
    """The low and the high end (2, ...) of the central interval of (replicate, ...)."""
    return np.quantile(replicates, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
