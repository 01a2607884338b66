"""The `raywx selftest` command."""

from contextlib import closing
from typing import Annotated

import typer

from raywx.errors import ClusterError, ConfigError
from raywx.execution.allocator import keep_freed_memory


def selftest(
    device: Annotated[
        str | None, typer.Option(metavar="NAME", help="Such as cpu or cuda:1. Default: any GPU.")
    ] = None,
    cluster: Annotated[
        bool, typer.Option("--cluster", help="Test a Ray worker, and not this process.")
    ] = False,
    quick: Annotated[
        bool, typer.Option("--quick", help="Use a tiny model, whose speeds mean nothing.")
    ] = False,
) -> None:
    """Compare a GPU's results with the CPU's on synthetic weather, and print the speed of both."""
    if cluster and device:
        raise ConfigError("--device: Ray chooses a worker's device; leave it out with --cluster")
    from raywx.config.schema import Resources
    from raywx.execution.pool import WorkerPool
    from raywx.inference.model import usable_device
    from raywx.testing import selftest as checks

    if cluster:
        # A new node takes a while to install its packages.
        with closing(WorkerPool(1, Resources(wait_seconds=1800))) as pool:
            (report,) = pool.map(None, checks.selftest, [quick])
    else:
        keep_freed_memory()
        report = checks.selftest(quick, usable_device(device))
    print(report)
    if failed := [check.name for check in report.checks if not check.passed]:
        raise ClusterError(
            f"the results of {', '.join(failed)} differ by more than rounding; do not use this "
            "device with this build of torch (set resources.gpus=0), and report the table above"
        )
