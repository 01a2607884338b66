"""Joining the cluster that a job was submitted to, or starting Ray on loopback alone.

Ray reads its settings when it is imported, so no module of raywx imports it at the top.
"""

import atexit
import logging
import os
import secrets
import shutil
import site
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from raywx.errors import ClusterError

_LOOPBACK = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, makes the node's address 127.0.0.1
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "off",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_AUTH_MODE": "token",
    # Port 0 means any free port. The fixed defaults are left to a cluster on the same machine.
    "AUTOSCALER_METRIC_PORT": "0",
    "DASHBOARD_METRIC_PORT": "0",
}
_private_home: str | None = None


def in_submitted_job() -> bool:
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ


def is_private() -> bool:
    """Whether Ray runs on this machine because raywx started it."""
    return _private_home is not None


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def connect(least_cpus: int = 1) -> None:
    """Join the cluster at $RAY_ADDRESS, or else start a private Ray on this machine.

    Args:
        least_cpus: A private Ray offers at least this many CPUs, even on fewer cores.
    """
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        return
    address = os.environ.get("RAY_ADDRESS", "")
    # An http address is where `ray job submit` sends jobs, and is not one that a driver can join.
    if address in ("", "local") or address.startswith("http"):
        _start_private(max(least_cpus, cores()))
        return
    import ray

    try:
        ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
    except ConnectionError as error:
        raise ClusterError(
            f"RAY_ADDRESS={address}: no cluster answers ({str(error).splitlines()[0]}); start one, "
            "or unset the variable to run on this machine"
        ) from None


def _start_private(cpus: int) -> None:
    global _private_home
    switch = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
    if "ray" in sys.modules and os.environ.get(switch) != "0":
        raise ClusterError(
            "Ray was imported before raywx could confine it to this machine; call ray.init() "
            f"yourself, or set {switch}=0 before importing Ray"
        )
    for name in ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"):
        os.environ.pop(name, None)
    os.environ.update(_LOOPBACK, RAY_AUTH_TOKEN=secrets.token_hex(32))
    import ray

    # Ray's head asks cloud metadata services where it is, and no switch stops it. It skips that
    # if its home folder holds this file, so the head gets a home of its own while it lives.
    real_home, _private_home = str(Path.home()), tempfile.mkdtemp(prefix="raywx-")
    Path(_private_home, "ray_bootstrap_config.yaml").write_text("{}\n")
    atexit.register(disconnect)
    os.environ["HOME"] = _private_home
    os.environ.setdefault("PYTHONUSERBASE", site.getuserbase())
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning), _free_agent_port():
            ray.init(
                address="local",
                num_cpus=cpus,
                include_dashboard=False,
                logging_level=logging.ERROR,
                log_to_driver=False,
                runtime_env={"env_vars": {"HOME": real_home}},  # workers still find ~/.aws
            )
    finally:
        os.environ["HOME"] = real_home


@contextmanager
def _free_agent_port() -> Iterator[None]:
    """Have `ray.init`, which has no option for it, put the job agent on any free port.

    On its fixed port it would stop a `ray start --head` on this machine from accepting jobs.
    """
    from ray._private import parameter

    original = parameter.RayParams
    parameter.RayParams = partial(original, dashboard_agent_listen_port=0)  # type: ignore[assignment, misc]
    try:
        yield
    finally:
        parameter.RayParams = original  # type: ignore[misc]


def disconnect() -> None:
    """Stop the private Ray, if there is one."""
    global _private_home
    if _private_home is not None:
        sys.modules["ray"].shutdown()
        shutil.rmtree(_private_home, ignore_errors=True)
        _private_home = None
