"""Seeded noise for the part of a fine level that the coarse levels do not determine.

    noise = scale(center, state) * filter_in_time(mix_across_rings(white noise))

Mixing and filtering act on each zonal wavenumber separately, and are fitted to the residual. So the
noise has the residual's spatial spectrum, tilt, drift at each latitude, and correlation between
variables. The white noise is a function of the seed and the time alone.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
import torch
from torch import Tensor

from raywx.data.split import SEGMENT
from raywx.data.times import TimeAxis
from raywx.models.debias.linear import FILTER_HALF_WIDTH, tapered_segments
from raywx.models.downscale.smooth_noise import SmoothNoise
from raywx.models.operations import correlate, empty_series, normals, product, upload

_DRAW = 64  # steps of white noise that one random stream gives
_LOG_RANGE = 2.0  # the state moves the scale by at most exp(+-this), however extreme it is
_POOLED_RINGS = 2.0
_CORRELATED_RINGS = 12.0


@dataclass(frozen=True)
class Noise:
    """One level's noise. A *channel* is a (ring, variable); complex values end in (real, imag)."""

    log_scale: np.ndarray  # (ring, column, variable)
    typical: np.ndarray  # (ring, column, driver): the drivers' means
    response: np.ndarray  # (ring, variable, driver): of the log scale
    mixing: np.ndarray  # (wavenumber, channel, channel, 2)
    taps: np.ndarray  # (wavenumber, channel, tap, 2)

    @classmethod
    def fit(cls, residual: np.ndarray, drivers: np.ndarray, times: TimeAxis) -> "Noise":
        """From (ring, column, variable, time) and the state (ring, column, driver, time)."""
        typical = drivers.mean(-1)
        response = _fit_response(np.abs(residual), drivers - typical[..., None])
        steady = residual / _modulation(response, typical, drivers)
        scale = np.sqrt(np.mean(steady**2, axis=-1)) + np.float32(1e-12)
        waves = _to_waves(steady / scale[..., None])
        rings, _, variables, _ = residual.shape
        mixing, taps = _fit_mixing(waves, variables), _fit_taps(waves, times, rings)
        return cls(np.log(scale), typical, response, _as_real(mixing), _as_real(taps))

    def draw(self, drivers: np.ndarray, times: TimeAxis, key: tuple[int, ...]) -> np.ndarray:
        """Noise (ring, column, variable, time) for the state (ring, column, driver, time)."""
        result = _colored(self.log_scale.shape, self.mixing, self.taps, times, key)
        result *= np.exp(self.log_scale)[..., None]
        result *= _modulation(self.response, self.typical, drivers)
        return result


@dataclass(frozen=True)
class SteadyNoise:
    """Noise whose size does not depend on the state. The generator's networks add that."""

    scale: np.ndarray  # (ring, column, variable)
    mixing: np.ndarray  # as in `Noise`
    taps: np.ndarray

    @classmethod
    def fit(cls, residual: np.ndarray, times: TimeAxis) -> "SteadyNoise":
        """From (ring, column, variable, time)."""
        rings, _, variables, _ = residual.shape
        scale = np.sqrt(np.mean(residual**2, axis=-1)) + np.float32(1e-12)
        waves = _to_waves(residual / scale[..., None])
        mixing, taps = _fit_mixing(waves, variables), _fit_taps(waves, times, rings)
        return cls(scale, _as_real(mixing), _as_real(taps))

    @property
    def by_center(self) -> np.ndarray:
        """The scale, as (center, variable, 1)."""
        return self.scale.reshape(-1, self.scale.shape[-1], 1)

    def draw(self, times: TimeAxis, key: tuple[int, ...]) -> np.ndarray:
        """Each variable's noise in units of its scale, then the smooth: (center, channel, time)."""
        centers, variables, _ = self.by_center.shape
        out = torch.empty(centers, variables + 1, len(times))
        source = NoiseSource(self, out.device)
        for start, stop in times.unbroken():
            source.draw(times[start:stop], key, out[..., start:stop])
        return out.numpy()


