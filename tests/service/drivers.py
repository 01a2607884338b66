"""Small programs that use a worker pool. Tests run them in a driver, with `Cluster.call`."""

import os
import time
from contextlib import closing
from functools import partial
from pathlib import Path

from raywx.config.schema import Resources
from raywx.errors import ClusterError
from raywx.execution import cluster
from raywx.execution.nodes import CPU_NODE, NodeGroup
from raywx.execution.pool import WorkerPool
from raywx.execution.worker import Worker


class Light(Worker):
    """An actor that does not import torch, and so starts quickly."""

    def start(self, *_):
        self.device = None


def _pool(size, **resources):
    return closing(WorkerPool(size, Resources(**resources), actor_class=Light))


def _die_once_at_2(folder, item, _=None):
    """Leave a file for each attempt. Item 0 stays in progress until item 2 is repeated."""
    Path(folder, f"{item}-{os.getpid()}").touch()

    def repeated():
        return len(list(Path(folder).glob("2-*"))) > 1

    if item == 2 and not repeated():
        os._exit(1)
    while item == 0 and not repeated():
        time.sleep(0.1)
    return item * item


def stream_with_a_death(folder):
    # The cluster has room for 3 of the 70 workers.
    with _pool(70) as pool:
        return sorted(pool.stream(partial(_die_once_at_2, folder), iter(range(5))))


def tasks_with_a_death(folder):
    with _pool(1) as pool:
        return pool.tasks(None, partial(_die_once_at_2, folder), range(5))


def _assigned_resources(_):
    import ray

    return ray.get_runtime_context().get_assigned_resources()


def resources_of_a_task():
    with _pool(1) as pool:
        return pool.tasks(None, _assigned_resources, [0])[0]


def errors_of_waiting():
    """What a pool says when too few of its actors have a node, and when none has."""
    errors = []
    for cpus, work in [(2, WorkerPool.actors), (99, lambda pool: pool.map(None, max, [0]))]:
        with _pool(2, cpus=cpus, wait_seconds=0.5) as pool:
            try:
                work(pool)
            except ClusterError as error:
                errors.append(str(error))
    return errors


def requested():
    """The number of workers that jobs have asked the autoscaler for."""
    cluster.connect()
    import ray
    from ray.autoscaler.v2.sdk import get_cluster_resource_state
    from ray.experimental.internal_kv import _internal_kv_get, internal_kv_get_gcs_client

    state = get_cluster_resource_state(internal_kv_get_gcs_client())
    count = sum(r.count for c in state.cluster_resource_constraints for r in c.resource_requests)
    # A cluster without an autoscaler keeps the request where version 1 of the autoscaler looks.
    older = _internal_kv_get(ray._private.ray_constants.AUTOSCALER_RESOURCE_REQUEST_CHANNEL)
    return count + (older or b"").count(b"CPU")


def requested_in_a_job():
    with _pool(8) as pool:
        pool.connect()
        during = requested()
    return during, requested()


def request_and_die():
    cluster.connect()
    NodeGroup(False).request({"CPU": 1}, 8, seconds=2)
    print("null", flush=True)
    os._exit(0)


def wait_until_nothing_is_requested():
    while requested():
        time.sleep(0.3)


def _on_a_cpu_node(*_):
    import ray

    return CPU_NODE in ray.get_runtime_context().get_node_labels()


def use_the_cpu_pool():
    """Whether the cluster has had a CPU node before, and whether a CPU-only worker gets one."""
    cluster.connect()
    import ray

    before = any(CPU_NODE in node["Labels"] for node in ray.nodes())
    with _pool(1, gpus=0) as pool:
        return before, *pool.map(None, _on_a_cpu_node, [0])
