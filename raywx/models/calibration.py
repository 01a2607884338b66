"""The last step, at grid points, where users look and where synthesis may have undone a match.

    z = (field - mean(t)) / scale(t)            by the output's own climatology
    field = mean(t) + offset + scale(t) * (taps * rising_map(z))

Offset, map and filter are each restrained: applied only as far as they stand out from chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import scipy.fft

from raywx.data.split import SEGMENT
from raywx.data.times import TimeAxis
from raywx.models.climatology import Climatology
from raywx.models.debias.linear import (
    Series,
    filter_series,
    standardised,
    tapered_segments,
    zero_phase_taps,
)
from raywx.models.debias.shrinkage import Average, support

_KNOTS = 13
_FLATTEST = 0.2  # the least slope, so that a larger event always stays larger
# Step 1 has used the same reference already, so most of what is left is chance. This did best on
# held-out parts of the SPEEDY and GFS training periods.
_NOISE_MULTIPLIER = 2.0
_OFFSET, _SCALE, _SHIFTS, _GAINS = 0, 1, slice(2, 2 + _KNOTS), slice(2 + _KNOTS, None)


@dataclass(frozen=True)
class Draft:
    """What each (point, variable) says by itself.

    `wanted` is the reference's statistics less the output's: the mean, the log scale, the
    quantiles of the shape, and the log of the relative amplitude by frequency. `chance` is a sample
    of their error, from split halves.
    """

    climatology: Climatology
    knots: np.ndarray
    power: np.ndarray
    wanted: np.ndarray
    chance: np.ndarray

    @classmethod
    def fit(cls, output: Sequence[Series], reference: Series, harmonics: int) -> "Draft":
        """Fit to unpaired fields (point, variable, time)."""
        fewest = min(reference.compared.sum(), sum(m.compared.sum() for m in output))
        normal = NormalDist()
        edge = normal.inv_cdf(max(3 / fewest, 1e-4))
        levels = [normal.cdf(edge * x) for x in np.linspace(1, -1, _KNOTS)]
        own, members = standardised(output, harmonics, 0, None)
        z = (reference.values - own.mean_at(reference.times)) / own.scale_at(reference.times)
        made = _statistics(members, levels)
        wanted = _statistics(
            [Series(z, reference.times, reference.compared, reference.known)], levels
        )
        whole, odd, even = wanted - made
        knots = (
            made[0][..., _OFFSET, None] + np.exp(made[0][..., _SCALE, None]) * made[0][..., _SHIFTS]
        )
        return cls(own, knots, np.exp(2 * made[0][..., _GAINS]), whole, (odd - even) / 2)


@dataclass(frozen=True)
class Calibration:
    """Arrays are (point, variable, ...).

    The map adds `shifts` at `knots`. Beyond the last knot its slope is 1, so an event past the
    training range is neither clipped nor blown up.
    """

    climatology: Climatology
    offset: np.ndarray
    knots: np.ndarray
    shifts: np.ndarray
    taps: np.ndarray

    @classmethod
    def restrained(cls, draft: Draft, average: Average) -> "Calibration":
        """From the draft of all points."""

        def held(wanted: np.ndarray, chance: np.ndarray) -> np.ndarray:
            return wanted * support(average(wanted**2), _NOISE_MULTIPLIER * average(chance**2))

        applied = held(draft.wanted, draft.chance)
        # Synthesis gives neighbors the same faults of shape, which together they show far better.
        wanted, chance = draft.wanted[..., _SHIFTS], draft.chance[..., _SHIFTS]
        wide, wide_chance = average(wanted), average(chance)
        shifts = held(wide, wide_chance) + held(wanted - wide, chance - wide_chance)
        knots = draft.knots + np.float32(1e-4) * np.arange(_KNOTS, dtype=np.float32)
        floor = _FLATTEST * knots
        images = np.maximum.accumulate(knots + shifts - floor, axis=-1) + floor

        # The filter only moves variance between frequencies; the total is estimated better alone.
        gain = np.exp(applied[..., _GAINS])
        weights = draft.power * ([1] + [2] * (SEGMENT // 2 - 1) + [1])
        moved = np.average(gain**2, axis=-1, weights=weights, keepdims=True)
        taps = zero_phase_taps(gain * np.exp(applied[..., _SCALE, None]) / np.sqrt(moved))
        return cls(draft.climatology, applied[..., _OFFSET, None], knots, images - knots, taps)

    def __call__(self, fields: np.ndarray, times: TimeAxis) -> np.ndarray:
        """Calibrate (point, variable, time)."""
        mean, scale = self.climatology.mean_at(times), self.climatology.scale_at(times)
        z = (fields - mean) / scale
        widths = np.diff(self.knots)
        slopes = np.diff(self.shifts) / widths
        mapped, part = z + self.shifts[..., :1], np.empty_like(z)
        for i in range(_KNOTS - 1):
            np.subtract(z, self.knots[..., i, None], out=part)
            np.minimum(np.maximum(part, 0, out=part), widths[..., i, None], out=part)
            part *= slopes[..., i, None]
            mapped += part
        return mean + scale * (self.offset + filter_series(mapped, times, self.taps))


def _statistics(members: Sequence[Series], levels: list[float]) -> np.ndarray:
    """(3, ..., statistic) of all compared times and of their two interleaved halves."""
    z = np.concatenate([m.values[..., m.compared] for m in members], axis=-1)
    mean = z.mean(-1, keepdims=True)
    segments = [
        s for m in members for s in tapered_segments(m.values - mean, m.times.unbroken(m.compared))
    ]
    power = np.abs(scipy.fft.rfft(np.concatenate(segments, axis=-2))) ** 2

    def halves(count: int, block: int) -> list[np.ndarray]:
        odd = np.arange(count) // max(min(block, count // 4), 1) % 2 == 1
        return [odd | ~odd, odd, ~odd]

    found = []
    for steps, pieces in zip(
        halves(z.shape[-1], 2 * SEGMENT), halves(power.shape[-2], 4), strict=True
    ):
        part = z[..., steps]
        center, spread = part.mean(-1, keepdims=True), part.std(-1, keepdims=True) + 1e-6
        shape = np.moveaxis(
            np.quantile((part - center) / spread, levels, -1, method="weibull"), 0, -1
        )
        spectrum = power[..., pieces, :].mean(-2) + 1e-12
        amplitude = np.log(spectrum / spectrum.mean(-1, keepdims=True)) / 2
        found.append(
            np.concatenate([center, np.log(spread), shape, amplitude], axis=-1, dtype=np.float32)
        )
    return np.stack(found)
