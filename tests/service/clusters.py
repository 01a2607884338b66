"""Real Ray clusters and killable drivers for tests, on loopback alone."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import textwrap
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.tiny import ROOT

RAY = str(Path(sys.executable).with_name("ray"))
STEP1 = ("fine_level=3", "step1.batch_steps=512", "resources.checkpoint_seconds=0")
# One year has too few storms to validate on, and these tests need the trained weights to be kept.
STEP1 += ("step1.validate_storms=false", "step1.storm_weight=1")
# The marks of every Ray test. With `--dist loadgroup` one process runs them all, on one cluster.
RAY_TEST = [pytest.mark.ray, pytest.mark.slow, pytest.mark.xdist_group("ray")]
# Ray's own limits on starting a process are too short for a busy machine.
PATIENT = {
    "RAY_raylet_start_wait_time_s": "600",
    "RAY_worker_register_timeout_seconds": "600",
    "RAY_agent_register_timeout_ms": "600000",
    "RAY_worker_niceness": "0",
}
_PAUSE_AT_STEP_3 = """
from raywx.training.coordinator import Coordinator
update = Coordinator.update
def paused(self, step):
    if step == 3 and not os.path.exists("{flag}.seen"):
        open("{flag}", "w").close()
        while not os.path.exists("{flag}.seen"):
            time.sleep(0.1)
    update(self, step)
Coordinator.update = paused
"""


def moto_environment(endpoint):
    """The variables that point every AWS client at a moto server."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
    }


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition):
    """Poll until `condition()` is true. Only pytest's own timeout limits the wait."""
    while not (found := condition()):
        time.sleep(0.3)
    return found


