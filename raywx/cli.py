"""The `raywx` command and the job scripts: arguments in, exit code out.

Each command imports what it needs when it runs, so that `--help` answers at once.
"""

import enum
import getpass
import logging
import os
import re
import signal
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

import raywx
from raywx.errors import ConfigError, RaywxError, RaywxWarning
from raywx.progress import log, show_log

if TYPE_CHECKING:
    from raywx.config.schema import Config

app = typer.Typer(
    help="Debias and downscale coarse climate-model runs. Try `raywx demo` first.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
ConfigPath = Annotated[str, typer.Argument(metavar="CONFIG", help="A YAML file or URL.")]
RunDir = Annotated[str, typer.Argument(metavar="RUN_DIR", help="A run folder, local or on S3.")]
Overrides = Annotated[
    list[str] | None, typer.Argument(metavar="[key=value]...", help="Such as step1.steps=20.")
]
_STAGES = {
    "run": "Do every stage that is not yet done. The same command resumes.",
    "prepare": "Turn the inputs into wavelet stores.",
    "step1": "Train Step 1, which debiases the coarse levels.",
    "step2": "Train Step 2, which rebuilds the fine levels.",
    "generate": "Write output/debiased.zarr and output/full.zarr for the test members.",
    "evaluate": "Write scores.json and report.html.",
    "tune": "Sweep settings with Ray Tune, and write best.yaml.",
}


class Stage(enum.StrEnum):
    debiased = "debiased"
    full = "full"


def _version(asked: bool) -> None:
    if asked:
        print(f"raywx {raywx.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """Holds the options that come before a command."""


def _load(path: str, overrides: list[str] | None) -> "Config":
    from raywx.config.loading import load_config
    from raywx.training.cluster import in_submitted_job

    return load_config(path, overrides or (), absolute_run_dir=in_submitted_job())


def _do(stage: str, config: "Config") -> None:
    if stage == "tune":
        from raywx.pipeline.tune import tune

        tune(config, print)
    else:
        from raywx.pipeline.run import run

        print(run(config, stage))


def _demo(run_dir: str, overrides: list[str] | None) -> "Config":
    from raywx.pipeline.demo import demo_config
    from raywx.training.cluster import in_submitted_job

    return demo_config(run_dir, overrides or (), in_submitted_job())


@app.command()
def demo(
    overrides: Overrides = None,
    out: Annotated[str, typer.Option(metavar="DIR", help="The run folder.")] = "raywx-demo",
) -> None:
    """Run the whole job on small synthetic data."""
    _do("run", _demo(out, overrides))


@app.command()
def init(
    gcm: Annotated[
        list[str],
        typer.Option(metavar="PATH", help="A GCM member: a path, glob or URL. Repeat it."),
    ],
    reference: Annotated[str, typer.Option(metavar="PATH", help="The reanalysis.")],
    config: ConfigPath = "raywx.yaml",
    variable: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Default: vorticity and divergence.")
    ] = None,
    vertical_level: Annotated[
        str | None,
        typer.Option(metavar="LEVEL", help="Such as 850hPa, for files that hold several."),
    ] = None,
) -> None:
    """Write a commented starting config for your files."""
    from raywx.pipeline.init import init

    print(init(config, gcm, reference, variable or [], vertical_level))


@app.command()
def check(
    config: ConfigPath,
    overrides: Overrides = None,
    deep: Annotated[
        bool, typer.Option("--deep", help="Read every field, however many there are.")
    ] = False,
) -> None:
    """Validate the config and the inputs; estimate centers, memory and storage."""
    loaded = _load(config, overrides)
    from raywx.pipeline.check import check

    print(check(loaded, deep))


def _stage_command(stage: str) -> Callable[..., None]:
    def command(config: ConfigPath, overrides: Overrides = None) -> None:
        _do(stage, _load(config, overrides))

    return command


for _name, _help in _STAGES.items():
    app.command(_name, help=_help)(_stage_command(_name))


@app.command()
def apply(
    run_dir: RunDir,
    source: Annotated[
        str,
        typer.Argument(
            metavar="INPUT", help="A GCM run: a path, glob or URL, or a {source: mapping}."
        ),
    ],
    output: Annotated[
        str, typer.Argument(metavar="OUTPUT", help="A new Zarr store, or a .nc file.")
    ],
    stage: Annotated[Stage, typer.Option(help="Stop after Step 1, or do both steps.")] = Stage.full,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Of the noise. Default: the run's.")
    ] = None,
) -> None:
    """Apply a trained run to a new GCM run of any length, without Ray."""
    import yaml

    try:
        described = yaml.safe_load(source) if source.startswith("{") else source
    except yaml.YAMLError:
        raise ConfigError(
            f"{source}: is no source mapping; write {{path: a.nc, vertical_level: 850hPa}}"
        ) from None
    raywx.load(run_dir).apply(described, output, stage.value, seed)
    if seed is None and stage is Stage.full:
        log.info("used the run's seed; GCM runs of the same dates each need a --seed of their own")
    print(f"wrote {output}")


@app.command()
def status(run_dir: RunDir) -> None:
    """Say what is done, what is running, and how the losses stand."""
    from raywx.pipeline.status import status

    print(status(run_dir))


def guarded(work: Callable[[], object]) -> None:
    """Run `work` as a command: a user's mistake is one line and exit code 1, not a traceback."""
    show_log()
    # `ray job stop` and most schedulers send SIGTERM; unwinding frees the run folder.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    # Zarr leaves its S3 sessions open at exit, which asyncio would report after the last line.
    logging.getLogger("asyncio").addFilter(
        lambda line: not line.getMessage().startswith("Unclosed")
    )
    shown = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *more: object) -> None:
        if issubclass(category, RaywxWarning):
            log.warning("%s", message)
        else:
            shown(message, category, *more)  # type: ignore[arg-type]

    warnings.showwarning = show  # type: ignore[assignment]
    try:
        work()
    except RaywxError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)


def main() -> None:
    guarded(app)


def job(stage: str) -> None:
    """The body of jobs/<stage>.py."""

    def command(
        arguments: Annotated[
            list[str] | None, typer.Argument(metavar="[CONFIG] [key=value]...")
        ] = None,
    ) -> None:
        overrides = list(arguments or ())
        named = overrides and not re.match(r"[\w.]+=", overrides[0])
        if path := overrides.pop(0) if named else os.environ.get("RAYWX_CONFIG"):
            _do(stage, _load(path, overrides))
        else:
            log.info("no CONFIG and no $RAYWX_CONFIG: running on the demo's synthetic data")
            _do(
                stage,
                _demo(
                    os.path.join(tempfile.gettempdir(), f"raywx-demo-{getpass.getuser()}"),
                    overrides,
                ),
            )

    _script(command, f"{_STAGES[stage]} CONFIG defaults to $RAYWX_CONFIG, then to the demo.")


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
    script.command(help=description)(command)
    guarded(script)