class NoiseSource:
    """Draws a `SteadyNoise` on a device.

    The Fourier transform of white noise is white, so that is drawn as waves to begin with.
    """

    def __init__(self, noise: SteadyNoise, device: torch.device) -> None:
        self._rings, columns, self._variables = noise.scale.shape
        self._smooth = SmoothNoise(self._rings, columns, device)
        real, imaginary = np.moveaxis(noise.mixing, -1, 0)
        self._mixing = [
            upload(np.concatenate(blocks, -1), device)
            for blocks in ((real, -imaginary), (imaginary, real))
        ]
        real, imaginary = np.moveaxis(noise.taps[:, :, ::-1].swapaxes(0, 1), -1, 0)
        taps = np.stack([real, imaginary, -imaginary, real], 2)
        self._taps = upload(taps.reshape(-1, 2, 2, taps.shape[-1]), device)
        orders = np.arange(len(noise.mixing))
        angle = 2 * np.pi * np.outer(np.arange(columns), orders) / columns
        size = np.sqrt(np.where(2 * orders % columns, 2, 1) / columns)
        back = np.stack([size * np.cos(angle), -size * np.sin(angle)], -1)
        self._back = upload(back.reshape(columns, -1).astype(np.float32), device)

    def draw(self, times: TimeAxis, key: tuple[int, ...], out: Tensor) -> None:
        """Fill `out` with what `SteadyNoise.draw` returns, for times without a gap."""
        self._smooth.draw(times, (*key, 1), out[:, -1])
        orders, channels, _ = self._mixing[0].shape
        steps = times.numbers[0] + np.arange(-FILTER_HALF_WIDTH, len(times) + FILTER_HALF_WIDTH)
        white = normals(key, 2 * orders * channels, steps, out.device).unflatten(0, (orders, -1))
        waves = empty_series(channels, orders, 2, len(steps), device=out.device)
        for part, mixing in enumerate(self._mixing):
            product(mixing, white, waves[:, :, part].transpose(0, 1))
        waves = correlate(waves.flatten(0, 1), self._taps)
        waves = waves.view(self._rings, self._variables, 2 * orders, -1)
        for i in range(self._variables):
            product(self._back, waves[:, i], out[:, i].unflatten(0, (self._rings, -1)))


def _colored(
    shape: tuple[int, ...],
    mixing: np.ndarray,
    taps: np.ndarray,
    times: TimeAxis,
    key: tuple[int, ...],
) -> np.ndarray:
    """Noise (ring, column, variable, time) of unit variance, for a `shape` without the time.

    Stored runs of the regression modes depend on exactly these random numbers.
    """
    rings, columns, variables = shape
    result = np.empty((*shape, len(times)), np.float32)
    for start, stop in times.unbroken():
        first = int(times.numbers[start]) - FILTER_HALF_WIDTH
        white = _white(shape, first, stop - start + 2 * FILTER_HALF_WIDTH, key)
        waves = _convolve(_as_complex(mixing) @ _to_waves(white), _as_complex(taps))
        waves = waves.reshape(len(waves), rings, variables, -1).swapaxes(0, 1)
        result[..., start:stop] = scipy.fft.irfft(waves, columns, axis=1, norm="ortho")
    return result


