"""Scores the rare storms of an output against the long true run. README.md defines the scores."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter, maximum_filter1d

from benchmarks.testbed.fields import open_store
from benchmarks.testbed.model import STEPS_PER_YEAR
from raywx.errors import InputError

PERIODS = (2, 10, 100)  # years
HAZARDS = ("vorticity", "wind")
TRUTH = Path(__file__).with_name("truth.npz")
STORMY_TRUTH = TRUTH.with_name("truth-stormy.npz")
_STORM_STEPS = 12  # 72 hours

# The arrays `maxima`, `worst`, `total` and `shape`, each with a row for every year. A truth also
# has `lat`, `lon` and the wind speed `threshold` (lat, lon) above which a storm does damage.
Summary = dict[str, np.ndarray]


def load_truth(path: Path = TRUTH) -> Summary:
    try:
        with np.load(path) as stored:
            return dict(stored)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: no truth file can be read here") from error


def storm_shape(vorticity: np.ndarray) -> np.ndarray:
    """The composite of the ten strongest cyclones in (time, lat, lon).

    Each is divided by its peak, and seen on 5 by 7 points 12 hours before, at and after the peak.
    """
    is_peak = vorticity == maximum_filter(vorticity, (13, 5, 7))
    inner = np.where(is_peak, vorticity, 0)[2:-2, 2:-2, 3:-3]
    strongest = np.unravel_index(np.argsort(inner, axis=None)[-10:], inner.shape)
    cyclones = [
        vorticity[time : time + 5 : 2, row : row + 5, column : column + 7]
        / inner[time, row, column]
        for time, row, column in zip(*strongest, strict=True)
    ]
    return np.mean(cyclones, axis=0)


def summarise(years: Iterable[np.ndarray], threshold: np.ndarray, lat: np.ndarray) -> Summary:
    """Reduce each year of (time, vorticity or wind speed, lat, lon) to what the scores need."""
    area = np.cos(np.radians(lat))[:, None]
    maxima, worst, total, shape = [], [], [], []
    for year in years:
        footprints = maximum_filter1d(year[:, 1], _STORM_STEPS, axis=0)
        severity = (np.maximum(footprints / threshold - 1, 0) ** 3 * area).sum((1, 2))
        maxima.append(year.max(0))
        worst.append(severity.max())
        total.append(severity[::_STORM_STEPS].sum())
        shape.append(storm_shape(year[:, 0]))
    lists = {"maxima": maxima, "worst": worst, "total": total, "shape": shape}
    return {name: np.array(values) for name, values in lists.items()}


def return_level(annual: np.ndarray, period: float) -> np.ndarray:
    """The empirical level of (year, ...) that is passed once in `period` years."""
    return np.quantile(annual, 1 - 1 / period, axis=0, method="median_unbiased")


def level_scores(levels: np.ndarray, truth: Summary, period: int) -> dict[str, float]:
    """The mean ratio and the RMS log ratio of return levels (hazard, lat, lon) to the truth's."""
    errors = np.log(levels / return_level(truth["maxima"], period))
    found = {}
    for name, error in zip(HAZARDS, errors, strict=True):
        found[f"{name}_{period}"] = float(np.exp(error.mean()))
        found[f"{name}_{period}_rms"] = float(np.sqrt((error**2).mean()))
    return found


def scores(summary: Summary, truth: Summary) -> dict[str, float]:
    """Every score of a summary against the truth, to three decimals."""
    found: dict[str, float] = {}
    for period in PERIODS:
        found |= level_scores(return_level(summary["maxima"], period), truth, period)
    for name in ("worst", "total"):
        found[f"{name}_10"] = float(return_level(summary[name], 10) / return_level(truth[name], 10))
    shape, true_shape = summary["shape"].mean(0), truth["shape"].mean(0)
    found["shape"] = float(np.linalg.norm(shape - true_shape) / np.linalg.norm(true_shape))
    return {name: round(value, 3) for name, value in found.items()}


def output_years(path: Path, lat: np.ndarray, lon: np.ndarray) -> Iterator[np.ndarray]:
    """Each whole year of each member of an output, as (time, vorticity or wind speed, lat, lon).

    The output must be 6-hourly from 1 January, in years of 365 days.
    """
    output = open_store(path, ("vorticity", "wind_speed"))
    output = output.assign_coords(lon=(output.lon + 180) % 360 - 180).sortby("lon")
    try:
        output = output.sel(lat=lat, lon=lon, method="nearest", tolerance=1e-3)
    except KeyError as error:
        raise InputError(f"{path}: the output lacks some of the truth's grid points") from error
    for member in range(output.sizes["member"]):
        for number in range(output.sizes["time"] // STEPS_PER_YEAR):
            times = slice(number * STEPS_PER_YEAR, (number + 1) * STEPS_PER_YEAR)
            year = output.isel(member=member, time=times).to_dataarray()
            yield year.transpose("time", "variable", "lat", "lon").values


def score_output(path: Path, truth: Summary) -> dict[str, float]:
    """Every score of a store that `raywx apply` wrote."""
    years = output_years(path, truth["lat"], truth["lon"])
    return scores(summarise(years, truth["threshold"], truth["lat"]), truth)


def table(columns: dict[str, dict[str, float]]) -> str:
    """Scores as text, with a column for each method. A score that a method lacks is a dash."""
    lines = [" " * 20 + "".join(f"  {method:>8}" for method in columns)]
    for name in next(iter(columns.values())):
        cells = (
            (f"{found[name]:.3f}" if name in found else "-").rjust(max(len(method), 8) + 2)
            for method, found in columns.items()
        )
        lines.append(f"{name:20}" + "".join(cells))
    return "\n".join(lines)
