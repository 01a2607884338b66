"""The bodies of the scripts in jobs/."""

import getpass
import os
import re
import tempfile
from collections.abc import Callable
from typing import Annotated

import typer

from raywx.cli.guard import guarded
from raywx.cli.stages import STAGES, demo_config, do, file_config
from raywx.errors import ConfigError
from raywx.progress import log


def job(stage: str) -> None:
    """The body of jobs/<stage>.py."""

    def command(
        arguments: Annotated[list[str] | None, typer.Argument(metavar="CONFIG key=value")] = None,
    ) -> None:
        overrides = list(arguments or ())
        named = overrides and not re.match(r"[\w.]+=", overrides[0])
        if path := overrides.pop(0) if named else os.environ.get("RAYWX_CONFIG"):
            do(stage, file_config(path, overrides))
        else:
            log.info("no CONFIG and no $RAYWX_CONFIG: running on the demo's synthetic data")
            run_dir = os.path.join(tempfile.gettempdir(), f"raywx-demo-{getpass.getuser()}")
            do(stage, demo_config(run_dir, overrides))

    _script(command, f"{STAGES[stage]} CONFIG defaults to $RAYWX_CONFIG, then to the demo.")


def benchmark_job() -> None:
    """The body of jobs/benchmark.py."""

    def command(
        file: Annotated[
            str | None,
            typer.Option("--json", metavar="FILE", help="A path or URL for the results."),
        ] = None,
        only: Annotated[
            list[str] | None, typer.Option(metavar="NAME", help="Run this part alone. Repeat it.")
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
        import json

        from raywx.benchmark.suite import benchmark, describe
        from raywx.data.storage import Location
        from raywx.training.cluster import in_submitted_job

        if file and in_submitted_job() and "://" not in file and not os.path.isabs(file):
            raise ConfigError(
                f"--json {file}: Ray discards a job's folder; use an absolute path or a URL"
            )
        result = benchmark(only or [], quick, scale, config, work_dir)
        print(describe(result))
        if file:
            Location.of(file).write(json.dumps(result, indent=1).encode())

    _script(command, "Measure raywx against fair baselines, on this machine or on a cluster.")


def _script(command: Callable[..., None], description: str) -> None:
    script = typer.Typer(
        add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    settings = {"help_option_names": ["-h", "--help"]}
    script.command(help=description, context_settings=settings)(command)
    guarded(script)
