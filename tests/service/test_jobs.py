import json
import os
import socket
import subprocess
import sys
import threading
from contextlib import suppress

import psutil
import s3fs

import raywx
from raywx.execution.nodes import CPU_NODE, HAS_CPU_POOL
from tests import tiny
from tests.service import drivers
from tests.service.clusters import (
    PATIENT,
    RAY_TEST,
    Cluster,
    disturbed,
    family,
    named,
    wait_for,
)

pytestmark = RAY_TEST

# The head, the dashboard, the client server, two metrics servers and the job agent.
RAYS_FIXED_PORTS = {6379, 8265, 10001, 44217, 44227, 52365}


def test_jobs_submitted_to_a_real_head_train_on_s3(data, s3, finished, cluster):
    s3fs.S3FileSystem().put(str(data), f"{s3}/data", recursive=True)
    arguments = f"{s3}/data/case.yaml", "shards=2", "fine_level=4"
    lost = cluster.submit("python", "jobs/step1.py", *arguments)
    assert lost.returncode == 1, lost.stdout + lost.stderr
    assert "discard" in lost.stdout
    for step, expected in {"step1": "step 1: ", "step2": "step 2, level 4: "}.items():
        job = cluster.submit("python", f"jobs/{step}.py", *arguments, f"run_dir={s3}/run")
        assert job.returncode == 0, job.stdout + job.stderr
        assert any(expected in line and "on 2 shards" in line for line in job.stdout.splitlines())
    assert "step 1: " not in job.stdout
    output = raywx.load(f"{s3}/run").downscale(tiny.weather(data).isel(time=slice(200)))
    local = tiny.opened(finished / "output/full.zarr")
    assert 0.5 < float(output.vorticity.std() / local.vorticity.std()) < 1.5


def test_the_autoscaler_adds_the_right_workers_and_releases_them(data, tmp_path, undisturbed):
    head = "f" * 51 + "00000"  # the id that the fake provider gives its head
    environment = {
        "RAY_FAKE_CLUSTER": "1",
        "AUTOSCALER_UPDATE_INTERVAL_S": "1",
        "RAY_enable_autoscaler_v2": "1",
        "RAY_CLOUD_INSTANCE_ID": head,
        "RAY_OVERRIDE_NODE_ID_FOR_TESTING": head,
    }
    options = (
        "--num-cpus=0",
        "--include-dashboard=false",
        f"--labels={HAS_CPU_POOL}=true",
        f"--autoscaling-config={tmp_path}/cluster.json",
    )
    cluster = Cluster(*options, environment=environment)
    worker = {
        "resources": {"CPU": 1, "object_store_memory": 200_000_000},
        "min_workers": 0,
        "max_workers": 3,
    }
    config = {
        "cluster_name": "fake",
        "max_workers": 4,
        "idle_timeout_minutes": 0.1,
        "provider": {
            # Named by its class, since Ray's wheel lacks the defaults of type fake_multinode.
            "type": "external",
            "module": "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider",
            "gcs_address": f"127.0.0.1:{cluster.port}",
            "head_node_id": head,
            **dict.fromkeys(
                [
                    "use_node_id_as_ip",
                    "disable_node_updaters",
                    "disable_launch_config_check",
                    "launch_multiple",
                ],
                True,
            ),
        },
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "worker": {**worker, "node_config": {}},
            # The autoscaler prefers this type, as it prefers nodes without a GPU.
            "cpu": {**worker, "node_config": {}, "labels": {CPU_NODE: "true"}, "priority": 1},
        },
        "auth": {},
        **{
            key: []
            for key in (
                "initialization_commands",
                "setup_commands",
                "head_setup_commands",
                "worker_setup_commands",
                "head_start_ray_commands",
                "worker_start_ray_commands",
                "cluster_synced_files",
            )
        },
        "file_mounts": {},
    }
    (tmp_path / "cluster.json").write_text(json.dumps(config))
    cluster.joining = {k: value for k, value in cluster.joining.items() if k not in environment}

    def workers():
        return sum(p.name() == "raylet" for p in named(family(cluster.nodes[0]), "/")) - 1

    with cluster:
        assert workers() == 0
        counts = []
        log, code = disturbed(
            data,
            tmp_path / "run",
            lambda _: counts.append(workers()),
            "shards=2",
            env=cluster.joining,
        )
        assert code == 0, log
        assert "on 2 shards" in log
        assert counts[0] >= 2
        assert cluster.call(drivers.use_the_cpu_pool) == [False, True]
        wait_for(lambda: workers() == 0)
    tiny.assert_same_training(undisturbed, tmp_path / "run")


def test_a_private_ray_contacts_nothing_and_listens_on_free_loopback_ports(
    data, tmp_path, prepared
):
    """Ray's requests to cloud metadata obey proxy settings, so this listener would get them."""
    listener, heard = socket.create_server(("127.0.0.1", 0)), []

    def listen():
        while True:
            with listener.accept()[0] as connection:
                heard.append(connection.recv(200))

    threading.Thread(target=listen, daemon=True).start()
    proxy = f"http://127.0.0.1:{listener.getsockname()[1]}"
    bare = {key: value for key, value in os.environ.items() if not key.startswith("RAY_")}
    environment = (
        bare
        | PATIENT
        | {
            "http_proxy": proxy,
            "https_proxy": proxy,
            "no_proxy": "127.0.0.1,localhost",
            "HOME": str(tmp_path),
        }
    )
    probe = f"import requests; requests.get('http://127.0.0.2:{listener.getsockname()[1]}/control')"
    subprocess.run([sys.executable, "-c", probe], env=environment, capture_output=True)
    assert b"/control" in heard.pop()

    addresses, ports = set(), set()

    def note_sockets(process):
        for member in family(process):
            with suppress(psutil.Error):
                for connection in member.net_connections():
                    if connection.status == "LISTEN":
                        addresses.add(connection.laddr.ip)
                        ports.add(connection.laddr.port)
                    elif connection.raddr:
                        addresses.add(connection.raddr.ip)

    log, code = disturbed(data, prepared, note_sockets, poll=note_sockets, env=environment)
    assert code == 0, log
    assert heard == []
    assert len(ports) > 3
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    # A cluster on the same machine needs these. Without the last, it refuses every job.
    assert not ports & RAYS_FIXED_PORTS
    assert all(line[2] == ":" for line in log.splitlines()[:-1]), f"Ray was not quiet:\n{log}"
    assert not (tmp_path / "ray_bootstrap_config.yaml").exists()
