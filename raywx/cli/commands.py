"""The subcommands of `raywx`."""

import enum
from collections.abc import Callable
from typing import Annotated

import typer

import raywx
from raywx.cli.export import export
from raywx.cli.risk import risk
from raywx.cli.selftest import selftest
from raywx.cli.stages import STAGES, demo_config, file_config, run_stage
from raywx.cli.subsample import subsample
from raywx.execution.allocator import keep_freed_memory
from raywx.progress import log

app = typer.Typer(
    help="From coarse climate models to regional weather and storm risk. Try `raywx demo` first.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
ConfigPath = Annotated[str, typer.Argument(metavar="CONFIG", help="A YAML file or URL.")]
RunDir = Annotated[str, typer.Argument(metavar="RUN_DIR", help="A run folder, local or on S3.")]
Overrides = Annotated[
    list[str] | None, typer.Argument(metavar="key=value", help="Such as step1.steps=20.")
]


_EXTRA_ARGUMENTS = {"allow_extra_args": True}


class Stage(enum.StrEnum):
    debiased = "debiased"
    full = "full"


def _refuse_extra_paths(context: typer.Context) -> None:
    if context.args:
        context.fail(f"{context.args[0]}: one path too many; put 'quotes' around a glob")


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


@app.command()
def demo(
    overrides: Overrides = None,
    out: Annotated[str, typer.Option(metavar="DIR", help="The run folder.")] = "raywx-demo",
) -> None:
    """Train on small synthetic data, and make a report, a catalogue and its risk page."""
    from raywx.cli.demo import with_long_run

    config = demo_config(out, overrides)
    run_stage("run", config)
    config = with_long_run(config)
    run_stage("catalogue", config)
    risk(config.catalogue.out or config.run_dir)


@app.command(context_settings=_EXTRA_ARGUMENTS)
def init(
    context: typer.Context,
    gcm: Annotated[
        list[str],
        typer.Option(metavar="PATH", help="A GCM member: a path, glob or URL. Repeat it."),
    ],
    reference: Annotated[
        list[str], typer.Option(metavar="PATH", help="The reanalysis, or some of its files.")
    ],
    out: Annotated[str, typer.Option(metavar="FILE", help="The new config.")] = "raywx.yaml",
    variable: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Repeat it. Default: vorticity, divergence."),
    ] = None,
    vertical_level: Annotated[
        str | None,
        typer.Option(metavar="LEVEL", help="Such as 850hPa, for files that hold several."),
    ] = None,
) -> None:
    """Write a commented starting config for your files."""
    _refuse_extra_paths(context)
    from raywx.cli.init import init

    print(init(out, gcm, reference, variable or [], vertical_level))


@app.command()
def check(
    config: ConfigPath,
    overrides: Overrides = None,
    deep: Annotated[
        bool, typer.Option("--deep", help="Read every field, however many there are.")
    ] = False,
) -> None:
    """Validate the config and the inputs. Estimates centers, memory and storage."""
    loaded = file_config(config, overrides)
    from raywx.cli.check import check

    print(check(loaded, deep))


def _stage_command(stage: str) -> Callable[..., None]:
    def command(config: ConfigPath, overrides: Overrides = None) -> None:
        run_stage(stage, file_config(config, overrides))

    return command


for _name, _help in STAGES.items():
    app.command(_name, help=_help)(_stage_command(_name))
for _command in (risk, subsample, export, selftest):
    app.command()(_command)


@app.command(context_settings=_EXTRA_ARGUMENTS)
def apply(
    context: typer.Context,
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
        int | None, typer.Option(metavar="N", help="The noise's seed. Default: the run's.")
    ] = None,
    device: Annotated[
        str | None, typer.Option(metavar="NAME", help="Such as cpu or cuda:1. Default: any GPU.")
    ] = None,
) -> None:
    """Apply a trained run to a new GCM run, without Ray. The same command resumes a Zarr."""
    _refuse_extra_paths(context)
    keep_freed_memory()
    raywx.load(run_dir, device=device).apply(source, output, stage=stage.value, seed=seed)
    if seed is None and stage is Stage.full:
        log.info("used the run's seed; GCM runs of the same dates each need a --seed of their own")
    print(f"wrote {output}")


@app.command()
def status(
    run_dir: Annotated[str, typer.Argument(metavar="RUN_DIR", help="A run folder, or its config.")],
) -> None:
    """Say what is done, what is running, and how the losses stand."""
    from raywx.cli.status import status

    is_config = run_dir.endswith((".yaml", ".yml"))
    print(status(file_config(run_dir, None).run_dir if is_config else run_dir))
