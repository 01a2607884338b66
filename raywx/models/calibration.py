"""Calibrate the output at grid points, because synthesis can undo a match made in wavelet space.

    z = (field - mean(t)) / scale(t)            with the output's own climatology
    field = mean(t) + scale(t) * (offset + filter(monotonic_map(z)))

The offset, the map and the filter are each shrunk by as much as sampling noise explains them.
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
from raywx.models.debias.shrinkage import Average, signal_fraction

_KNOTS = 13
_FLATTEST = 0.2  # the least slope, so that a larger event always stays larger
# Step 1 has used the same reference already, so most of what is left is sampling noise. This value
# did best on held-out parts of the SPEEDY and GFS training periods.
_NOISE_MULTIPLIER = 2.0
_OFFSET, _SCALE, _SHIFTS, _GAINS = 0, 1, slice(2, 2 + _KNOTS), slice(2 + _KNOTS, None)


@dataclass(frozen=True)
class CalibrationEstimate:
    """The corrections of each (point, variable), before shrinkage.

    Attributes:
        climatology: The output's seasonal mean and scale.
        knots: The quantiles of the standardised output.
        power: Its relative power at each frequency.
        correction: The reference's statistics minus the output's: the mean, the log scale, the
            standardised quantiles, and the log of the relative amplitude at each frequency.
        sampling_error: One sample of the correction's error, from two halves of the times.
    """

    climatology: Climatology
    knots: np.ndarray
    power: np.ndarray
    correction: np.ndarray
    sampling_error: np.ndarray

    @classmethod
    def fit(
        cls, output: Sequence[Series], reference: Series, harmonics: int
    ) -> "CalibrationEstimate":
        """Fit to unpaired fields (point, variable, time)."""
        fewest = min(reference.compared.sum(), sum(m.compared.sum() for m in output))
        normal = NormalDist()
        edge = normal.inv_cdf(max(3 / fewest, 1e-4))
        probabilities = [normal.cdf(edge * x) for x in np.linspace(1, -1, _KNOTS)]
        climatology, members = standardised(output, harmonics, 0, None)
        z = (reference.values - climatology.mean_at(reference.times)) / climatology.scale_at(
            reference.times
        )
        output_statistics = _statistics(members, probabilities)
        reference_statistics = _statistics(
            [Series(z, reference.times, reference.compared, reference.known)], probabilities
        )
        whole, odd, even = reference_statistics - output_statistics
        knots = (
            output_statistics[0][..., _OFFSET, None]
            + np.exp(output_statistics[0][..., _SCALE, None]) * output_statistics[0][..., _SHIFTS]
        )
        return cls(
            climatology,
            knots,
            np.exp(2 * output_statistics[0][..., _GAINS]),
            whole,
            (odd - even) / 2,
        )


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
    def from_estimate(cls, estimate: CalibrationEstimate, average: Average) -> "Calibration":
        """Shrink the corrections of all points. `average` smooths an array in space."""

        def shrink(correction: np.ndarray, sampling_error: np.ndarray) -> np.ndarray:
            return correction * signal_fraction(
                average(correction**2), _NOISE_MULTIPLIER * average(sampling_error**2)
            )

        applied = shrink(estimate.correction, estimate.sampling_error)
        # Synthesis distorts nearby distributions alike, so their average is much less noisy.
        correction, sampling_error = (
            estimate.correction[..., _SHIFTS],
            estimate.sampling_error[..., _SHIFTS],
        )
        regional, regional_error = average(correction), average(sampling_error)
        shifts = shrink(regional, regional_error) + shrink(
            correction - regional, sampling_error - regional_error
        )
        knots = estimate.knots + np.float32(1e-4) * np.arange(_KNOTS, dtype=np.float32)
        floor = _FLATTEST * knots
        images = np.maximum.accumulate(knots + shifts - floor, axis=-1) + floor

        # The filter only moves variance between frequencies; the total is estimated better alone.
        gain = np.exp(applied[..., _GAINS])
        weights = estimate.power * ([1] + [2] * (SEGMENT // 2 - 1) + [1])
        moved = np.average(gain**2, axis=-1, weights=weights, keepdims=True)
        taps = zero_phase_taps(gain * np.exp(applied[..., _SCALE, None]) / np.sqrt(moved))
        return cls(estimate.climatology, applied[..., _OFFSET, None], knots, images - knots, taps)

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


def _statistics(members: Sequence[Series], probabilities: list[float]) -> np.ndarray:
    """(3, ..., statistic) of all compared times and of their two interleaved halves."""
    z = np.concatenate([m.values[..., m.compared] for m in members], axis=-1)
    mean = z.mean(-1, keepdims=True)
    segments = [
        s for m in members for s in tapered_segments(m.values - mean, m.times.unbroken(m.compared))
    ]
    power = np.abs(scipy.fft.rfft(np.concatenate(segments, axis=-2))) ** 2

    def halves(count: int, length: int) -> list[np.ndarray]:
        odd = np.arange(count) // max(min(length, count // 4), 1) % 2 == 1
        return [odd | ~odd, odd, ~odd]

    found = []
    for steps, pieces in zip(
        halves(z.shape[-1], 2 * SEGMENT), halves(power.shape[-2], 4), strict=True
    ):
        part = z[..., steps]
        center, spread = part.mean(-1, keepdims=True), part.std(-1, keepdims=True) + 1e-6
        shape = np.moveaxis(
            np.quantile((part - center) / spread, probabilities, -1, method="weibull"), 0, -1
        )
        spectrum = power[..., pieces, :].mean(-2) + 1e-12
        amplitude = np.log(spectrum / spectrum.mean(-1, keepdims=True)) / 2
        found.append(
            np.concatenate([center, np.log(spread), shape, amplitude], axis=-1, dtype=np.float32)
        )
    return np.stack(found)
