"""What cutting the test bed to a box does to its 10-year winds.

    python -m benchmarks.testbed_box BED WORK [key=value...]

BED is one seed's folder from the test bed's study, and is simulated if it is empty. Both runs train
on the same years and correct the same GCM years, so most of the sampling error cancels.
"""

import shutil
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
import xarray as xr

import raywx
from benchmarks import testbed
from benchmarks.testbed.fields import LAT, LON, write_store
from benchmarks.testbed.model import STEPS_PER_YEAR
from benchmarks.testbed.score import load_truth, return_level
from benchmarks.testbed.study import Bed
from raywx.config.loading import load_config
from raywx.pipeline.run import run

_MARGIN = 15  # degrees on each side of the region
_FIRST_YEAR, _PERIOD = 2001, 10


def opened(path: Path) -> xr.Dataset:
    return xr.open_zarr(path, chunks=None, consolidated=False)


def cut(data: xr.Dataset) -> xr.Dataset:
    """The cells within `_MARGIN` of the test bed's region."""
    data = data.assign_coords(lon=(data.lon + 180) % 360 - 180).sortby(["lat", "lon"])
    lat, lon = (slice(axis[0] - _MARGIN, axis[-1] + _MARGIN) for axis in (LAT, LON))
    return data.sel(lat=lat, lon=lon).drop_encoding()


def write_inputs(bed: Bed, work: Path, years: dict[str, int]) -> None:
    """Write the first years of the bed's runs to `work/global`, and their boxes to `work/box`."""
    for name, count in years.items():
        whole, box = (work / kind / f"{name}.zarr" for kind in ("global", "box"))
        harmonics = bed.harmonics(name)
        series = harmonics.reshape(1, -1, *harmonics.shape[2:])[:, : count * STEPS_PER_YEAR]
        if not box.exists():
            write_store(whole, series, _FIRST_YEAR)
            cut(opened(whole)).to_zarr(box, consolidated=False)


def wind_levels(folder: Path, overrides: list[str]) -> np.ndarray:
    """Train on the stores in `folder`, and return the long run's 10-year wind (lat, lon)."""
    case = shutil.copy(Path(testbed.__file__).with_name("case.yaml"), folder)
    run(load_config(str(case), [f"run_dir={folder / 'run'}", *overrides]), "step2")
    output = raywx.load(folder / "run").downscale(opened(folder / "gcm-long.zarr"))
    wind = output.wind_speed.values.reshape(-1, STEPS_PER_YEAR, len(LAT), len(LON))
    return return_level(wind.max(1), _PERIOD)


def main(
    bed: Path,
    work: Path,
    overrides: Annotated[list[str] | None, typer.Argument()] = None,
    seed: int = 11,
    train_years: int = 6,
    years: int = 30,
) -> None:
    """Compare the 10-year wind of a run on a box with that of a global run, and with the truth."""
    counts = {"reference": train_years, "gcm-train": train_years, "gcm-long": years}
    write_inputs(Bed(bed, seed), work, counts)
    period = f"reference.train=[[{_FIRST_YEAR}, {_FIRST_YEAR + train_years - 1}]]"
    levels = {
        kind: wind_levels(work.resolve() / kind, [period, *(overrides or [])])
        for kind in ("box", "global")
    }
    levels["truth"] = return_level(load_truth()["maxima"][:, 1], _PERIOD)
    for one, other in (("box", "global"), ("box", "truth"), ("global", "truth")):
        errors = np.log(levels[one] / levels[other])
        print(
            f"{one} over {other}: mean ratio {np.exp(errors.mean()):.3f}, "
            f"RMS log ratio {np.sqrt(np.mean(errors**2)):.3f}"
        )


if __name__ == "__main__":
    typer.run(main)
