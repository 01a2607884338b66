"""Which of a cluster's nodes a worker pool uses, and asking the autoscaler for more of them.

The files in cluster/ describe their node groups with the Ray labels below. On a cluster without
these labels, any worker may run on any node.
"""

import os
import threading
from typing import Any

from raywx.errors import ClusterError
from raywx.progress import duration

# On each node of the CPU pool.
CPU_NODE = "raywx/cpu-node"
# On the head, which is there before any worker, so that a job knows what the autoscaler can start.
HAS_CPU_POOL = "raywx/has-cpu-pool"
HAS_GPU_POOL = "raywx/has-gpu-pool"

Bundle = dict[str, float]


def _alive() -> list[dict[str, Any]]:
    import ray

    return [node for node in ray.nodes() if node["Alive"]]


def _has_label(node: dict[str, Any], label: str) -> bool:
    return node["Labels"].get(label) == "true"


class NodeGroup:
    """The CPU pool if `cpu_only`, or else all other nodes. Without a CPU pool, every node."""

    def __init__(self, cpu_only: bool) -> None:
        import ray

        nodes = _alive()
        # A trial's placement group has already chosen its nodes, and asked for them.
        self._placed = ray.util.get_current_placement_group() is not None
        self._divided = not self._placed and any(_has_label(n, HAS_CPU_POOL) for n in nodes)
        self._cpu_only = cpu_only
        self._gpu_pool = any(_has_label(node, HAS_GPU_POOL) for node in nodes)
        self._holder: Any = None

    @property
    def selector(self) -> dict[str, str]:
        """Ray's `label_selector` for these nodes."""
        return {CPU_NODE: "true" if self._cpu_only else "!true"} if self._divided else {}

    def resources(self) -> list[Bundle]:
        """The resources of each node that is up and can run a worker."""
        return [
            node["Resources"]
            for node in _alive()
            if node["Resources"].get("CPU")
            and (not self._divided or _has_label(node, CPU_NODE) == self._cpu_only)
        ]

    def has_gpus(self) -> bool:
        """Whether GPU nodes are up, or are known to come on demand."""
        return self._gpu_pool or any(node.get("GPU") for node in self.resources())

    def room(self, bundle: Bundle) -> int:
        """How many workers that each need `bundle` fit on the nodes that are up."""
        return sum(
            min(int(node.get(name, 0) / amount + 1e-6) for name, amount in bundle.items())
            for node in self.resources()
        )

    def request(self, bundle: Bundle, count: int, seconds: float) -> None:
        """Have the autoscaler start nodes for `count` workers at once, before they are created.

        Ray keeps such a request, and its nodes, even after the job has died. So an actor that
        outlives the job makes it, and withdraws it after `seconds` unless `release` comes first.
        """
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        if self._placed or self.room(bundle) >= count:
            return
        self.release()
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        holder: Any = ray.remote(_RequestHolder)
        holder = holder.options(num_cpus=0, lifetime="detached", scheduling_strategy=here)
        self._holder = holder.remote()
        # The request only saves time, so the job goes on even if it fails.
        ray.wait([self._holder.hold.remote([bundle] * count, self.selector, seconds)])

    def release(self) -> None:
        """Withdraw the request. Workers that exist, or wait for a node, keep their nodes."""
        if self._holder is not None:
            import ray

            _withdraw_request()
            ray.kill(self._holder)
            self._holder = None


def _withdraw_request() -> None:
    from ray.autoscaler.sdk import request_resources

    request_resources(bundles=[])


class _RequestHolder:
    def hold(self, bundles: list[Bundle], selector: dict[str, str], seconds: float) -> None:
        from ray.autoscaler.sdk import request_resources

        def expire() -> None:
            _withdraw_request()
            os._exit(0)

        request_resources(bundles=bundles, bundle_label_selectors=[selector] * len(bundles))
        threading.Timer(min(seconds, threading.TIMEOUT_MAX), expire).start()


def unavailable(request: str, waited: float) -> ClusterError:
    """The error for resources that did not come within `waited` seconds."""
    import ray

    have = ray.cluster_resources()
    advice = "lower shards or resources, or raise the cluster's max_workers"
    if any(_has_label(node, HAS_GPU_POOL) for node in _alive()):
        advice += (
            "; if `ray monitor` shows refused launches, set that node type's max_workers to 0 "
            "(such as l4.max_workers), because the autoscaler does not try another by itself"
        )
    return ClusterError(
        f"waited {duration(waited)} (resources.wait_seconds) for {request}, but the cluster has "
        f"{have.get('CPU', 0):g} CPUs and {have.get('GPU', 0):g} GPUs in all; {advice}"
    )
