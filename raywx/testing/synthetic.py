"""Synthetic weather, and a synthetic GCM with known biases. None of it is real.

The weather is a red spectrum of eastward-travelling waves, stronger in winter and in a storm
track. A quadratic term makes cyclones deeper than anticyclones, and couples fine scales to coarse
ones. Divergence leads vorticity by a quarter of a wave.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.signal
import xarray as xr

from raywx.sphere import harmonics
from raywx.store.storage import Location

_BATCH_VALUES = 2**20


@dataclass(frozen=True)
class Climate:
    """The statistics of synthetic weather.

    Attributes:
        amplitude: A factor on the anomalies.
        speed: The waves' eastward speed, in degrees a day.
        memory: Their decorrelation time, in days.
        skew: The strength of the quadratic term.
        winter: The relative amplitude of the seasonal cycle in the anomalies' size.
        offset: A bias in the mean, in standard deviations.
        damping: How strongly the highest degrees are weakened.
    """

    amplitude: float = 1.0
    speed: float = 9.0
    memory: float = 1.5
    skew: float = 0.22
    winter: float = 0.3
    offset: float = 0.0
    damping: float = 0.0


TRUTH = Climate()
# Too weak, slow, persistent and smooth, with hardly any skew or season, and a displaced mean.
GCM = Climate(amplitude=0.7, speed=6.0, memory=2.5, skew=0.03, winter=0.1, offset=0.5, damping=1.0)


def write_weather(
    location: Location, climate: Climate, level: int, steps: int, seed: int, hours: int = 6
) -> np.ndarray:
    """Write vorticity and divergence from 2001 on as Zarr, in bounded memory.

    Args:
        location: The store to write.
        climate: The weather's statistics.
        level: The finest wavelet level that the regular grid must resolve.
        steps: The number of times.
        seed: The seed of the random numbers.
        hours: The time step.

    Returns:
        The times.
    """
    times: list[np.ndarray] = []
    with location.reaching("write"):
        for data in _batches(climate, level, steps, seed, hours):
            chunks = {name: {"chunks": data[name].shape} for name in data.data_vars}
            how: dict[str, Any] = (
                {"append_dim": "time"} if times else {"mode": "w", "encoding": chunks}
            )
            data.to_zarr(location.zarr_store(), consolidated=False, **how)
            times.append(data.time.values)
    return np.concatenate(times)


def _spectrum(degree: np.ndarray) -> np.ndarray:
    """The amplitude of one harmonic, such that degrees below 32 add up to unit variance."""
    every = np.arange(512)
    size = every / (5.0 + every) ** 2.6
    return size[degree] / np.sqrt(np.sum((size**2 * (2 * every + 1))[:32]) / (4 * np.pi))


def _batches(
    climate: Climate, level: int, steps: int, seed: int, hours: int
) -> Iterator[xr.Dataset]:
    limit, rng = 2**level, np.random.default_rng(seed)
    lat, lon = np.linspace(90, -90, limit + 1), np.arange(2 * limit) * 180 / limit
    phi, lam = np.radians(lat)[:, None], np.radians(lon)
    mean = np.cos(phi) ** 2 * (0.8 * np.sin(3 * phi) + 2 * climate.offset * np.cos(2 * lam))
    degree = harmonics.degrees(limit)
    order = np.concatenate([np.full(limit - m, m) for m in range(limit)])
    size = _spectrum(degree) * np.exp(-climate.damping * (degree / limit) ** 2)
    keep = np.exp(-hours / 24 / climate.memory)

    def innovations(count: int) -> np.ndarray:
        return rng.standard_normal((count, 2, len(degree), 2)).view(complex)[..., 0] / np.sqrt(2)

    state, length = keep * innovations(1), int(np.clip(_BATCH_VALUES // limit**2, 8, 512))
    for first in range(0, steps, length):
        index = np.arange(first, min(first + length, steps))
        days = index[:, None, None] * hours / 24
        red, state = scipy.signal.lfilter(
            [np.sqrt(1 - keep**2)], [1, -keep], innovations(len(index)), 0, state
        )
        waves = size * red * np.exp(-1j * np.radians(climate.speed) * days * order)
        z = harmonics.synthesize(waves[:, 0], lat, lon)
        lead = harmonics.synthesize(0.7j * (order > 0) * waves[:, 0] + 0.7 * waves[:, 1], lat, lon)
        winter = np.cos(2 * np.pi * (days - 15) / 365.25) * np.sin(phi)
        scale = climate.amplitude * (0.6 + np.sin(2 * phi) ** 2) * (1 + climate.winter * winter)
        skew = climate.skew * np.tanh(3 * phi)
        fields = {
            "vorticity": 2e-5 * (mean + scale * (z + skew * (z**2 - 1))),
            "divergence": 5e-6 * scale * lead * np.exp(skew * z),
        }
        yield xr.Dataset(
            {
                n: (("time", "lat", "lon"), f.astype(np.float32), {"units": "s-1"})
                for n, f in fields.items()
            },
            {
                "time": np.datetime64("2001-01-01", "ns") + index * np.timedelta64(hours, "h"),
                "lat": ("lat", lat, {"units": "degrees_north"}),
                "lon": ("lon", lon, {"units": "degrees_east"}),
            },
            {"source": "synthetic data made by raywx; not real weather"},
        )
