"""Made-up weather, and a GCM of it with known biases. None of it is real.

The weather is a red spectrum of eastward-travelling waves, stronger in winter and in a storm
track. A pointwise bend makes cyclones deeper than anticyclones, and ties fine scales to coarse
ones. Divergence leads vorticity by a quarter of a wave.
"""

from dataclasses import dataclass

import numpy as np
import scipy.signal
import xarray as xr

from raywx.sphere import harmonics

_STEP_HOURS = 6


@dataclass(frozen=True)
class Climate:
    """`speed` is in degrees a day and `memory` in days; `offset` is in standard deviations."""

    amplitude: float = 1.0
    speed: float = 9.0
    memory: float = 2.5
    skew: float = 0.22
    winter: float = 0.3
    offset: float = 0.0
    damping: float = 0.0


TRUTH = Climate()
# Too weak, slow, persistent and smooth, with hardly any skew or season, and a displaced mean.
GCM = Climate(amplitude=0.7, speed=6.0, memory=5.0, skew=0.03, winter=0.1, offset=0.5, damping=1.0)


def weather(climate: Climate, level: int, steps: int, seed: int, year: int = 2001) -> xr.Dataset:
    """Six-hourly vorticity and divergence, on the smallest regular grid that resolves `level`."""
    limit, rng = 2**level, np.random.default_rng(seed)
    lat, lon = np.linspace(90, -90, limit + 1), np.arange(2 * limit) * 180 / limit
    degree = harmonics.degrees(limit)
    order = np.concatenate([np.full(limit - m, m) for m in range(limit)])
    size = degree / (6.0 + degree) ** 1.8 * np.exp(-climate.damping * (degree / limit) ** 2)
    size /= np.sqrt(np.sum(size**2 * np.where(order > 0, 2, 1)) / (4 * np.pi))
    days = np.arange(steps) * _STEP_HOURS / 24
    keep = np.exp(-_STEP_HOURS / 24 / climate.memory)

    def waves() -> np.ndarray:
        spin_up = int(16 * climate.memory)
        kicks = rng.standard_normal((steps + spin_up, len(degree), 2)) @ [1, 1j] / np.sqrt(2)
        red = scipy.signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], kicks, axis=0)[spin_up:]
        return size * red * np.exp(-1j * np.radians(climate.speed) * days[:, None] * order)

    first = waves()
    z = harmonics.synthesize(first, lat, lon).astype(np.float32)
    lead = harmonics.synthesize(0.7j * (order > 0) * first + 0.7 * waves(), lat, lon).astype(
        np.float32
    )
    phi, lam = np.radians(lat)[:, None], np.radians(lon)
    winter = np.cos(2 * np.pi * (days - 15) / 365.25)[:, None, None] * np.sin(phi)
    scale = climate.amplitude * (0.6 + np.sin(2 * phi) ** 2) * (1 + climate.winter * winter)
    mean = np.cos(phi) ** 2 * (0.8 * np.sin(3 * phi) + 2 * climate.offset * np.cos(2 * lam))
    fields = {
        "vorticity": 2e-5 * (mean + scale * (z + climate.skew * np.tanh(3 * phi) * (z**2 - 1))),
        "divergence": 5e-6 * scale * lead * np.exp(climate.skew * np.tanh(3 * phi) * z),
    }
    time = np.datetime64(f"{year}-01-01", "ns") + np.arange(steps) * np.timedelta64(
        _STEP_HOURS, "h"
    )
    return xr.Dataset(
        {
            n: (("time", "lat", "lon"), f.astype(np.float32), {"units": "s-1"})
            for n, f in fields.items()
        },
        {
            "time": time,
            "lat": ("lat", lat, {"units": "degrees_north"}),
            "lon": ("lon", lon, {"units": "degrees_east"}),
        },
        {"source": "synthetic data made by raywx; not real weather"},
    )
