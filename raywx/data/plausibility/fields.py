"""Faults that show in a single field: undeclared fill values and impossible values."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from raywx.data.plausibility.faults import Fault
from raywx.data.plausibility.quantities import (
    PRESSURE,
    ROTATION,
    TEMPERATURE,
    WIND,
    PhysicalQuantity,
)
from raywx.data.reader.pieces import Piece
from raywx.data.times import TimeAxis
from raywx.sphere.grids import Grid

SAMPLE_SHAPE = 12, 24
_NINES = [float("9" * n + tail) for n in range(2, 10) for tail in ("", ".9", ".99")]
_ROUND = [*_NINES, 888, 8888, 32766, 32767, 32768, 65535, *(10.0**n for n in range(4, 19))]
_FILL_VALUES = np.unique(np.array([0, *_ROUND, *(-number for number in _ROUND)], np.float32))
_FILL_ADVICE = "fill those cells in, choose a vertical level above the ground, or drop that time"
# Looking at every cell is slow, so it is done for only so many suspects of each batch.
_SUSPECTS = 2


@lru_cache(maxsize=16)
def _sample_points(grid: Grid) -> np.ndarray:
    """The cells nearest to fixed places of equal area, as flat indices from north to south."""
    rings, count = SAMPLE_SHAPE
    colatitudes = np.arccos(1 - (2 * np.arange(rings) + 1) / rings)
    longitudes = (np.arange(count) + 0.37) * 2 * np.pi / count
    rows = np.abs(colatitudes[:, None] - np.array(grid.colatitudes)).argmin(axis=1)
    nearest = np.cos(longitudes[:, None] - np.array(grid.longitudes)).argmax(axis=1)
    return np.ravel(rows[:, None] * grid.shape[1] + np.array(grid.columns)[nearest])


@dataclass(frozen=True)
class FieldBatch:
    """Consecutive fields of one file, with the few numbers that the checks need.

    Attributes:
        piece: Where they are stored.
        times: Their times.
        stored: The stored numbers (time, lat, lon).
        sample: The physical values (time, point) at the same places on every grid.
        low: Each field's least physical value.
        high: Each field's greatest.
        mean: The mean of each field's sample.
        spread: Its mean absolute deviation, scaled to match a normal standard deviation.
    """

    piece: Piece
    times: TimeAxis
    stored: np.ndarray
    sample: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def from_stored(
        cls, piece: Piece, times: TimeAxis, stored: np.ndarray, cells: np.ndarray | None = None
    ) -> "FieldBatch":
        """`cells` are the flat indices to sample. The default is spread over the globe."""
        numbers = piece.packing.signed(stored)
        points = np.divmod(_sample_points(piece.grid) if cells is None else cells, stored.shape[2])
        first, second, sample = (
            np.asarray(piece.packing.unpack(values), np.float64)
            for values in (numbers.min((1, 2)), numbers.max((1, 2)), numbers[:, *points])
        )
        low, high = np.minimum(first, second), np.maximum(first, second)
        mean = sample.mean(1)
        # A standard deviation would leap whenever a storm's core lies on one of the places.
        spread = np.sqrt(np.pi / 2) * np.abs(sample - mean[:, None]).mean(1)
        return cls(piece, times, numbers, sample, low, high, mean, spread)

    def where(self, i: int) -> str:
        """The file, the variable and the time of a field, to begin a message."""
        return f"{self.piece.file.name}: {self.piece.variable} at {self.times.label(i)}"

    def is_zero(self, values: np.ndarray) -> np.ndarray:
        """Which physical values are zero, to within the step of packed integers."""
        return np.abs(values) <= abs(self.piece.packing.scale) * (self.stored.dtype.kind != "f") / 2


def field_faults(fields: FieldBatch, variable: str, quantity: PhysicalQuantity) -> Iterator[Fault]:
    """The fill values and impossible values in some fields."""
    yield from fill_values(fields, variable, quantity)
    if quantity.name in (WIND.name, ROTATION.name):
        yield from _calm_patch(fields, variable)
    if quantity.name == WIND.name:
        yield from _speed_as_component(fields, variable)
    if quantity.intermittent:
        yield from running_sum(fields, variable)
    yield from beyond_limits(fields, variable, quantity)


def fill_values(fields: FieldBatch, variable: str, quantity: PhysicalQuantity) -> Iterator[Fault]:
    """The extremes that stand far apart from the rest of their fields."""
    for upper in (False, True):
        for i in _suspects(fields, upper, quantity)[:_SUSPECTS]:
            yield from _isolated_extreme(fields, i, upper, variable, quantity)


def is_fill_value(fields: FieldBatch, values: np.ndarray) -> np.ndarray:
    """Which physical values are stored as, or stand for, a usual fill value."""
    packing = fields.piece.packing
    numbers = (values - packing.offset) / (packing.scale or 1)
    if fields.stored.dtype.kind != "f":
        numbers = numbers.round()
    both = np.stack([numbers.round(6), values]).astype(np.float32)
    # Rounding is for the errors of converting back, and must not turn small numbers into zero.
    both[0] = np.where(both[0] == 0, numbers, both[0])
    places = np.searchsorted(_FILL_VALUES, both).clip(max=len(_FILL_VALUES) - 1)
    return np.any(_FILL_VALUES[places] == both, axis=0)


def _suspects(fields: FieldBatch, upper: bool, quantity: PhysicalQuantity) -> np.ndarray:
    """The fields whose extreme stands apart from the sample, the likeliest fill values first."""
    extreme = fields.high if upper else fields.low
    usual_fill = is_fill_value(fields, extreme)
    far = np.abs(extreme - fields.mean) > 12 * fields.spread
    # A patch that reaches the sample inflates its spread, so that it is not far.
    sampled = (fields.sample == extreme[:, None]).any(axis=1)
    if upper and quantity.intermittent:
        far = sampled = np.zeros_like(far)
    chosen = np.flatnonzero((usual_fill | far | sampled) & (fields.low < fields.high))
    distances = np.abs(fields.sample[chosen] - extreme[chosen, None])
    gap = np.where(distances > 0, distances, np.inf).min(axis=1)
    share = gap / np.maximum(distances.max(axis=1), 1e-300)
    apart = share > np.where(usual_fill[chosen], 0.05, 0.7)
    likelihood = usual_fill[chosen].astype(int) + (share > 0.3)
    return chosen[apart][np.argsort(-likelihood[apart], kind="stable")]


def _isolated_extreme(
    fields: FieldBatch, i: int, upper: bool, variable: str, quantity: PhysicalQuantity
) -> Iterator[Fault]:
    """Judge a field's extreme by its distance from all the other values."""
    values = np.asarray(fields.piece.packing.unpack(fields.stored[i]), np.float64)
    value = fields.high[i] if upper else fields.low[i]
    rest = values[(values > fields.low[i]) & (values < fields.high[i])]
    if not rest.size or not np.ptp(rest):
        return
    gap = np.abs(rest - value).min() / np.ptp(rest)
    cells = values == value
    count, number = int(cells.sum()), fields.stored[i][cells][0]
    packed = fields.stored.dtype.kind != "f"
    # Rain and the like have single cells far above all others, and many at zero.
    skewed = quantity.intermittent or abs(fields.low[i]) < 0.01 * np.ptp(rest)
    start = f"{fields.where(i)} is {number:g} in {count} cell(s), far from all its other values"
    if is_fill_value(fields, np.array([value]))[0]:
        if number == 0 or value == 0:
            sparse = quantity.intermittent or 2 * count > values.size
            found, certain = gap > 0.5 and not sparse, gap > 3
        elif packed and count == 1:
            # Packing gives a file's true extreme the type's last number.
            found = certain = gap > (20 if skewed else 2)
        else:
            certain = gap > 0.5
            found = certain or (packed and not skewed and _has_sharp_edge(values, cells))
        if found:
            text = f"{start}, like an undeclared fill value; {_FILL_ADVICE}"
            yield Fault("fill", variable, text, bool(certain))
    elif not (upper and skewed) and gap > (3 if count > 1 else 10):
        text = f"{start}; if that is a fill value, {_FILL_ADVICE}"
        yield Fault("fill" if gap > 1000 else "outlier", variable, text, bool(gap > 1000))


