"""Choosing a few weighted years that stand for many, by stratified importance sampling.

Each year has several *severities*: its total, its worst event's, and local ones. Each severity is
cut into layers between return levels, as a loss is in reinsurance. A year's chance of being drawn
grows with its share of all those layers, and is rounded to a power of two, which makes the strata.

The strata are then halved, rarest first. Similar years are paired, and one of each pair is kept, so
that the kept half has nearly the same layer sums as the dropped one. A fair coin finally decides
which half is which. So each year is drawn with exactly its stated chance, however the halves were
chosen, and a sum weighted by the inverse chances is unbiased (Horvitz and Thompson).
"""

import numpy as np

# The return periods between which each layer lies, and how much its relative error counts.
# The first layer is the whole severity, whose sum gives the average annual loss.
_LAYERS = [
    (1, np.inf, 1.0),
    (7, 30, 0.2),
    (30, 130, 0.3),
    (130, 300, 0.5),
    (300, 1500, 0.15),
]
# How much a severity of the whole region counts, as a share of all the local ones together.
_REGIONAL_EMPHASIS = 0.3
_UNIFORM_SHARE = 0.02  # of the sample, which is spread evenly so that no chance is tiny
_BATCH = 512  # years whose layers are held at once, few enough to stay in the CPU's cache


