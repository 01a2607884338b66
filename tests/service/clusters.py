"""Real Ray clusters and killable drivers for tests, on loopback alone."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import textwrap
import time
from contextlib import suppress
from pathlib import Path

import psutil

from tests.tiny import ROOT

RAY = str(Path(sys.executable).with_name("ray"))
STEP1 = ("fine_level=3", "step1.batch_steps=512", "resources.checkpoint_seconds=0")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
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


def driver(patch, *arguments, **options):
    """Start the `raywx` command, after running the Python in `patch`."""
    program = (
        f"import os, signal, time\n{textwrap.dedent(patch)}\nfrom raywx.cli import main\nmain()"
    )
    line = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.Popen(
        line, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


class Cluster:
    """`ray start --head`, with nodes. Ending it kills only the processes that it started."""

    def __init__(self, *head_options, environment=()):
        self.home, self.port, self.nodes = Path(tempfile.mkdtemp(prefix="rw")), free_port(), []
        # With this file in its home, Ray's head asks no cloud metadata service where it is.
        (self.home / "ray_bootstrap_config.yaml").write_text("{}")
        self.dashboard = f"http://127.0.0.1:{free_port()}"
        self.environment = (
            os.environ
            | dict(environment)
            | {
                "HOME": str(self.home),
                "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
                "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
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
            self.add(
                *("--head", f"--port={self.port}", f"--temp-dir={self.home}/ray"),
                f"--dashboard-port={self.dashboard.rsplit(':', 1)[1]}",
                f"--ray-client-server-port={free_port()}",
                *(option.format(port=self.port) for option in self._head_options),
            )
        except BaseException:
            self.__exit__()
            raise
        return self

    def add(self, *options):
        log = self.home / f"node-{len(self.nodes)}.log"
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
        wait_for(lambda: "Ray runtime started" in log.read_text() or node.poll() is not None, "Ray")
        assert node.poll() is None, log.read_text()
        return node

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
        """Gives the new node's raylet, whose descendants are its workers."""
        print(file=self.nodes[0].stdin, flush=True)
        line = next(line for line in self.nodes[0].stdout if line.startswith("raylet"))
        return psutil.Process(int(line.split()[1]))