def _has_sharp_edge(values: np.ndarray, cells: np.ndarray) -> bool:
    """Whether the field jumps at the edge of some cells, instead of running up to their value."""
    steps, edge = np.abs(np.diff(values, axis=1)), np.diff(cells, axis=1)
    return bool(edge.any() and np.median(steps[edge]) > max(0.2 * np.ptp(values), 3 * steps.mean()))


def _calm_patch(fields: FieldBatch, variable: str) -> Iterator[Fault]:
    """Find more exact zeros in a wind than the rounding of its values explains."""
    zeros = np.count_nonzero(fields.sample == 0, axis=1)
    i = int(np.where(fields.low < fields.high, zeros, 0).argmax())
    if zeros[i] < 4 or fields.low[i] == fields.high[i]:
        return
    sizes = np.abs(fields.piece.packing.unpack(fields.stored[i]))
    count = np.count_nonzero(sizes == 0)
    if count > 5 * np.count_nonzero(sizes == sizes[sizes > 0].min()) + 5:
        text = (
            f"{fields.where(i)} is exactly 0 in {count} cells; if they are missing, {_FILL_ADVICE}"
        )
        yield Fault("zeros", variable, text, False)


def _speed_as_component(fields: FieldBatch, variable: str) -> Iterator[Fault]:
    """Find a wind component that varies widely along latitudes, and yet is never negative."""
    if fields.low.min() < 0:
        return
    eddies = fields.sample.reshape(-1, *SAMPLE_SHAPE).std(axis=2).mean()
    if eddies > 0.35 * fields.mean.mean():
        text = (
            f"{fields.where(0)} is nowhere negative, like a wind speed; choose the eastward and "
            "northward winds with `names`"
        )
        yield Fault("speed", variable, text, False)