def family(process):
    """A process that a test started, and its descendants."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        return [parent, *parent.children(recursive=True)]
    return []


def named(processes, prefix):
    found = []
    for process in processes:
        with suppress(psutil.Error):
            if " ".join(process.cmdline()).startswith(prefix):
                found.append(process)
    return found


def kill(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


@contextmanager
def driver(patch, *arguments, **options):
    """Start the `raywx` command after the Python in `patch`, and kill what is left at the end."""
    program = (
        f"import os, signal, time\n{textwrap.dedent(patch)}\nfrom raywx.cli import main\nmain()"
    )
    line = [sys.executable, "-c", program, *map(str, arguments)]
    with subprocess.Popen(
        line, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    ) as process:
        try:
            yield process
        finally:
            kill(family(process))


def step1_arguments(data, run_dir, *overrides):
    return "step1", data / "case.yaml", f"run_dir={run_dir}", *STEP1, *overrides


def disturbed(data, run_dir, harm, *overrides, patch="", poll=lambda _: None, **options):
    """Run Step 1, and call `harm` with the driver while it is paused at step 3.

    `poll` is called with the driver again and again until then. Returns the log and the exit code.
    """
    flag = run_dir.with_name("flag")
    patch = _PAUSE_AT_STEP_3.format(flag=flag) + textwrap.dedent(patch)
    with driver(patch, *step1_arguments(data, run_dir, *overrides), **options) as process:
        wait_for(lambda: poll(process) or flag.exists() or process.poll() is not None)
        assert flag.exists(), process.stdout.read()
        harm(process)
        flag.with_suffix(".seen").touch()
        return process.communicate()[0], process.returncode


class Cluster:
    """`ray start --head`. Ending it kills only the processes that it started.

    A driver joins it when started with `env=cluster.joining`.
    """

    def __init__(self, *head_options, environment=()):
        self.home, self.port, self.nodes = Path(tempfile.mkdtemp(prefix="rw")), free_port(), []
        # With this file in its home, Ray's head asks no cloud metadata service where it is.
        (self.home / "ray_bootstrap_config.yaml").write_text("{}")
        self.dashboard = f"http://127.0.0.1:{free_port()}"
        self.environment = (
            os.environ
            | PATIENT
            | dict(environment)
            | {
                "HOME": str(self.home),
                "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
                "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
                "PYTHONPATH": str(ROOT),  # workers import the tests' own functions
                "RAY_AUTH_MODE": "token",
                "RAY_AUTH_TOKEN": secrets.token_hex(32),
                "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
                "RAY_USAGE_STATS_ENABLED": "0",
                "RAY_USAGE_STATS_REPORT_URL": "off",
            }
        )
        self.joining = self.environment | {
            "RAY_ADDRESS": f"127.0.0.1:{self.port}",
            "RAY_TMPDIR": str(self.home),
        }
        self._head_options = head_options

    def __enter__(self):
        try:
            self._start_head(
                *("--head", f"--port={self.port}", f"--temp-dir={self.home}/ray"),
                f"--dashboard-port={self.dashboard.rsplit(':', 1)[1]}",
                f"--ray-client-server-port={free_port()}",
                *(option.format(port=self.port) for option in self._head_options),
            )
        except BaseException:
            self.__exit__()
            raise
        return self

    def _start_head(self, *options):
        log = self.home / "head.log"
        line = [RAY, "start", "--block", "--object-store-memory=200000000", *options]
        line += [
            "--min-worker-port=0",
            "--max-worker-port=0",
            f"--dashboard-agent-listen-port={free_port()}",
        ]
        with log.open("w") as file:
            unbuffered = self.environment | {"PYTHONUNBUFFERED": "1"}
            node = subprocess.Popen(
                line, env=unbuffered, stdout=file, stderr=file, start_new_session=True
            )
        self.nodes.append(node)
        wait_for(lambda: "Ray runtime started" in log.read_text() or node.poll() is not None)
        assert node.poll() is None, log.read_text()

    def actors(self, name):
        """The processes of the live actors of a class."""
        return named([process for node in self.nodes for process in family(node)], f"ray::{name}")

    def call(self, function, *arguments):
        """Call a module's function in a new driver. Its arguments and result pass as JSON."""
        program = (
            f"import json; from {function.__module__} import {function.__name__} as function; "
            f"print(json.dumps(function(*json.loads({json.dumps(arguments)!r}))))"
        )
        line = [sys.executable, "-c", program]
        done = subprocess.run(line, cwd=ROOT, env=self.joining, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    def submit(self, *entrypoint):
        line = [
            RAY,
            "job",
            "submit",
            f"--address={self.dashboard}",
            "--working-dir",
            ".",
            "--",
            *entrypoint,
        ]
        return subprocess.run(line, cwd=ROOT, env=self.environment, capture_output=True, text=True)

    def __exit__(self, *_):
        for node in reversed(self.nodes):
            kill(family(node))
            node.wait()
        shutil.rmtree(self.home, ignore_errors=True)


class Nodes(Cluster):
    """A head with no CPUs, and one-CPU nodes on demand, from Ray's own local multi-node cluster."""

    PROGRAM = """if True:
        import sys
        from ray.cluster_utils import Cluster
        small = dict(object_store_memory=200_000_000, include_dashboard=False)
        head = dict(num_cpus=0, gcs_server_port=int(sys.argv[1]), temp_dir=sys.argv[2], **small)
        cluster = Cluster(True, head_node_args=head)
        for _ in sys.stdin:
            node = cluster.add_node(wait=False, num_cpus=1, **small)
            print("raylet", node.all_processes["raylet"][0].process.pid, flush=True)
    """

    def __enter__(self):
        line = [sys.executable, "-c", self.PROGRAM, str(self.port), f"{self.home}/ray"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.nodes.append(
            subprocess.Popen(line, env=self.environment, start_new_session=True, **pipes)
        )
        return self

    def add_worker(self):
        """Add a node, and return its raylet, whose descendants are its workers."""
        print(file=self.nodes[0].stdin, flush=True)
        line = next(line for line in self.nodes[0].stdout if line.startswith("raylet"))
        return psutil.Process(int(line.split()[1]))
