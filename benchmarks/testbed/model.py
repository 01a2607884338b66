"""Compiles and runs the two-level atmosphere of model.c."""

import ctypes
import itertools
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from raywx.errors import RaywxError

DAY = 86400.0  # seconds
STEPS_PER_YEAR = 1460  # 6-hourly, in a year of 365 days
MEMBERS = 8  # model.c runs one in each vector lane
RADIUS = 6.371e6  # meters, as in model.c
GAUSSIAN_LATITUDES = {21: 32, 31: 48, 42: 64, 63: 96, 85: 128, 127: 192}  # by truncation


@dataclass(frozen=True)
class Climate:
    """The model's physical parameters."""

    contrast: float = 52.0  # K, from equator to pole, in radiative equilibrium
    season: float = 10.0  # K, the seasonal cycle's amplitude at the poles
    land_cold: float = 8.0  # K, how much colder the land is in winter
    moisture: float = 0.6  # the share of the cooling in ascent that latent heat offsets
    stability: float = 15.0  # K, half the difference between the two vertical levels
    sea_drag_days: float = 3.0
    land_drag_days: float = 1.0
    relaxation_days: float = 15.0
    diffusion_hours: float = 3.0  # at the truncation


PRESENT = Climate()
STORMY = Climate(contrast=57)


