"""Seasonal means and scales of many series at once, and the trend around them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from raywx.data.times import TimeAxis
from raywx.models.operations import CPU, block_values, product, upload

_DIURNAL_HARMONICS = 2
_TINY = 1e-30
# The prior's width for an annual harmonic, in standard deviations of the residual. It is wide for a
# series' own cycle, and narrower for a difference from a known cycle, which needs a long record.
_OWN_CYCLE, _DIFFERENCE = 1.0, 0.2


def cycles(times: TimeAxis, annual: int, diurnal: int = 0) -> np.ndarray:
    """Cosines and sines (term, time) of the year's harmonics, then of the day's."""
    angles = [2 * np.pi * k * times.year_phase() for k in range(1, annual + 1)]
    angles += [2 * np.pi * k * times.day_phase() for k in range(1, diurnal + 1)]
    terms = [wave(angle) for angle in angles for wave in (np.cos, np.sin)]
    return np.array(terms, np.float32).reshape(len(terms), len(times))


def design(times: TimeAxis, harmonics: int) -> np.ndarray:
    """The terms (term, time) of a climatology: 1, the annual cycles, the diurnal ones."""
    waves = cycles(times, harmonics, _DIURNAL_HARMONICS)
    return np.concatenate([np.ones((1, len(times)), np.float32), waves])


@dataclass(frozen=True)
class Climatology:
    """Coefficients (..., term) of the mean, and of the scale's logarithm (no diurnal terms)."""

    mean: np.ndarray
    log_scale: np.ndarray

    @classmethod
    def constant(cls, values: np.ndarray) -> "Climatology":
        """The plain mean and standard deviation of (..., time)."""
        mean = np.zeros((*values.shape[:-1], 1 + 2 * _DIURNAL_HARMONICS), np.float32)
        mean[..., 0] = values.mean(-1, dtype=np.float64)
        scale = values.std(-1, keepdims=True, dtype=np.float64)
        return cls(mean, np.log(scale + _TINY).astype(np.float32))

    def mean_at(self, times: TimeAxis) -> np.ndarray:
        return _evaluate(self.mean, design(times, self.log_scale.shape[-1] // 2))

    def scale_at(self, times: TimeAxis) -> np.ndarray:
        terms = design(times, self.log_scale.shape[-1] // 2)
        return np.exp(_evaluate(self.log_scale, terms[: self.log_scale.shape[-1]]))

    def mean_on(self, device: torch.device, times: TimeAxis) -> Tensor:
        """`mean_at`, computed on a device."""
        return self._evaluate_on(device, times, self.mean)

    def scale_on(self, device: torch.device, times: TimeAxis) -> Tensor:
        """`scale_at`, computed on a device."""
        # torch's exp2 is several times as fast as its exp, measured on an AMD CPU.
        return self._evaluate_on(device, times, self.log_scale / np.float32(np.log(2))).exp2_()

    def _evaluate_on(self, device: torch.device, times: TimeAxis, values: np.ndarray) -> Tensor:
        terms = upload(design(times, self.log_scale.shape[-1] // 2)[: values.shape[-1]], device)
        flat = product(upload(values, device).flatten(0, -2), terms[None])
        return flat.view(*values.shape[:-1], -1)


def _evaluate(coefficients: np.ndarray, terms: np.ndarray) -> np.ndarray:
    flat = coefficients.reshape(-1, coefficients.shape[-1]) @ terms
    return flat.reshape(*coefficients.shape[:-1], -1)


def fit_mean(
    values: np.ndarray, terms: np.ndarray, harmonics: int, prior: np.ndarray | None = None
) -> np.ndarray:
    """The mean's coefficients for (..., time). Its annual cycle shrinks towards `prior`'s."""
    if prior is None:
        return _regress(values, terms, harmonics, _OWN_CYCLE)
    annual = np.where(np.arange(len(terms)) <= 2 * harmonics, prior, 0)
    return annual + _regress(values - _evaluate(annual, terms), terms, harmonics, _DIFFERENCE)


def fit_log_scale(
    anomalies: np.ndarray, terms: np.ndarray, harmonics: int, prior: np.ndarray | None = None
) -> np.ndarray:
    """The log scale's coefficients, such that anomalies over their scale have unit variance."""
    terms = terms[: 1 + 2 * harmonics]
    size = np.abs(anomalies) + np.float32(_TINY)
    base = np.zeros((*size.shape[:-1], len(terms)), np.float32) if prior is None else prior
    size /= np.exp(_evaluate(base, terms))
    extra = np.zeros_like(base)
    extra[..., 0] = np.log(size.mean(-1))
    for _ in range(3):  # Fisher scoring for a log link; absolute values resist outliers
        log = _evaluate(extra, terms)
        prior_width = _OWN_CYCLE if prior is None else _DIFFERENCE
        extra = _regress(
            log + np.minimum(size / np.exp(log), 20) - 1, terms, harmonics, prior_width
        )
    extra[..., 0] += np.log(np.mean((size / np.exp(_evaluate(extra, terms))) ** 2, axis=-1)) / 2
    return base + extra


def _regress(
    values: np.ndarray, terms: np.ndarray, harmonics: int, prior_width: float
) -> np.ndarray:
    """Fit by least squares, shrinking each series' annual terms as far as they are uncertain.

    This is empirical Bayes. With decades of data, or a strong cycle, it changes nothing; with one
    season it stops a harmonic from swinging wildly through the rest of the year.
    """
    average = values.mean(-1, keepdims=True, dtype=np.float64)
    flat = (values - average).reshape(-1, values.shape[-1])
    basis = terms.astype(np.float64)
    gram, moment = basis @ basis.T / basis.shape[1], flat @ basis.T / basis.shape[1]
    # Keeps terms that the sampling cannot see, such as the day's in daily data, at zero.
    gram += np.diag([0] + [1e-4] * (len(gram) - 1))
    fit = np.linalg.solve(gram, moment.T).T
    if harmonics:
        flat -= fit @ basis
        variance = np.einsum("st,st->s", flat, flat) / flat.shape[1] + _TINY**2
        autocorrelation = (
            np.einsum("st,st->s", flat[:, 1:], flat[:, :-1]) / flat.shape[1] / variance
        )
        autocorrelation = np.clip(autocorrelation, 0, 0.99)
        noise = variance / flat.shape[1] * (1 + autocorrelation) / (1 - autocorrelation)
        annual = (np.arange(len(gram)) >= 1) & (np.arange(len(gram)) <= 2 * harmonics)
        prior_variance = prior = prior_width**2 * variance
        for _ in range(8):
            inverse = np.linalg.inv(
                gram + np.diag(annual) * (noise / prior_variance)[:, None, None]
            )
            fit = np.einsum("sij,sj->si", inverse, moment)
            second = fit**2 + noise[:, None] * np.einsum("sii->si", inverse)
            prior_variance = (second[:, annual].sum(1) + 2 * prior) / (2 * harmonics + 2)
    fit[:, 0] += average.reshape(-1)
    return fit.reshape(*values.shape[:-1], -1).astype(np.float32)


def trend_half_width(trend_days: float, step: int) -> int:
    """Return the steps to each side that the trend averages over, for a `step` in seconds."""
    return round(trend_days * 86400 / step / 2)


def trend(
    anomalies: np.ndarray, times: TimeAxis, half_width: int, keep: slice = slice(None)
) -> np.ndarray:
    """`running_mean` of a NumPy array."""
    return running_mean(upload(anomalies, CPU), times, half_width, keep).numpy()


def running_mean(
    anomalies: Tensor, times: TimeAxis, half_width: int, keep: slice = slice(None)
) -> Tensor:
    """Return the running mean of (..., time) over `half_width` steps to each side, at `keep`.

    At the end of a record the mean is one-sided. In a record shorter than `half_width` it fades to
    zero, because the mean of a few days is weather and not climate.
    """
    numbers = times.numbers
    if not half_width:
        return torch.zeros_like(anomalies[..., keep])
    low = np.searchsorted(numbers, numbers[keep] - half_width)
    high = np.searchsorted(numbers, numbers[keep] + half_width, side="right")
    count = np.maximum(high - low, half_width).astype(np.float32)
    starts, stops = (_columns(index, anomalies.device) for index in (low, high))
    divisor = upload(count, anomalies.device)
    flat = anomalies.reshape(-1, len(numbers))
    result = flat.new_empty(len(flat), len(low), dtype=torch.float32)
    block = max(block_values(flat.device) // (16 * len(numbers)), 1)
    for series, out in zip(flat.split(block), result.split(block), strict=True):
        total = torch.nn.functional.pad(series, (1, 0)).cumsum(1, dtype=torch.float64)
        out.copy_(stops(total) - starts(total)).div_(divisor)
    return result.view(*anomalies.shape[:-1], -1)


def _columns(index: np.ndarray, device: torch.device) -> Callable[[Tensor], Tensor]:
    """Return a function that picks columns of a matrix. Consecutive ones need no copy."""
    if len(index) and (np.diff(index) == 1).all():
        return lambda matrix: matrix[:, index[0] : index[-1] + 1]
    places = upload(index, device)
    return lambda matrix: matrix.gather(1, places.expand(len(matrix), -1))
