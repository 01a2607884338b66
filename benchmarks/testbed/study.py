"""The study in docs/results.md: raywx, its ablations and the baselines, on several seeds.

Each result is saved as it is found, so the same command resumes.
"""

import json
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import raywx
from benchmarks.testbed.baselines import baselines
from benchmarks.testbed.catalogue import score_catalogue
from benchmarks.testbed.fields import split_years, write_store
from benchmarks.testbed.generate import FIRST_YEARS, simulated
from benchmarks.testbed.model import STEPS_PER_YEAR
from benchmarks.testbed.score import (
    STORMY_TRUTH,
    TRUTH,
    load_truth,
    score_output,
    scores,
    summarise,
)
from raywx.config.loading import load_config
from raywx.data.times import TimeAxis
from raywx.inference.predictor import Predictor
from raywx.pipeline.run import run

Scores = dict[str, float]
DEFAULT = "raywx"
VARIANTS = {
    DEFAULT: [],
    "no networks": ["step1.steps=0", "step2.steps=0"],
    "no Step 1 networks": ["step1.steps=0"],
    "Step 2 as a regression": ["step2.mode=sequential", "step2.steps=200", "step2.channels=32"],
    "no storm loss in Step 2": ["step2.storm_weight=0"],
    "no coarse wind": ["step2.read_wind=false"],
}
ON_EVERY_SEED = (DEFAULT, "no networks")
_TRUTHS = {"long": TRUTH, "stormy": STORMY_TRUTH}
_COLUMNS = {
    "long": "shape vorticity_2 vorticity_10 vorticity_100 wind_2 wind_10 wind_100 wind_100_rms "
    "worst_10 total_10",
    "stormy": "vorticity_2 vorticity_10 vorticity_100 wind_2 wind_10 wind_100 worst_10 total_10",
    "catalogue": "level_10 coverage_10 width_10 level_100 coverage_100 width_100",
}


