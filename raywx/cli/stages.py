"""What the commands and the job scripts share: getting a config, and running a stage with it."""

from typing import TYPE_CHECKING

from raywx.progress import log

if TYPE_CHECKING:
    from raywx.config.schema import Config

STAGES = {
    "run": "Do every stage that is not yet done. The same command resumes.",
    "prepare": "Turn the inputs into wavelet stores.",
    "step1": "Train Step 1, which debiases the coarse levels.",
    "step2": "Train Step 2, which rebuilds the fine levels.",
    "generate": "Write the test members' debiased and full fields.",
    "evaluate": "Write scores.json and report.html.",
    "catalogue": "Turn long GCM runs into a catalogue of years, events and footprints.",
    "tune": "Sweep settings with Ray Tune, and write best.yaml.",
}


def file_config(path: str, overrides: list[str] | None) -> "Config":
    """Load a config file, with the command line's overrides."""
    from raywx.config.loading import load_config
    from raywx.execution.cluster import in_submitted_job

    return load_config(path, overrides or (), absolute_run_dir=in_submitted_job())


def run_stage(stage: str, config: "Config") -> None:
    """Run one of STAGES, after any earlier stages that are unfinished, and print its result."""
    try:
        if stage == "tune":
            from raywx.tuning.tune import tune

            tune(config, print)
        else:
            from raywx.pipeline.run import run

            print(run(config, stage))
    except KeyboardInterrupt:
        log.info("interrupted; the same command resumes")
        raise


def demo_config(run_dir: str, overrides: list[str] | None) -> "Config":
    """Return the demo's config, and make its synthetic data if that is missing."""
    from raywx.cli import demo
    from raywx.execution.cluster import in_submitted_job

    return demo.demo_config(run_dir, overrides or (), in_submitted_job())
