"""Calibrate the output at grid points, because synthesis can undo a match made in wavelet space.

    z = (field - mean(t)) / scale(t)            with the output's own climatology
    field = mean(t) + scale(t) * (offset + filter(monotonic_map(z)))

The offset, the map and the filter are each shrunk by as much as sampling noise explains them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from raywx.data.split import SEGMENT
from raywx.data.times import TimeAxis
from raywx.models.climatology import Climatology
from raywx.models.debias.linear import (
    Series,
    standardised,
    tapered_segments,
    zero_phase_taps,
)
from raywx.models.debias.shrinkage import Average, signal_fraction
from raywx.models.filters import filter_in_time
from raywx.models.operations import add_interpolated, upload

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
        copy = torch.tensor(fields, dtype=torch.float32).contiguous()
        return self.at(times, copy.device)(copy).numpy()

    def at(
        self,
        times: TimeAxis,
        device: torch.device,
        keep: slice = slice(None),
        trend: Tensor | None = None,
    ) -> Callable[[Tensor], Tensor]:
        """Return a function that calibrates fields (point, variable, time), and overwrites them.

        Args:
            times: The fields' times.
            device: Their device.
            keep: The times that the function returns.
            trend: What it adds to those.
        """
        mean = self.climatology.mean_on(device, times)
        scale = self.climatology.scale_on(device, times)
        knots, shifts = (upload(a, device).flatten(0, 1) for a in (self.knots, self.shifts))
        taps = upload(self.taps, device)
        base = mean[..., keep].addcmul(scale[..., keep], upload(self.offset, device))
        if trend is not None:
            base += trend

        def calibrate(fields: Tensor) -> Tensor:
            mapped = add_interpolated(fields.sub_(mean).div_(scale).flatten(0, 1), knots, shifts)
            filtered = filter_in_time(mapped.view(fields.shape), times, taps, keep)
            return torch.addcmul(base, filtered, scale[..., keep], out=filtered)

        return calibrate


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