@dataclass(frozen=True)
class Bed:
    """One seed's folder. `overrides` apply to every training, as `shards=1` might."""

    folder: Path
    seed: int
    overrides: Sequence[str] = ()

    def harmonics(self, name: str) -> np.ndarray:
        """A run of `FIRST_YEARS`, as (member, time, variable, harmonic). It is simulated once."""
        if not (self.folder / f"{name}.npy").exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            for other, members in simulated(self.seed):
                np.save(self.folder / "draft.npy", members)
                (self.folder / "draft.npy").replace(self.folder / f"{other}.npy")
        return np.load(self.folder / f"{name}.npy", mmap_mode="r")

    def years(self, name: str) -> Iterator[np.ndarray]:
        return (np.array(year) for member in self.harmonics(name) for year in split_years(member))

    def run(self, stage: str, *overrides: str) -> None:
        """Run a stage of raywx, with the stores that it reads."""
        for name in ["reference", "gcm-train", *["gcm-long"] * (stage == "catalogue")]:
            if not (self.folder / f"{name}.zarr").exists():
                write_store(self.folder / "draft.zarr", self.harmonics(name), FIRST_YEARS[name])
                (self.folder / "draft.zarr").rename(self.folder / f"{name}.zarr")
        case = shutil.copy(Path(__file__).with_name("case.yaml"), self.folder)
        given = [f"run_dir={self.folder / 'run'}", *self.overrides, *overrides]
        run(load_config(str(case), given), stage)

    def saved(self, name: str, find: Callable[[], dict[str, Scores]]) -> dict[str, Scores]:
        file = self.folder / "scores" / f"{name}.json"
        if not file.exists():
            text = json.dumps(find(), indent=1)
            file.parent.mkdir(exist_ok=True)
            file.write_text(text)
        return json.loads(file.read_text())

    def baselines(self, climate: str) -> dict[str, Scores]:
        find = partial(baselines, self.years, load_truth(_TRUTHS[climate]), climate)
        return self.saved(f"baselines, {climate}", find)

    def variant(self, name: str) -> dict[str, Scores]:
        """A variant's scores, and for the default those of the stormier climate and a catalogue."""
        return self.saved(name, partial(self._measure, name))

    def _measure(self, name: str) -> dict[str, Scores]:
        began = time.perf_counter()
        self.run("step2", *VARIANTS[name])
        found = {"training": {"minutes": round((time.perf_counter() - began) / 60, 1)}}
        predictor = raywx.load(self.folder / "run")._predictor
        if name != DEFAULT:
            return found | {"long": self._generated(predictor, "long")}
        found["stormy"] = self._generated(predictor, "stormy")
        catalogue, truth = self.folder / "run" / "catalogue", load_truth()
        self.run(
            "catalogue", f"catalogue.gcm={self.folder}/gcm-long.zarr", "catalogue.keep_fields=1"
        )
        (fields,) = (catalogue / "fields").iterdir()
        found |= {
            "long": score_output(fields, truth),
            "catalogue": score_catalogue(catalogue, truth),
        }
        shutil.rmtree(self.folder / "gcm-long.zarr")
        return found

    def _generated(self, predictor: Predictor, climate: str) -> Scores:
        """Score what `raywx apply` would write, without writing its input or its output."""
        name, truth = f"gcm-{climate}", load_truth(_TRUTHS[climate])
        count = int(np.prod(self.harmonics(name).shape[:2]))
        first = (FIRST_YEARS[name] - 1970) * STEPS_PER_YEAR
        times = TimeAxis(21_600 * (first + np.arange(count)), "noleap", 21_600)
        years, held = enumerate(self.years(name)), dict[int, np.ndarray]()

        def read(start: int, stop: int) -> np.ndarray:
            wanted = range(start // STEPS_PER_YEAR, (stop - 1) // STEPS_PER_YEAR + 1)
            while wanted[-1] not in held:
                number, year = next(years)
                held[number] = predictor.manifest.layout.coarse.sample(year)
                held.pop(number - 4, None)
            offset = wanted[0] * STEPS_PER_YEAR
            return np.concatenate([held[n] for n in wanted], -1)[
                ..., start - offset : stop - offset
            ]

        def generated() -> Iterator[np.ndarray]:
            names = list(predictor.manifest.outputs)
            hazards = [names.index("vorticity"), names.index("wind_speed")]
            for start in range(0, count, 2 * STEPS_PER_YEAR):
                stretch = predictor.debias(read, times, start, start + 2 * STEPS_PER_YEAR, "full")
                (fields,) = predictor.outputs(stretch, "full", [(predictor.manifest.seed, 0)])
                grid = fields[:, hazards].reshape(*truth["threshold"].shape, 2, -1)
                yield from split_years(grid.transpose(3, 2, 0, 1))

        return scores(summarise(generated(), truth["threshold"], truth["lat"]), truth)


def study(beds: Sequence[Bed], variants: Sequence[str] | None = None) -> str:
    """Return the tables as Markdown. By default, only the first bed has all the variants."""
    rows: dict[str, list[tuple[str, int, Scores]]] = {table: [] for table in _COLUMNS}
    for bed in beds:
        for name in variants or (VARIANTS if bed is beds[0] else ON_EVERY_SEED):
            for table, found in bed.variant(name).items():
                rows.get(table, []).append((name, bed.seed, found))
    for bed in () if variants else beds:
        for climate in _TRUTHS:
            rows[climate] += [(name, bed.seed, s) for name, s in bed.baselines(climate).items()]
    return "\n\n".join(_markdown(table, found) for table, found in rows.items() if found)


def _markdown(table: str, rows: list[tuple[str, int, Scores]]) -> str:
    columns, order = _COLUMNS[table].split(), [name for name, _, _ in rows]
    lines = [[table, "seed", *(f"`{name}`" for name in columns)], ["---"] * (len(columns) + 2)]
    for name, seed, found in sorted(rows, key=lambda row: order.index(row[0])):
        lines.append([name, str(seed), *(f"{found[c]:.3f}" if c in found else "" for c in columns)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
