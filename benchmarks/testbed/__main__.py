"""The test bed's command line: `python -m benchmarks.testbed --help`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from benchmarks.testbed.baselines import baselines
from benchmarks.testbed.catalogue import score_catalogue
from benchmarks.testbed.generate import stored_years, write_inputs, write_truths
from benchmarks.testbed.score import STORMY_TRUTH, TRUTH, Summary, load_truth, score_output, table
from benchmarks.testbed.study import VARIANTS, Bed, study
from raywx.cli.guard import guarded
from raywx.errors import InputError

app = typer.Typer(
    help="Rare storms with a known answer, from a simulated atmosphere.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Stormy = Annotated[bool, typer.Option("--stormy", help="Use the stormier climate.")]
TruthFile = Annotated[
    Path | None, typer.Option("--truth", metavar="FILE", help="Score against this truth file.")
]


@app.command("make")
def make_command(
    folder: Path, seed: Annotated[int, typer.Option(min=0, help="Chooses the weather.")] = 2
) -> None:
    """Write the reference, the GCM runs and case.yaml into FOLDER. They take 17 GB."""
    write_inputs(folder, seed)


@app.command("score")
def score_command(output: Path, stormy: Stormy = False, truth: TruthFile = None) -> None:
    """Score the Zarr store OUTPUT, which `raywx apply` wrote, against the truth."""
    print(table({output.name: score_output(output, _truth(truth, stormy))}))


@app.command("catalogue")
def catalogue_command(catalogue: Path, stormy: Stormy = False, truth: TruthFile = None) -> None:
    """Score the return levels and intervals of CATALOGUE, and check it against any kept fields."""
    print(table({catalogue.name: score_catalogue(catalogue, _truth(truth, stormy))}))


@app.command("baselines")
def baselines_command(folder: Path, stormy: Stormy = False, truth: TruthFile = None) -> None:
    """Score the raw GCM, quantile mapping and a Gumbel fit on the bed in FOLDER."""
    years = partial(stored_years, folder)
    print(table(baselines(years, _truth(truth, stormy), "stormy" if stormy else "long")))


@app.command("study")
def study_command(
    folder: Path,
    overrides: Annotated[list[str] | None, typer.Argument(metavar="[KEY=VALUE]...")] = None,
    seed: Annotated[list[int] | None, typer.Option(min=0, help="Default: 2, 3 and 4.")] = None,
    variant: Annotated[list[str] | None, typer.Option(help=" | ".join(VARIANTS))] = None,
) -> None:
    """Make beds in FOLDER, and print the tables of docs/results.md. It takes hours, and resumes."""
    if unknown := set(variant or ()) - set(VARIANTS):
        raise InputError(f"no variant is called {unknown.pop()!r}; --help lists them")
    beds = [Bed(folder.resolve() / f"seed-{n}", n, overrides or ()) for n in seed or (2, 3, 4)]
    print(study(beds, variant))


@app.command("truth")
def truth_command(folder: Path) -> None:
    """Simulate truth.npz and truth-stormy.npz again, and write them into FOLDER."""
    write_truths(folder)


def _truth(file: Path | None, stormy: bool) -> Summary:
    return load_truth(file or (STORMY_TRUTH if stormy else TRUTH))


if __name__ == "__main__":
    guarded(app)
