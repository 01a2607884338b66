"""A catalogue of the test bed against the truth: its return levels, intervals and size."""

from pathlib import Path

import numpy as np

import raywx
from benchmarks.testbed.plain_events import assert_matches_its_fields
from benchmarks.testbed.score import Summary, return_level

_PERIODS = (10, 100)
_HAZARDS = {"vorticity": 0, "wind_speed": 1}


def score_catalogue(path: Path, truth: Summary) -> dict[str, float]:
    """For each period: the level over the truth's, the interval's coverage, and its width."""
    catalogue = raywx.open_catalogue(path)
    hazard = _HAZARDS[catalogue.attrs["definition"]["variable"]]
    levels = catalogue.return_levels(_PERIODS).sel(lat=truth["lat"], lon=truth["lon"])
    found = {}
    for period in _PERIODS:
        level, low, high = levels.sel(period=period)[["level", "low", "high"]].to_dataarray().values
        true = return_level(truth["maxima"][:, hazard], period)
        found[f"level_{period}"] = np.exp(np.log(level / true).mean())
        found[f"coverage_{period}"] = ((low <= true) & (true <= high)).mean()
        found[f"width_{period}"] = ((high - low) / level).mean()

    files = [f for f in path.rglob("*") if f.is_file() and f.relative_to(path).parts[0] != "fields"]
    found["kB_a_year"] = sum(f.stat().st_size for f in files) / 1000 / len(catalogue.years)
    found["events_a_year"] = len(catalogue.events) / len(catalogue.years)
    found["points_an_event"] = catalogue.events["points"].mean()
    if (path / "fields").exists():
        assert_matches_its_fields(catalogue)
        found["years_checked"] = len(catalogue.years)
    return {name: round(float(value), 3) for name, value in found.items()}
