"""Time and memory of reading a synthetic catalogue of a million years, at the test bed's size.

    python -m benchmarks.million FOLDER [--years N]

Each command runs in a process of its own, as a user would run it. FOLDER takes about 7 GB.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

from raywx.store.storage import Location
from raywx.testing.catalogue import write_catalogue

# The test bed's grid. Its 46 events a year are larger than these, so it takes this many to have
# as many footprint values, which is 1,400 a year.
_EVENTS_A_YEAR, _SPACING = 60, 2.5
_EXPOSURE = """name,lat,lon,value
London,51.5,-0.1,9
Paris,48.9,2.4,7
Hamburg,53.6,10.0,3
Madrid,40.4,-3.7,4
"""


def measured(name: str, *arguments: object) -> None:
    """Run Python with these arguments, and print its time and peak memory."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{name} failed")
    seconds, gigabytes = time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e9
    print(f"{name:<28}{seconds:7.1f} s{gigabytes:7.2f} GB", flush=True)


def figures(risk: Path) -> pd.Series:
    """The AAL and the 200-year OEP of an output of `raywx risk`."""
    summary = json.loads((risk / "risk.json").read_text())
    oep = {row["return_period"]: row["oep"] for row in summary["exceedance"]}
    return pd.Series({"AAL": summary["aal"], "200-year OEP": oep[200]})


def main(folder: Path, years: Annotated[int, typer.Option(min=20_000)] = 1_000_000) -> None:
    whole, small, exposure = folder / "whole", folder / "small", folder / "cities.csv"
    if not (whole / "catalogue.json").exists():
        root = Location.from_path(whole)
        write_catalogue(
            root, years, realisations=10, events_a_year=_EVENTS_A_YEAR, spacing=_SPACING
        )
    exposure.write_text(_EXPOSURE)
    measured("open_catalogue", "-c", f"import raywx; raywx.open_catalogue({str(whole)!r})")
    Location.from_path(small).remove()
    measured("subsample", "-m", "raywx", "subsample", whole, small, "--years", 10_000)
    for name, options in {"area": (), "cities": ("--exposure", exposure)}.items():
        outputs = [folder / f"risk-{catalogue.name}-{name}" for catalogue in (whole, small)]
        for catalogue, out in zip((whole, small), outputs, strict=True):
            title = f"risk, {catalogue.name}, by {name}"
            measured(title, "-m", "raywx", "risk", catalogue, "--out", out, *options)
        for figure, ratio in (figures(outputs[1]) / figures(outputs[0])).items():
            print(f"  {figure}, small over whole: {ratio:.4f}")


if __name__ == "__main__":
    typer.run(main)
