"""The command line of jobs/benchmark.py."""

import json
import os
from typing import Annotated

import typer

from raywx.cli.jobs import run_script
from raywx.errors import ConfigError
from raywx.execution.cluster import in_submitted_job


def main() -> None:
    """The body of jobs/benchmark.py."""

    def command(
        file: Annotated[
            str | None,
            typer.Option("--json", metavar="FILE", help="A path or URL for the results."),
        ] = None,
        only: Annotated[
            list[str] | None, typer.Option(metavar="NAME", help="Run this part alone. Repeat it.")
        ] = None,
        skip: Annotated[
            list[str] | None, typer.Option(metavar="NAME", help="Leave this part out. Repeat it.")
        ] = None,
        scale: Annotated[
            bool, typer.Option("--scale", help="Measure size and growth in place of speed.")
        ] = False,
        quick: Annotated[
            bool, typer.Option("--quick", help="Tiny sizes: shows that it runs, and no more.")
        ] = False,
        config: Annotated[
            str | None,
            typer.Option(metavar="FILE", help="Data for the time to skill. Default: the demo's."),
        ] = None,
        work_dir: Annotated[
            str | None, typer.Option(metavar="DIR", help="Scratch space that every node can reach.")
        ] = None,
    ) -> None:
        from benchmarks.suite import benchmark, describe
        from raywx.store.storage import Location

        if file and in_submitted_job() and "://" not in file and not os.path.isabs(file):
            raise ConfigError(
                f"--json {file}: Ray discards a job's folder; use an absolute path or a URL"
            )
        result = benchmark(only or [], skip or [], quick, scale, config, work_dir)
        print(describe(result))
        if file:
            Location.from_path(file).write(json.dumps(result, indent=1).encode())

    run_script(command, "Measure raywx against fair baselines, on this machine or on a cluster.")
