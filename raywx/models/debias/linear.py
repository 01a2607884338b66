"""Step 1's linear correction, which matches each series' climatology and power spectrum.

    anomaly = gcm - gcm_mean(t)
    trend = running mean of anomaly
    z = filter((anomaly - trend) / gcm_scale(t))
    output = reference_mean(t) + trend + reference_scale(t) * z

The trend bypasses the filter, and the networks that act on z. So a change in the GCM's mean climate
reaches the output unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from torch import Tensor

from raywx.data.split import HANN, SEGMENT
from raywx.data.times import TimeAxis
from raywx.models.climatology import Climatology, design, fit_log_scale, fit_mean, running_mean
from raywx.models.filters import filter_in_time
from raywx.models.operations import CPU, upload

FILTER_HALF_WIDTH = SEGMENT // 2  # the steps to each side that a filter reads
# Where the GCM has almost no power, a larger gain would only amplify rounding noise.
_MAX_GAIN = 30.0
_TAPER = HANN.astype(np.float32)


@dataclass(frozen=True)
class Series:
    """One member's `values` (..., time).

    Statistics are compared over the times `compared`. The GCM's own annual cycle is fitted on the
    times `known`, which may reach into seasons that the reference lacks.
    """

    values: np.ndarray
    times: TimeAxis
    compared: np.ndarray
    known: np.ndarray


@dataclass(frozen=True)
class LinearCorrection:
    """The correction of many series (...), such as (center, variable).

    Attributes:
        gcm: The GCM's seasonal mean and scale, which are removed.
        reference: The reference's, which replace them.
        taps: (..., tap). A zero-phase filter that gives the GCM the reference's spectrum.
    """

    gcm: Climatology
    reference: Climatology
    taps: np.ndarray

    @classmethod
    def plain(cls, reference: Series) -> "LinearCorrection":
        """Return the identity correction, which only standardises the networks' inputs."""
        constant = Climatology.constant(reference.values[..., reference.compared])
        return cls(constant, constant, np.ones((*reference.values.shape[:-1], 1), np.float32))

    @classmethod
    def fit(
        cls, gcm: Sequence[Series], reference: Series, harmonics: int, trend_half_width: int
    ) -> "LinearCorrection":
        """Fit the correction to unpaired series.

        Args:
            gcm: The GCM's members.
            reference: The reference.
            harmonics: The number of annual harmonics in the mean and the scale.
            trend_half_width: The steps to each side that the trend averages over; 0 for no trend.
        """
        gcm_climatology, gcm_z = standardised(gcm, harmonics, trend_half_width, None)
        reference_climatology, reference_z = standardised(
            [reference], harmonics, trend_half_width, gcm_climatology
        )
        wanted = _power(reference_z)
        log_gain = np.zeros_like(wanted)
        filtered = gcm_z
        # Smoothing over frequency trades variance for bias, so a long record gets almost none.
        fewest = min(reference.compared.sum(), sum(m.compared.sum() for m in gcm))
        smoothing = 1 / (1 + fewest / (100 * SEGMENT))
        for _ in range(2):  # the second round corrects spectral leakage in the first
            log_gain += _smooth(np.log(wanted / _power(filtered)), smoothing) / 2
            taps = zero_phase_taps(np.exp(np.minimum(log_gain, np.log(_MAX_GAIN))))
            filtered = [
                Series(filter_series(m.values, m.times, taps), m.times, m.compared, m.known)
                for m in gcm_z
            ]
        z = np.concatenate([m.values[..., m.compared] for m in filtered], axis=-1)
        taps /= np.maximum(z.std(-1, keepdims=True), 1e-3)
        if not all(np.array_equal(m.compared, m.known) for m in gcm):
            # Anomalies from the whole year's cycle need not vanish over the compared seasons.
            gcm_climatology.mean[..., 0] += np.concatenate(
                [
                    m.values[..., m.compared] * gcm_climatology.scale_at(m.times[m.compared])
                    for m in gcm_z
                ],
                -1,
            ).mean(-1)
        return cls(gcm_climatology, reference_climatology, taps)

    def standardise(
        self, values: np.ndarray, times: TimeAxis, trend_half_width: int, keep: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Split a GCM's (..., time) into z and the trend, at the times `keep`."""
        z, slow = self.standardise_tensor(upload(values, CPU), times, trend_half_width, keep)
        return z.contiguous().numpy(), slow.numpy()

    def standardise_tensor(
        self, values: Tensor, times: TimeAxis, trend_half_width: int, keep: slice = slice(None)
    ) -> tuple[Tensor, Tensor]:
        """`standardise`, on the device of `values`."""
        z, slow = _standardise(self.gcm, values, times, trend_half_width, keep)
        return filter_in_time(z, times[keep], upload(self.taps, z.device)), slow

    def restore(self, z: np.ndarray, times: TimeAxis) -> np.ndarray:
        """Give z the reference's seasonal mean and scale. The trend is not added."""
        return self.restore_tensor(upload(z, CPU), times).contiguous().numpy()

    def restore_tensor(self, z: Tensor, times: TimeAxis) -> Tensor:
        """`restore`, on the device of `z`."""
        reference, device = self.reference, z.device
        return reference.mean_on(device, times).addcmul_(reference.scale_on(device, times), z)


def standardise(
    climatology: Climatology,
    values: np.ndarray,
    times: TimeAxis,
    trend_half_width: int,
    keep: slice = slice(None),
) -> tuple[np.ndarray, np.ndarray]:
    """Split (..., time) into standardised, detrended anomalies and the trend."""
    z, slow = _standardise(climatology, upload(values, CPU), times, trend_half_width, keep)
    return z.contiguous().numpy(), slow.numpy()


def _standardise(
    climatology: Climatology, values: Tensor, times: TimeAxis, trend_half_width: int, keep: slice
) -> tuple[Tensor, Tensor]:
    anomalies = values - climatology.mean_on(values.device, times)
    slow = running_mean(anomalies, times, trend_half_width, keep)
    return (anomalies[..., keep] - slow).div_(climatology.scale_on(slow.device, times[keep])), slow


def standardised(
    members: Sequence[Series], harmonics: int, trend_half_width: int, prior: Climatology | None
) -> tuple[Climatology, list[Series]]:
    """Fit the members' climatology, shrunk towards `prior`, and standardise them by it."""
    terms = [design(m.times, harmonics) for m in members]

    def known(arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([a[..., m.known] for a, m in zip(arrays, members, strict=True)], -1)

    mean = fit_mean(
        known([m.values for m in members]), known(terms), harmonics, prior.mean if prior else None
    )
    unit = Climatology(mean, np.zeros((*mean.shape[:-1], 1 + 2 * harmonics), np.float32))
    detrended = [standardise(unit, m.values, m.times, trend_half_width)[0] for m in members]
    result = Climatology(
        mean,
        fit_log_scale(
            known(detrended), known(terms), harmonics, prior.log_scale if prior else None
        ),
    )
    return result, [
        Series(values / result.scale_at(m.times), m.times, m.compared, m.known)
        for values, m in zip(detrended, members, strict=True)
    ]


def tapered_segments(values: np.ndarray, stretches: list[tuple[int, int]]) -> list[np.ndarray]:
    """Tapered half-overlapping segments (..., segment, step) of each stretch that holds one."""
    view = np.lib.stride_tricks.sliding_window_view
    return [
        view(values[..., start:stop], SEGMENT, axis=-1)[..., :: SEGMENT // 2, :] * _TAPER
        for start, stop in stretches
        if stop - start >= SEGMENT
    ]


def _power(members: Sequence[Series]) -> np.ndarray:
    """The Welch spectrum (..., frequency) over the compared times."""
    total, count = np.zeros(1), 0
    for member in members:
        centered = member.values - member.values[..., member.compared].sum(-1, keepdims=True) / max(
            member.compared.sum(), 1
        )
        for segments in tapered_segments(centered, member.times.unbroken(member.compared)):
            total = total + (np.abs(scipy.fft.rfft(segments)) ** 2).sum(-2, dtype=np.float64)
            count += segments.shape[-2]
    return total / count + 1e-12


def _smooth(values: np.ndarray, share: float) -> np.ndarray:
    padded = np.concatenate([values[..., 1:2], values, values[..., -2:-1]], axis=-1)
    return values + share * (padded[..., :-2] - 2 * values + padded[..., 2:]) / 4


def zero_phase_taps(gain: np.ndarray) -> np.ndarray:
    """The zero-phase filter (..., tap) that has `gain` at the Welch frequencies."""
    taps = scipy.fft.irfft(gain, SEGMENT)[..., np.arange(-FILTER_HALF_WIDTH, FILTER_HALF_WIDTH + 1)]
    taps[..., [0, -1]] /= 2
    return taps.astype(np.float32)


def filter_series(values: np.ndarray, times: TimeAxis, taps: np.ndarray) -> np.ndarray:
    """`filter_in_time` of NumPy arrays."""
    return filter_in_time(upload(values, CPU), times, upload(taps, CPU)).contiguous().numpy()
