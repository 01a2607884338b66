"""The bodies of the scripts in jobs/."""

import getpass
import os
import re
import tempfile
from collections.abc import Callable
from typing import Annotated

import typer

from raywx.cli.guard import guarded
from raywx.cli.stages import STAGES, demo_config, file_config, run_stage
from raywx.progress import log


def job(stage: str) -> None:
    """Run jobs/<stage>.py: read the config from the command line, and pass it to `run_stage`."""

    def command(
        arguments: Annotated[list[str] | None, typer.Argument(metavar="CONFIG key=value")] = None,
    ) -> None:
        overrides = list(arguments or ())
        named = overrides and not re.match(r"[\w.]+=", overrides[0])
        if path := overrides.pop(0) if named else os.environ.get("RAYWX_CONFIG"):
            run_stage(stage, file_config(path, overrides))
        else:
            log.info("no CONFIG and no $RAYWX_CONFIG: running on the demo's synthetic data")
            run_dir = os.path.join(tempfile.gettempdir(), f"raywx-demo-{getpass.getuser()}")
            run_stage(stage, demo_config(run_dir, overrides))

    run_script(command, f"{STAGES[stage]} CONFIG defaults to $RAYWX_CONFIG, then to the demo.")


def run_script(command: Callable[..., None], description: str) -> None:
    """Run `command` as a script, with typer's parsing of arguments and raywx's error handling."""
    script = typer.Typer(
        add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    settings = {"help_option_names": ["-h", "--help"]}
    script.command(help=description, context_settings=settings)(command)
    guarded(script)