def simulate(
    truncation: int, seed: int, climate: Climate = PRESENT, spin_up: int = 360
) -> Iterator[np.ndarray]:
    """Run the model without end, and yield its lower level every 6 hours from 1 January.

    Args:
        truncation: The highest spherical-harmonic degree; a key of `GAUSSIAN_LATITUDES`.
        seed: Chooses the members' initial perturbations.
        climate: The physical parameters.
        spin_up: How many 6-hour steps to run before the first is yielded.

    Yields:
        (member, vorticity or divergence, harmonic), in ducc0's order and normalisation.

    Raises:
        RaywxError: There is no C compiler, or the integration became unstable.
    """
    library, rows = _compile(truncation), GAUSSIAN_LATITUDES[truncation]
    # model.c takes the northern half of the grid, from the pole, and mirrors it.
    nodes, weights = (a[: rows // 2 - 1 : -1].copy() for a in np.polynomial.legendre.leggauss(rows))
    table = legendre(truncation, nodes)
    library.set_up(table.ctypes, nodes.ctypes, weights.ctypes)

    # Maps are (row, column, hemisphere). Each hemisphere has two continents in a midlatitude belt.
    sin_lat, lon = nodes[:, None, None] * [1, -1], np.arange(2 * rows)[:, None] * np.pi / rows
    belt = np.exp(-(((np.degrees(np.arcsin(abs(sin_lat))) - 48) / 22) ** 4))
    land = belt * (1 + np.tanh(2.5 * np.sin(2 * (lon - np.radians(5))))) / 2
    drag = (((1 - land) / climate.sea_drag_days + land / climate.land_drag_days) / DAY).astype("f4")
    substeps = round(truncation / 63 * 40)
    physics = _physics(climate, substeps)

    state = _initial_state(truncation, seed, climate)
    order, degree = np.triu_indices(truncation + 1)
    # The state's divergence is the upper level's minus the lower's, and the two sum to zero.
    to_ducc = (np.sqrt(2 * np.pi) * (-1.0) ** order * np.array([[1], [-0.5]])).astype("f4")
    for step in itertools.count(-spin_up):
        if step >= 0:
            parts = np.ascontiguousarray(state[order, degree, ::2].transpose(3, 1, 0, 2))
            if not np.isfinite(parts).all():
                raise RaywxError(f"the T{truncation} model became unstable on day {step / 4:g}")
            yield parts.view("c8")[..., 0] * to_ducc
        winter = np.cos(2 * np.pi * (step - 60) / STEPS_PER_YEAR) * sin_lat
        equilibrium = (
            climate.contrast * (1 / 3 - sin_lat**2)
            - climate.season * winter * abs(sin_lat)
            - climate.land_cold * (2 * land - belt) * (0.5 + winter)
        ).astype("f4")
        library.integrate(state.ctypes, substeps, physics.ctypes, equilibrium.ctypes, drag.ctypes)


def run(truncation: int, years: int, seed: int, climate: Climate = PRESENT) -> np.ndarray:
    """Whole years of `simulate`, as (member, time, vorticity or divergence, harmonic)."""
    steps = itertools.islice(simulate(truncation, seed, climate), years * STEPS_PER_YEAR)
    return np.stack(list(steps), axis=1)


def legendre(truncation: int, sin_lat: np.ndarray) -> np.ndarray:
    """Orthonormal associated Legendre functions (order, latitude, degree), to truncation + 2."""
    table = np.zeros((truncation + 1, len(sin_lat), truncation + 3))
    diagonal = np.full(len(sin_lat), 0.5**0.5)
    for m in range(truncation + 1):
        table[m, :, m] = diagonal
        for n in range(m + 1, truncation + 3):
            below = _epsilon(m, n - 1) * table[m, :, n - 2] if n > m + 1 else 0
            table[m, :, n] = (sin_lat * table[m, :, n - 1] - below) / _epsilon(m, n)
        diagonal = diagonal * np.sqrt((2 * m + 3) / (2 * m + 2) * (1 - sin_lat**2))
    return table


def _epsilon(order: int, degree: int) -> float:
    """The coefficient of the Legendre functions' recurrence."""
    return np.sqrt((degree**2 - order**2) / (4 * degree**2 - 1))


def _compile(truncation: int) -> ctypes.CDLL:
    """A new copy of the library. It keeps its time-stepping history in static variables."""
    if not shutil.which("cc"):
        raise RaywxError("the test bed's model needs a C compiler; install one as `cc`")
    flags = ["-O3", "-march=native", "-ffast-math", "-Wno-psabi", "-fPIC"]
    flags += [f"-DT={truncation}", f"-DNLAT={GAUSSIAN_LATITUDES[truncation]}"]
    source = str(Path(__file__).with_name("model.c"))
    with tempfile.TemporaryDirectory() as folder:
        # Linking with -ffast-math would change the floating-point mode of the whole process.
        subprocess.run(["cc", *flags, "-c", source, "-o", f"{folder}/m.o"], check=True)
        subprocess.run(
            ["cc", "-shared", f"{folder}/m.o", "-o", f"{folder}/m.so", "-lm"], check=True
        )
        return ctypes.CDLL(f"{folder}/m.so")


def _physics(climate: Climate, substeps: int) -> np.ndarray:
    """The `Physics` struct of model.c, for `substeps` time steps in 6 hours."""
    relaxation = 1 / (climate.relaxation_days * DAY)
    diffusion = 1 / (climate.diffusion_hours * 3600)
    time_step = DAY / 4 / substeps
    return np.array([time_step, climate.stability, climate.moisture, relaxation, diffusion], "f4")


def _initial_state(truncation: int, seed: int, climate: Climate) -> np.ndarray:
    """(order, degree, variable, real or imaginary, member): a cold pole and weak random eddies."""
    shape = (truncation + 1, truncation + 1, 4, 2, MEMBERS)
    size = int(np.prod(shape))
    # The vector instructions need aligned memory, which NumPy does not promise.
    memory = np.zeros(size + 16, "f4")
    state = memory[-memory.ctypes.data % 64 // 4 :][:size].reshape(shape)
    order, degree = np.triu_indices(truncation + 1)
    eddies = (order > 0) & (degree < 16)
    noise = np.random.default_rng([seed, truncation]).standard_normal((eddies.sum(), 1, 2, MEMBERS))
    state[order[eddies], degree[eddies], :2] = 1e-6 * noise
    state[0, 2, 3, 0] = -0.3 * climate.contrast
    return state