def running_sum(fields: FieldBatch, variable: str) -> Iterator[Fault]:
    """Find precipitation that mostly grows everywhere at once, as in ERA5-Land and forecasts."""
    steps = np.diff(fields.sample, axis=0)
    grows = (steps >= 0).all(axis=1) & (np.count_nonzero(steps, axis=1) > 30)
    if len(grows) >= 6 and grows.mean() > 0.65:
        text = (
            f"{fields.where(int(grows.argmax()))} grows everywhere from one time to the next, like "
            "a sum from the start of a day or a forecast; take the differences between its times"
        )
        yield Fault("running", variable, text, False)


def beyond_limits(fields: FieldBatch, variable: str, quantity: PhysicalQuantity) -> Iterator[Fault]:
    for (least, most), certain in ((quantity.possible, True), (quantity.usual, False)):
        beyond = np.flatnonzero((fields.low < least) | (fields.high > most))
        if quantity.positive and len(beyond):
            beyond = beyond[~_could_be_anomalies(fields.sample[beyond], quantity)]
        if len(beyond):
            i = int(beyond[0])
            value = fields.low[i] if fields.low[i] < least else fields.high[i]
            # In degrees Celsius or in hPa throughout, a field is mislabelled but still usable.
            certain &= not 0 < fields.mean[i] < least or fields.high[i] > least
            verdict = "impossible" if certain else "implausible"
            text = (
                f"{fields.where(i)} reaches {value:.4g} {quantity.units}, which is {verdict} for "
                f"{quantity.name}; if its units are wrong, state those that its numbers are in "
                f"with `units: {{{variable}: ...}}`, or else correct or drop that time"
            )
            yield Fault("impossible", variable, text, bool(certain))
            return


def _could_be_anomalies(sample: np.ndarray, quantity: PhysicalQuantity) -> np.ndarray:
    """Which fields (time, point) of a positive quantity lie about zero."""
    lower, middle, upper = np.percentile(sample, [15, 50, 85], axis=1)
    near = {TEMPERATURE.name: 8, PRESSURE.name: 300}.get(quantity.name, 0)
    return ((lower < 0) & (upper > 0) & (upper < -6 * lower)) | (np.abs(middle) < near)
