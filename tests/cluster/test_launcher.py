"""The cluster files, checked without any cloud."""

import copy
import tomllib

import botocore.session
import pytest
from botocore.validate import validate_parameters
from moto.ec2.models.instance_types import INSTANCE_TYPES
from ray.autoscaler._private.util import prepare_config, validate_config
from ray.autoscaler.v2.instance_manager.config import NodeTypeConfig
from ray.autoscaler.v2.scheduler import ResourceDemandScheduler, SchedulingRequest
from ray.autoscaler.v2.utils import ResourceRequestUtil
from ray.core.generated.common_pb2 import LabelSelectorOperator

from raywx.execution.nodes import NodeGroup


def test_ray_accepts_the_file_and_adds_no_commands_of_its_own(cluster):
    prepared = prepare_config(copy.deepcopy(cluster))
    validate_config(prepared)
    for kind in ("head", "worker"):
        for key in (f"{kind}_setup_commands", f"{kind}_start_ray_commands"):
            assert prepared[key] == cluster[key]


def test_node_configs_are_valid_launch_requests(cluster):
    ec2 = botocore.session.get_session().get_service_model("ec2")
    shape = ec2.operation_model("RunInstances").input_shape
    for node in cluster["available_node_types"].values():
        validate_parameters({**node["node_config"], "MinCount": 1, "MaxCount": 1}, shape)


def test_an_idle_cluster_is_one_cpu_head_on_demand(cluster):
    nodes = dict(cluster["available_node_types"])
    head = nodes.pop(cluster["head_node_type"])
    assert head["resources"] == {"CPU": 0}
    assert "InstanceMarketOptions" not in head["node_config"]
    assert "GpuInfo" not in INSTANCE_TYPES[head["node_config"]["InstanceType"]]
    assert {node["min_workers"] for node in nodes.values()} == {0}
    assert cluster["provider"]["cache_stopped_nodes"] is False


def test_workers_are_spot_gpus_with_a_driver_that_runs_them(cluster):
    nodes = dict(cluster["available_node_types"])
    del nodes[cluster["head_node_type"]], nodes["cpu"]
    setup = " ".join(cluster["worker_setup_commands"])
    assert "setup.sh cu126" in setup
    for node in nodes.values():
        config = node["node_config"]
        v100 = INSTANCE_TYPES[config["InstanceType"]]["GpuInfo"]["Gpus"][0]["Name"] == "V100"
        assert config["InstanceMarketOptions"] == {"MarketType": "spot"}
        assert v100 == ("v100" in cluster["cluster_name"]) == ("v100-driver.sh" in setup)
        assert v100 == (config["LaunchTemplate"]["LaunchTemplateName"] == "raywx-ubuntu")


def test_the_cpu_pool_is_spot_and_installs_nothing_for_a_gpu(cluster):
    node = cluster["available_node_types"]["cpu"]
    assert "GpuInfo" not in INSTANCE_TYPES[node["node_config"]["InstanceType"]]
    assert node["node_config"]["InstanceMarketOptions"] == {"MarketType": "spot"}
    assert node["node_config"]["LaunchTemplate"]["LaunchTemplateName"] == "raywx-ubuntu"
    assert node["worker_setup_commands"] == cluster["head_setup_commands"]


def launched_for(cluster, bundle, count, selector):
    """The number of nodes of each type that Ray's autoscaler would start for some workers."""
    types = {}
    for name, node in cluster["available_node_types"].items():
        instance = INSTANCE_TYPES[node["node_config"]["InstanceType"]]
        found = {"CPU": instance["VCpuInfo"]["DefaultVCpus"]}
        if "GpuInfo" in instance:
            found["GPU"] = instance["GpuInfo"]["Gpus"][0]["Count"]
        resources, labels = found | node["resources"], node.get("labels", {})
        most = node.get("max_workers", 0)
        types[name] = NodeTypeConfig(name, 0, most, resources=resources, labels=labels)
    ((label, value),) = selector.items()
    operator = LabelSelectorOperator.Value(f"LABEL_OPERATOR_{'NOT_' * value.startswith('!')}IN")
    one = ResourceRequestUtil.make(
        bundle, label_selectors=[[(label, operator, [value.strip("!")])]]
    )
    demand = ResourceRequestUtil.group_by_count([one] * count)
    request = SchedulingRequest(True, types, cluster["max_workers"], resource_requests=demand)
    reply = ResourceDemandScheduler().schedule(request)
    return {launch.instance_type: launch.count for launch in reply.to_launch}


@pytest.mark.parametrize(
    ("cpu_only", "bundle", "count"),
    [(False, {"CPU": 1}, 1), (False, {"CPU": 4, "GPU": 1}, 8), (True, {"CPU": 1}, 40)],
    ids=["prepare", "training", "catalogue"],
)
def test_only_work_that_asks_for_no_gpu_starts_the_cpu_pool(
    cluster, cpu_only, bundle, count, monkeypatch
):
    head = cluster["available_node_types"]["head"]
    alone = [{"Alive": True, "Labels": head["labels"], "Resources": head["resources"]}]
    monkeypatch.setattr("ray.nodes", lambda: alone)
    monkeypatch.setattr("ray.util.get_current_placement_group", lambda: None)
    nodes = NodeGroup(cpu_only)
    assert nodes.has_gpus()
    launched = launched_for(cluster, bundle, count, nodes.selector)
    if cpu_only:
        assert launched == {"cpu": 3}
    else:
        assert launched
        assert "cpu" not in launched


def test_the_jobs_api_needs_the_tunnel_and_the_token(cluster):
    assert cluster["auth_mode"] == "token"
    assert "--dashboard-host=127.0.0.1" in cluster["head_start_ray_commands"][-1].split()


def test_the_mounts_hold_all_that_the_install_reads(cluster, root):
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    needed = {"raywx", "jobs", "benchmarks", "cluster", "pyproject.toml", "constraints.txt"}
    needed.add(project["readme"])
    assert needed | set(project.get("license-files", [])) <= set(cluster["file_mounts"].values())
    for remote, local in cluster["file_mounts"].items():
        assert remote == f"~/app/{local}"
        assert (root / local).exists()
