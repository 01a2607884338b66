"""Synthetic daily weather on any small grid, for tests of regional runs. None of it is real."""

import numpy as np
import scipy.signal
import xarray as xr
from scipy.special import ndtr

from raywx.sphere.cells import unit_vectors

_WAVES, _PERSISTENCE = 60, 0.6


def random_field(
    lat: np.ndarray, lon: np.ndarray, days: int, degrees: float, seed: int
) -> np.ndarray:
    """A Gaussian field (time, ...) of unit variance, with features about `degrees` wide."""
    rng = np.random.default_rng(seed)
    phases = unit_vectors(lat, lon) @ rng.normal(size=(3, _WAVES)) / np.radians(degrees)
    waves = np.concatenate([np.cos(phases), np.sin(phases)], axis=-1) / np.sqrt(_WAVES)
    noise = rng.normal(size=(days, 2 * _WAVES)) * np.sqrt(1 - _PERSISTENCE**2)
    amplitudes = scipy.signal.lfilter([1], [1, -_PERSISTENCE], noise, axis=0)
    return np.tensordot(amplitudes, waves, (1, -1))


def box_weather(
    lat: np.ndarray, lon: np.ndarray, years: int, seed: int, biased: bool = False
) -> xr.Dataset:
    """`tasmin`, `tasmax`, `pr` and `hurs` from 2001 on, on two axes or on arrays (y, x).

    The true weather is dry on 60% of the days, and has a fixed pattern of cold cells. With
    `biased` it is a GCM's: too warm, too smooth and too calm, with drizzle on every day.
    """
    time = xr.date_range("2001-01-01", periods=365 * years, calendar="noleap", use_cftime=True)
    dims = ("y", "x") if lat.ndim == 2 else ("lat", "lon")
    where = (lat, lon) if lat.ndim == 2 else np.meshgrid(lat, lon, indexing="ij")
    warm, wet, damp = (
        random_field(where[0], where[1], len(time), 8 if biased else 4, 3 * seed + i)
        for i in range(3)
    )
    season = np.cos(2 * np.pi * np.arange(len(time)) / 365)[:, None, None]
    mountains = -3.0 * (np.indices(warm.shape[1:]).sum(0) % 3 == 0)
    tasmin = 280 - 6 * season + (3 + 2 * warm if biased else mountains + 3 * warm)
    fields = {
        "tasmin": (tasmin, "K"),
        "tasmax": (tasmin + (2.5 if biased else 1) * np.exp(0.7 * damp), "K"),
        "pr": (np.exp(wet) if biased else 8 * np.maximum(wet - 0.2533, 0) ** 1.5, "mm/day"),
        "hurs": (100 * ndtr(damp) if biased else np.minimum(88 - 12 * damp, 100), "%"),
    }
    return xr.Dataset(
        {
            name: (("time", *dims), values.astype(np.float32), {"units": units})
            for name, (values, units) in fields.items()
        },
        {
            "time": time,
            "lat": (dims if lat.ndim == 2 else "lat", lat, {"units": "degrees_north"}),
            "lon": (dims if lat.ndim == 2 else "lon", lon, {"units": "degrees_east"}),
        },
        {"source": "synthetic weather from raywx; not real", "frequency": "day"},
    )
