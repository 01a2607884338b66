"""Jumps from one field to the next, above all where one file ends and another begins."""

from dataclasses import dataclass

import numpy as np

from raywx.data.plausibility.faults import Fault
from raywx.data.plausibility.fields import SAMPLE_SHAPE, FieldBatch
from raywx.data.plausibility.quantities import TEMPERATURE, PhysicalQuantity
from raywx.data.plausibility.scales import Mismatch, Scale, mismatch, true_units
from raywx.data.times import DAY

EDGE_TIMES = 8
# Across a longer gap the season changes, and July looks like January with its latitudes flipped.
_SHORT_GAP = 5 * DAY


@dataclass(frozen=True)
class Edge:
    """The few fields at one end of a stretch of time.

    Attributes:
        file: The file's name.
        variable: The variable's name in the file.
        units: The units that the file's numbers are taken to be in.
        points: The number of cells in the file's grid.
        time: The date of the outermost field.
        seconds: Its time on the axis.
        scale: The mean and the spread of the fields.
        outermost: The sample of the outermost field.
        average: The mean of the fields' samples.
        change: The mean squared change from one sample to the next, or 0 for a single field.
        drift: The largest change in the global mean from one field to the next.
        nonzero: How many sampled values are not zero.
    """

    file: str
    variable: str
    units: str
    points: int
    time: str
    seconds: int
    scale: Scale
    outermost: list[float]
    average: list[float]
    change: float
    drift: float
    nonzero: int

    @classmethod
    def from_fields(cls, fields: FieldBatch, rows: np.ndarray) -> "Edge":
        """The edge of the fields at `rows`, of which the outermost comes first."""
        piece, sample, first = fields.piece, fields.sample[rows], int(rows[0])
        steps = np.diff(sample, axis=0)
        return cls(
            file=piece.file.name,
            variable=piece.variable,
            units=piece.units,
            points=fields.stored[0].size,
            time=fields.times.label(first),
            seconds=int(fields.times.seconds[first]),
            scale=Scale(float(sample.mean()), float(np.sort(fields.spread[rows])[len(rows) // 2])),
            outermost=sample[0].tolist(),
            average=sample.mean(axis=0).tolist(),
            change=float(np.vdot(steps, steps) / max(steps.size, 1)),
            drift=float(np.abs(np.diff(fields.mean[rows])).max(initial=0)),
            nonzero=int(np.count_nonzero(~fields.is_zero(sample))),
        )


def is_abrupt(mean: np.ndarray, spread: np.ndarray, quantity: PhysicalQuantity) -> np.ndarray:
    """For each step of a series of fields, whether it is beyond what any weather does."""
    larger, smaller = np.maximum(spread[1:], spread[:-1]), np.minimum(spread[1:], spread[:-1])
    shift = np.abs(np.diff(mean))
    shifted = (shift > 8 * larger) & (shift > 0.4 * np.abs(mean[:-1]))
    return shifted | (larger > (500 if quantity.intermittent else 30) * smaller)


def jump(before: Edge, after: Edge, variable: str, quantity: PhysicalQuantity) -> Fault | None:
    """The fault where two stretches of time meet, if there is one."""
    # The mean of a few wet cells says nothing about the units.
    if min(before.nonzero, after.nonzero) < 60:
        return None
    adjacent = after.seconds - before.seconds <= _SHORT_GAP
    if before.file == after.file:
        mean, spread = np.array([(e.scale.mean, e.scale.spread) for e in (before, after)]).T
        if not is_abrupt(mean, spread, quantity)[0]:
            return None
        found = mismatch(after.scale, before.scale, quantity, same_model=False)
        # Rain may all but stop on a small grid, and an unknown quantity may do anything.
        if found and (quantity.intermittent or not quantity.name):
            found = Mismatch(found.words, False)
        other, advice = "the field", "correct the wrong times, or leave them out with `period`"
    else:
        alike = adjacent and before.points == after.points
        found = mismatch(after.scale, before.scale, quantity, same_model=alike)
        # A finer grid holds far more of the variance of a field such as divergence.
        if found and before.points != after.points and not (found.certain or quantity.positive):
            found = None
        found = found or _rearranged(before, after, quantity, adjacent)
        found = found or _shifted(before, after, quantity, adjacent)
        other = before.file
        advice = "give files of one variable, vertical level, orientation, sign and unit"
        if found and (units := true_units(after.units, quantity.units, found.fix)):
            advice = (
                f"if the later file's numbers are in {units}, set its units attribute to "
                f"{units!r}, or else correct the earlier file"
            )
    if found is None:
        return None
    start = f"{after.file}: {after.variable} at {after.time}"
    text = f"{start} {found.words} {other} at {before.time}; {advice}"
    return Fault("jump", variable, text, found.certain)


def _shifted(
    before: Edge, after: Edge, quantity: PhysicalQuantity, adjacent: bool
) -> Mismatch | None:
    """Find a step in the global mean, as between two vertical levels or two variables."""
    old, new = before.scale, after.scale
    spread = max(old.spread, new.spread)
    if quantity.name == TEMPERATURE.name:
        allowed = 7.0 if adjacent else 40.0
    else:
        allowed = 1.5 * spread if adjacent else max(5 * spread, 0.2 * abs(old.mean))
    if abs(new.mean - old.mean) <= max(allowed, 4 * before.drift, 4 * after.drift):
        return None
    return Mismatch(f"has a mean of {new.mean:.4g}, against {old.mean:.4g} in", False)


def _rearranged(
    before: Edge, after: Edge, quantity: PhysicalQuantity, adjacent: bool
) -> Mismatch | None:
    """Find a flip or a turn after which the later fields continue the earlier ones far better."""
    change = max(before.change, after.change)
    # With one field in each file, the sun's half-turn in 12 hours would look like a fault.
    if not change and not quantity.name:
        return None
    # The outermost fields share their weather, and the averages share their climate.
    pairs = [(before.average, after.average, change / EDGE_TIMES)]
    pairs += [(before.outermost, after.outermost, change)] if adjacent else []
    best, words = 1.0, ""
    for earlier, later, usual in pairs:
        old, new = (np.reshape(values, SAMPLE_SHAPE) for values in (earlier, later))
        old, new = old - old.mean(), new - new.mean()
        options = {"is turned by 180 degrees of longitude": np.roll(new, SAMPLE_SHAPE[1] // 2, 1)}
        if adjacent:
            options |= {"has its latitudes flipped": new[::-1], "has the opposite sign": -new}
        distance = float(np.mean((new - old) ** 2))
        for name, option in options.items():
            gain = distance / max(float(np.mean((option - old) ** 2)), 1e-6 * distance, 1e-300)
            if distance > 2 * usual and gain > best:
                best, words = gain, name
    if best < 2.5:
        return None
    return Mismatch(f"{words}, to judge by", adjacent and best > 10 and bool(quantity.name))