def _white(shape: tuple[int, ...], first: int, count: int, key: tuple[int, ...]) -> np.ndarray:
    """White noise (..., time) at the step numbers from `first` on."""
    draws = [
        np.random.default_rng([*key, draw % 2**64]).standard_normal((*shape, _DRAW), np.float32)
        for draw in range(first // _DRAW, (first + count - 1) // _DRAW + 1)
    ]
    return np.concatenate(draws, axis=-1)[..., first % _DRAW :][..., :count]


def _convolve(waves: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Along the last axis, at the times where every tap has a value."""
    size = scipy.fft.next_fast_len(waves.shape[-1])
    product = scipy.fft.fft(waves, size)
    product *= scipy.fft.fft(taps, size)
    return scipy.fft.ifft(product, overwrite_x=True)[..., taps.shape[-1] - 1 : waves.shape[-1]]


def _to_waves(values: np.ndarray) -> np.ndarray:
    """(ring, column, variable, time) to (wavenumber, channel, time)."""
    waves = scipy.fft.rfft(values, axis=1, norm="ortho").swapaxes(0, 1)
    return waves.reshape(len(waves), -1, values.shape[-1])


def _modulation(response: np.ndarray, typical: np.ndarray, drivers: np.ndarray) -> np.ndarray:
    log = response[:, None] @ drivers - response[:, None] @ typical[..., None]
    return np.exp(log.clip(-_LOG_RANGE, _LOG_RANGE, out=log), out=log)


def _fit_response(size: np.ndarray, drivers: np.ndarray) -> np.ndarray:
    """Regress the residual's size on the centered state, by a log link, pooling nearby rings."""

    def pooled(products: np.ndarray) -> np.ndarray:
        return scipy.ndimage.gaussian_filter1d(products.mean(1, np.float64), _POOLED_RINGS, axis=0)

    gram = pooled(drivers @ drivers.swapaxes(-1, -2)) / size.shape[-1]
    # The penalty keeps a driver that barely varied, such as one season's, from extrapolating.
    penalty = np.eye(gram.shape[-1]) * (0.002 + 10 / size.shape[-1])
    response = np.zeros((len(size), size.shape[2], gram.shape[-1]), np.float32)
    for _ in range(3):
        log = response[:, None] @ drivers
        ratio = size / np.exp(log)
        ratio /= ratio.mean(-1, keepdims=True) + np.float32(1e-12)
        moment = (
            pooled(drivers @ (log + np.minimum(ratio, 20) - 1).swapaxes(-1, -2)) / size.shape[-1]
        )
        response = np.linalg.solve(gram + penalty, moment).swapaxes(1, 2).astype(np.float32)
    return response


def _fit_mixing(waves: np.ndarray, variables: int) -> np.ndarray:
    """The square root of each wavenumber's covariance between channels."""
    ring = np.arange(waves.shape[1]) // variables
    # Between far rings a short record shows only spurious correlation.
    taper = np.exp(-(((ring[:, None] - ring) / _CORRELATED_RINGS) ** 2) / 2)
    roots = np.empty((len(waves), len(ring), len(ring)), np.complex64)
    for wave, root in zip(waves, roots, strict=True):
        values, vectors = np.linalg.eigh(wave @ wave.conj().T / wave.shape[-1] * taper)
        root[:] = vectors * np.sqrt(values.clip(0)) @ vectors.conj().T
    return roots


def _fit_taps(waves: np.ndarray, times: TimeAxis, rings: int) -> np.ndarray:
    """Filters of unit energy with each channel's spectrum, asymmetric where the field drifts."""
    power = np.full((*waves.shape[:2], SEGMENT), 1e-20)
    for segments in tapered_segments(waves, times.unbroken()):
        power += (np.abs(scipy.fft.fft(segments)) ** 2).sum(-2)
    power = (power / power.mean(-1, keepdims=True)).reshape(len(waves), rings, -1, SEGMENT)
    power = scipy.ndimage.gaussian_filter1d(power, 1.0, axis=1).reshape(len(waves), -1, SEGMENT)
    taps = scipy.fft.ifft(np.sqrt(power))[..., np.arange(-FILTER_HALF_WIDTH, FILTER_HALF_WIDTH + 1)]
    taps[..., [0, -1]] /= 2
    return taps / np.linalg.norm(taps, axis=-1, keepdims=True)


def _as_real(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag], axis=-1).astype(np.float32)


def _as_complex(values: np.ndarray) -> np.ndarray:
    return values.view(np.complex64)[..., 0]
