"""Statistics of one record, each as a function of how often every block is counted.

The record is read once, into sums by block. A bootstrap resample is then a matrix product, so
hundreds of them cost little more than the value itself, which is the case of all weights 1.

Missing values (NaN) are skipped. A series that has too few values for a statistic gives NaN.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft

from raywx.data.split import HANN, SEGMENT
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.metrics import missing
from raywx.evaluation.metrics.blocks import TimeBlocks

# From weights (resample, block) to values (resample, component, series).
Statistic = Callable[[np.ndarray], np.ndarray]

LAG_HOURS = (12, 24)
# Keeps the logarithm and the correlation of a constant series finite. Series are standardised.
_TINY = 1e-20


def _total(weights: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """(resample, ...) from sums of shape (block, ...)."""
    return np.tensordot(weights.astype(sums.dtype), sums, axes=1)


def quantiles(values: np.ndarray, blocks: TimeBlocks, probabilities: Sequence[float]) -> Statistic:
    """Quantiles of (time, series), interpolated as NumPy's are.

    A resample uses Woodruff's inversion in place of a new sort: where it has more values below
    the record's quantile, its own quantile lies that much lower in the record's distribution.
    """
    ordered = np.array(values.T, order="C")
    ordered.sort(axis=1)
    sizes = _known_counts(values, blocks.slices())
    series, last = np.arange(len(ordered)), np.maximum(sizes.sum(0) - 1, 0)  # NaN is sorted last

    def lookup(probability: np.ndarray) -> np.ndarray:
        position = np.clip(np.nan_to_num(probability), 0, 1) * last
        below = position.astype(np.intp)
        lower, upper = ordered[series, below], ordered[series, np.minimum(below + 1, last)]
        return lower + (upper - lower) * (position - below).astype(ordered.dtype)

    wanted = np.array(probabilities)[:, None]
    estimates = lookup(wanted)
    counts = np.array(
        [
            [(values[block] <= quantile).sum(0) for quantile in estimates]
            for block in blocks.slices()
        ],
        float,
    )
    share_below = ratio(counts, sizes)
    share = share_below(np.ones((1, len(blocks))))
    return lambda weights: lookup(wanted + (share - share_below(weights)))


def _known_counts(values: np.ndarray, slices: list[slice]) -> np.ndarray:
    """(block, series): how many values are not missing."""
    return np.array([(~np.isnan(values[block])).sum(0) for block in slices])


def quarter_means(values: np.ndarray, blocks: TimeBlocks, quarters: Sequence[int]) -> Statistic:
    """The mean of (time, series) in each of the quarters, which the record must hold."""
    means = [_mean_of(values, blocks, blocks.quarters == quarter) for quarter in quarters]
    return lambda weights: np.stack([mean(weights) for mean in means], axis=1)


def _mean_of(values: np.ndarray, blocks: TimeBlocks, chosen: np.ndarray) -> Statistic:
    slices = [block for block, keep in zip(blocks.slices(), chosen, strict=True) if keep]
    sums = np.array([np.nansum(values[block], 0, dtype=float) for block in slices])
    mean = ratio(sums, _known_counts(values, slices))
    return lambda weights: mean(weights[:, chosen])


def ratio(sums: np.ndarray, counts: np.ndarray) -> Statistic:
    """Sums (block, ..., series) over counts (block, series).

    A resample in which a series has no count takes the record's value.
    """
    counts = np.expand_dims(counts, tuple(range(1, sums.ndim - 1))).astype(sums.dtype)
    whole = missing.divide(sums.sum(0), counts.sum(0))

    def statistic(weights: np.ndarray) -> np.ndarray:
        total = _total(weights, counts)
        means = missing.divide(_total(weights, sums), total)
        return means if (total > 0).all() else np.where(total > 0, means, whole)

    return statistic


def segment_starts(blocks: TimeBlocks) -> np.ndarray:
    """Where Welch's half-overlapping segments begin. None spans a gap or two members."""
    return np.concatenate(
        [np.arange(run.start, run.stop - SEGMENT + 1, SEGMENT // 2) for run in blocks.runs]
    )


def log_spectrum(values: np.ndarray, blocks: TimeBlocks) -> Statistic:
    """The log of Welch's density of (time, series), at 1 to 16 cycles in 32 steps."""
    starts = segment_starts(blocks)
    # Removing the mean, tapering and transforming are one small matrix.
    basis = scipy.fft.rfft(HANN[:, None] * (np.eye(SEGMENT) - 1 / SEGMENT), axis=0)[1:]
    basis *= np.sqrt(2 / (HANN**2).sum())
    basis[-1] /= np.sqrt(2)  # the Nyquist frequency has no negative counterpart
    matrix = np.concatenate([basis.real, basis.imag])
    segment_blocks = blocks.block_of(starts + SEGMENT // 2)
    sums = np.zeros((len(blocks), SEGMENT // 2, values.shape[1]), np.float32)
    counts = np.zeros((len(blocks), values.shape[1]))
    for start, block in zip(starts, segment_blocks, strict=True):
        parts = np.square(matrix @ values[start : start + SEGMENT])
        whole = ~np.isnan(parts[0])
        sums[block] += np.where(whole, parts[: SEGMENT // 2] + parts[SEGMENT // 2 :], 0)
        counts[block] += whole
    mean = ratio(sums, counts)
    return lambda weights: np.log(np.maximum(mean(weights), _TINY))


def lag_steps(step: float) -> list[int]:
    """The distinct numbers of steps nearest to 12 and 24 hours, at least one."""
    return sorted({max(1, int(hours * 3600 / step + 0.5)) for hours in LAG_HOURS})


def neighbor_pairs(shape: tuple[int, ...], grid: OutputGrid) -> tuple[np.ndarray, np.ndarray]:
    """Indices into a flattened (variable, lat, lon): points, and their neighbors east or north."""
    index = np.arange(np.prod(shape)).reshape(shape)
    pairs = [(index[:0], index[:0])]
    if east := grid.east_offset:
        around = (index, np.roll(index, -east, axis=2))
        pairs.append(around if grid.wraps else (index[:, :, :-east], index[:, :, east:]))
    if north := grid.north_offset:
        pairs.append((index[:, :-north], index[:, north:]))
    here, there = (np.concatenate([pair[end].ravel() for pair in pairs]) for end in (0, 1))
    return here, there


def lagged_correlations(
    values: np.ndarray, blocks: TimeBlocks, here: np.ndarray, there: np.ndarray, lags: Sequence[int]
) -> Statistic:
    """Pearson's correlation of two sets of series of (time, series), at 0 and each lag each way."""
    longest = max(lags, default=0)
    signed = [0, *lags, *(-lag for lag in lags)]
    sums = np.zeros((len(signed), len(blocks), 5, len(here)), np.float32)
    counts = np.zeros((len(signed), len(blocks), len(here)))
    origin = missing.mean(values).astype(values.dtype)
    for number, (block, end) in enumerate(zip(blocks.slices(), blocks.run_stops, strict=True)):
        span = values[block.start : min(block.stop + longest, end)] - origin
        first, second = span.take(here, axis=1), span.take(there, axis=1)
        for row, lag in enumerate(signed):
            length = max(0, min(block.stop - block.start, len(span) - abs(lag)))
            early, late = slice(length), slice(abs(lag), abs(lag) + length)
            x, y = (first[early], second[late]) if lag >= 0 else (first[late], second[early])
            sums[row, number], counts[row, number] = _moments(x, y)
    means = [ratio(*pair) for pair in zip(sums, counts, strict=True)]
    return lambda weights: np.stack([_pearson(mean(weights)) for mean in means], axis=1)


def correlation(first: np.ndarray, second: np.ndarray, blocks: TimeBlocks) -> Statistic:
    """Pearson's correlation in time between two records of (time, series) on the same times."""
    x0, y0 = (missing.mean(each).astype(each.dtype) for each in (first, second))
    sums, counts = zip(
        *(_moments(first[b] - x0, second[b] - y0) for b in blocks.slices()), strict=True
    )
    mean = ratio(np.array(sums, float), np.array(counts))
    return lambda weights: _pearson(mean(weights))[:, None]


def _moments(x: np.ndarray, y: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The five sums for a correlation over the times that both have, and the number of those."""
    both = ~np.isnan(x + y)
    if not both.all():
        x, y = np.where(both, x, 0), np.where(both, y, 0)
    products = (np.einsum("ts,ts->s", *pair) for pair in ((x, x), (y, y), (x, y)))
    return [x.sum(0), y.sum(0), *products], both.sum(0)


def _pearson(moments: np.ndarray) -> np.ndarray:
    x, y, xx, yy, xy = moments.swapaxes(0, 1)
    spread = np.sqrt(np.maximum((xx - x * x) * (yy - y * y), _TINY))
    return np.clip((xy - x * y) / spread, -1, 1)
