"""Runs the model to write the test bed's inputs and its truth files."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.testbed.fields import (
    LAT,
    LON,
    hazards,
    read_store,
    regional,
    split_years,
    write_store,
)
from benchmarks.testbed.model import STEPS_PER_YEAR, STORMY, run
from benchmarks.testbed.score import STORMY_TRUTH, TRUTH, summarise

GCM_TRUNCATION, REFERENCE_TRUNCATION = 31, 63
FIRST_YEARS = {"reference": 2001, "gcm-train": 2001, "gcm-long": 2101, "gcm-stormy": 2101}
_TRAINING_YEARS = 2  # for each of the eight members


def simulated(seed: int) -> Iterator[tuple[str, np.ndarray]]:
    """Each run's name and its (member, time, variable, harmonic). They are made one at a time."""
    yield "reference", run(REFERENCE_TRUNCATION, _TRAINING_YEARS, seed)
    gcm, split = run(GCM_TRUNCATION, 20, seed), _TRAINING_YEARS * STEPS_PER_YEAR
    yield "gcm-train", gcm[:, :split]
    yield "gcm-long", gcm[:, split:]
    del gcm
    yield "gcm-stormy", run(GCM_TRUNCATION, 12, seed + 100, STORMY)


def write_inputs(folder: Path, seed: int) -> None:
    """Write the reference, the three GCM runs and case.yaml."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, members in simulated(seed):
        write_store(folder / f"{name}.zarr", members, FIRST_YEARS[name])
    shutil.copy(Path(__file__).with_name("case.yaml"), folder)


def stored_years(folder: Path, name: str) -> Iterator[np.ndarray]:
    """Each year of a run that `write_inputs` wrote, as (time, variable, harmonic)."""
    truncation = REFERENCE_TRUNCATION if name == "reference" else GCM_TRUNCATION
    return read_store(folder / f"{name}.zarr", truncation)


def write_truths(folder: Path) -> None:
    """Write the truths of both climates, from 80 and 48 years at the reference's resolution."""
    folder.mkdir(parents=True, exist_ok=True)
    threshold = write_truth(folder / TRUTH.name, run(REFERENCE_TRUNCATION, 10, seed=1))
    stormy = run(REFERENCE_TRUNCATION, 6, seed=7, climate=STORMY)
    write_truth(folder / STORMY_TRUTH.name, stormy, threshold=threshold)


def write_truth(
    path: Path,
    members: np.ndarray,
    lat: np.ndarray = LAT,
    lon: np.ndarray = LON,
    threshold: np.ndarray | None = None,
) -> np.ndarray:
    """Summarise all four copies of a region in a run, and save the result.

    Args:
        path: The .npz file to write.
        members: Whole years of (member, time, vorticity or divergence, harmonic).
        lat: The region's latitudes.
        lon: The region's longitudes.
        threshold: (lat, lon), the wind speed above which a storm does damage. The default is
            the run's own 98th percentile.

    Returns:
        The threshold that was used.
    """
    years = np.array(list(_region_years(members, lat, lon)))
    if threshold is None:
        threshold = np.quantile(years[:, ::3, 1], 0.98, axis=(0, 1))
    arrays = {"lat": lat, "lon": lon, "threshold": threshold, **summarise(years, threshold, lat)}
    np.savez_compressed(path, allow_pickle=False, **arrays)
    return threshold


def _region_years(members: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> Iterator[np.ndarray]:
    for member in members:
        for copy in hazards(regional(member, lat=lat, lon=lon)):
            yield from split_years(copy)