def draw_years(
    weights: np.ndarray,
    regional: np.ndarray,
    local: np.ndarray,
    covariates: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw exactly `count` distinct years.

    Args:
        weights: (year,) Positive weights.
        regional: (year, severity) Severities of the whole region. The first is 0 in a quiet year.
        local: (year, place) Severities at single places.
        covariates: (year, covariate) Other values, of about unit size, whose sums should be kept.
        count: At most the number of years.
        rng: Makes the draw.

    Returns:
        The rising positions of the drawn years, and the chance that each had.
    """
    layers = _Layers(weights, regional, local)
    importance, rarest_place = np.empty(len(weights)), np.empty(len(weights), np.int64)
    for start in range(0, len(weights), _BATCH):
        rows = slice(start, start + _BATCH)
        values = layers.values_at(rows)
        importance[rows] = np.sqrt(0.25 + np.einsum("ij,ij->i", values, values))
        rarest_place[rows] = layers.rarest_place(rows)
    is_stormy = regional[:, 0] > 0
    # Chances are whole multiples of 1 / certain, so that their sum stays exact.
    certain = 1 << (62 - len(weights).bit_length())
    chances = _stratify(_chances(weights * importance, is_stormy, count), count, certain)

    # Neighbors in this order are paired. With the quiet years first, they keep their number.
    order = np.lexsort((importance, rarest_place, chances, is_stormy))
    expansion = weights / chances
    expansion = (expansion / expansion.mean()).astype(np.float32)
    current, step = chances.copy(), int((chances & -chances).min())  # the lowest bit in use
    while step < certain:
        # The chances add up to a multiple of 2 * step, so an even number of them hold this bit.
        pairs = order[current[order] & step > 0].reshape(-1, 2)
        signs = _balancing_signs(pairs, layers, covariates, expansion, importance)
        current[pairs] += rng.choice([-step, step]) * signs[:, None] * [1, -1]
        step *= 2
    drawn = np.flatnonzero(current)
    return drawn, chances[drawn] / certain


class _Layers:
    """Each year's part of each layer of each severity, relative to that layer's mean."""

    def __init__(self, weights: np.ndarray, regional: np.ndarray, local: np.ndarray) -> None:
        self._regional, self._local = regional, local
        shares = weights / weights.sum()
        described = [self._describe(column, shares) for column in (*regional.T, *local.T)]
        self._floor, self._ceiling, means = np.stack(described, axis=-1).astype(np.float32)
        emphasis = np.outer(
            [emphasis for *_, emphasis in _LAYERS],
            [_REGIONAL_EMPHASIS] * regional.shape[1] + [local.shape[1] ** -0.5] * local.shape[1],
        )
        self._factor = (emphasis / np.where(means > 0, means, np.inf)).astype(np.float32)

    @staticmethod
    def _describe(severity: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Each layer's floor, ceiling and mean, as (3, layer)."""
        severity = np.ascontiguousarray(severity)
        order = np.argsort(severity)[::-1]
        ranked, shares = severity[order].astype(float), shares[order]
        periods = np.array([layer[:2] for layer in _LAYERS]).T
        floor, ceiling = np.interp(1 / periods, np.cumsum(shares), ranked)
        floor[0] = 0
        ends = np.searchsorted(-ranked, -floor)
        means = [
            shares[:end] @ (np.minimum(ranked[:end], high) - low)
            for low, high, end in zip(floor, ceiling, ends, strict=True)
        ]
        return np.array([floor, ceiling, means])

    def values_at(self, rows: slice | np.ndarray) -> np.ndarray:
        """(year, layer * severity)"""
        severities = np.hstack([self._regional[rows], self._local[rows]], dtype=np.float32)
        values = np.maximum(severities[:, None], self._floor)
        np.minimum(values, self._ceiling, out=values)
        values -= self._floor
        values *= self._factor
        return values.reshape(len(values), -1)

    def rarest_place(self, rows: slice) -> np.ndarray:
        """The place at which each year is most severe, relative to that place's mean."""
        return (self._local[rows] * self._factor[0, self._regional.shape[1] :]).argmax(1)


def _chances(importance: np.ndarray, is_stormy: np.ndarray, count: int) -> np.ndarray:
    """Chances that add up to `count`. Quiet years, if there are any, are sure to be represented."""
    importance = importance + _UNIFORM_SHARE * importance.mean()
    chances = _proportional(importance, count)
    # `_stratify` can halve a chance, so two expected years make sure of one.
    reserved = min(2, int((~is_stormy).sum()))
    if chances[~is_stormy].sum() < reserved < count:
        chances[~is_stormy] = _proportional(importance[~is_stormy], reserved)
        chances[is_stormy] = _proportional(importance[is_stormy], count - reserved)
    return chances


def _proportional(sizes: np.ndarray, count: int) -> np.ndarray:
    """Chances in proportion to `sizes`, but at most 1, that add up to `count`."""
    if count >= len(sizes):
        return np.ones(len(sizes))
    rising = np.sort(sizes)
    # If the k largest are certain, the rest share count - k. The true k gives the largest factor.
    remaining = np.cumsum(rising)[::-1][:count]
    return np.minimum(sizes * np.max((count - np.arange(count)) / remaining), 1)


def _stratify(chances: np.ndarray, count: int, certain: int) -> np.ndarray:
    """Round all chances but one to powers of two, in units of 1 / certain, and keep their sum."""
    mantissa, exponent = np.frexp(chances * certain)
    rounded = np.int64(1) << (exponent.astype(np.int64) - 1)
    order = np.argsort(-mantissa, kind="stable")
    room = np.minimum(rounded, certain - rounded)[order]
    lacking = count * certain - rounded.sum()
    rounded[order] += np.clip(lacking - (np.cumsum(room) - room), 0, room)
    return rounded


def _balancing_signs(
    pairs: np.ndarray,
    layers: _Layers,
    covariates: np.ndarray,
    expansion: np.ndarray,
    importance: np.ndarray,
) -> np.ndarray:
    """A sign for each pair of years, such that the signed differences nearly cancel.

    The choice is greedy, with the large pairs first so that the small ones can make up for them.
    """
    order = np.argsort(-(expansion * importance)[pairs].sum(1), kind="stable")
    signs, imbalance = np.ones(len(pairs), np.int64), None
    for start in range(0, len(pairs), _BATCH // 2):
        batch = order[start : start + _BATCH // 2]
        rows = pairs[batch].ravel()
        values = np.hstack([layers.values_at(rows), covariates[rows]], dtype=np.float32)
        values *= expansion[rows, None]
        if imbalance is None:
            imbalance = np.zeros_like(values[0])
        for pair, difference in zip(batch, values[::2] - values[1::2], strict=True):
            if imbalance @ difference > 0:
                signs[pair] = -1
                imbalance -= difference
            else:
                imbalance += difference
    return signs
