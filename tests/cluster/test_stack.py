"""The CloudFormation stack on a moto server, and Ray's launcher against it."""

import ast
import fnmatch
import re
from types import SimpleNamespace

import boto3
import botocore.client
import pytest
import yaml
from cfnlint.api import lint
from ray.autoscaler._private.aws import utils as ray_aws
from ray.autoscaler._private.aws.config import bootstrap_aws
from ray.autoscaler._private.aws.node_provider import AWSNodeProvider
from ray.autoscaler._private.util import prepare_config

from tests.service.clusters import moto_environment

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("stack")]

SSH_CIDR = "203.0.113.7/32"


@pytest.fixture(scope="module")
def aws(moto_endpoint):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in moto_environment(moto_endpoint).items():
            patch.setenv(name, value)
        patch.setattr(boto3, "DEFAULT_SESSION", None)
        yield


@pytest.fixture(scope="module")
def stack(aws, template):
    """The stack, deployed once on the moto server."""
    images = boto3.client("ec2").describe_images(Owners=["amazon"])["Images"]
    body = yaml.safe_load(template)
    for name, image in zip(("UbuntuImage", "NvidiaImage"), images, strict=False):
        # moto lacks the public parameters that are the defaults.
        body["Parameters"][name]["Default"] = f"/test/{name}"
        boto3.client("ssm").put_parameter(
            Name=f"/test/{name}", Value=image["ImageId"], Type="String", Overwrite=True
        )
    deployed = boto3.resource("cloudformation").create_stack(
        StackName="raywx",
        TemplateBody=yaml.safe_dump(body),
        Parameters=[{"ParameterKey": "SshCidr", "ParameterValue": SSH_CIDR}],
        Capabilities=["CAPABILITY_NAMED_IAM"],
    )
    assert deployed.stack_status == "CREATE_COMPLETE"
    groups = boto3.client("ec2").describe_security_groups()["SecurityGroups"]
    yield SimpleNamespace(
        newer_image=images[2]["ImageId"],
        bucket=deployed.outputs[0]["OutputValue"],
        group=next(group for group in groups if "raywx" in group["Description"]),
    )
    # Unlike CloudFormation, moto does not detach a policy before it deletes the role.
    for owner in (role("raywx-head"), role("raywx-worker")):
        for policy in owner.attached_policies.all():
            owner.detach_policy(PolicyArn=policy.arn)
    deployed.delete()


def role(profile):
    return boto3.resource("iam").InstanceProfile(profile).roles[0]


def allows(profile, action, resource):
    """Whether a statement of the profile's role covers the request, conditions aside."""
    # moto returns a template's inline policy as the text of a Python dict.
    documents = [ast.literal_eval(p.policy_document) for p in role(profile).policies.all()]
    documents += [p.default_version.document for p in role(profile).attached_policies.all()]
    return any(
        any(fnmatch.fnmatchcase(action, pattern) for pattern in statement["Action"])
        and any(fnmatch.fnmatchcase(resource, pattern) for pattern in statement["Resource"])
        for document in documents
        for statement in document["Statement"]
    )


def test_cfn_lint_finds_nothing(template):
    assert lint(template, regions=["us-west-2"]) == []


def test_what_moto_does_not_apply_is_in_the_template(template):
    parsed = yaml.safe_load(template)
    bucket = parsed["Resources"]["Bucket"]["Properties"]
    assert list(bucket["PublicAccessBlockConfiguration"].values()) == [True] * 4
    assert "AbortIncompleteMultipartUpload" in bucket["LifecycleConfiguration"]["Rules"][0]
    pattern = parsed["Parameters"]["SshCidr"]["AllowedPattern"]
    assert re.fullmatch(pattern, SSH_CIDR)
    assert not re.fullmatch(pattern, "0.0.0.0/0")


def test_only_ssh_comes_in_and_roles_have_no_more_than_they_need(stack):
    rules = {rule["IpProtocol"]: rule for rule in stack.group["IpPermissions"]}
    assert len(stack.group["IpPermissions"]) == 2
    assert (rules["tcp"]["FromPort"], rules["tcp"]["ToPort"]) == (22, 22)
    assert [r["CidrIp"] for r in rules["tcp"]["IpRanges"]] == [SSH_CIDR]
    assert [pair["GroupId"] for pair in rules["-1"]["UserIdGroupPairs"]] == [stack.group["GroupId"]]
    assert not rules["-1"].get("IpRanges")

    bucket = f"arn:aws:s3:::{stack.bucket}"
    for profile in ("raywx-head", "raywx-worker"):
        assert allows(profile, "s3:ListBucket", bucket)
        assert allows(profile, "s3:GetObject", f"{bucket}/config.yaml")
        assert not allows(profile, "s3:GetObject", "arn:aws:s3:::another/config.yaml")
        for action in ("s3:PutObject", "s3:DeleteObject", "s3:AbortMultipartUpload"):
            assert allows(profile, action, f"{bucket}/runs/paper/scores.json")
            assert not allows(profile, action, f"{bucket}/data/era5/2001.nc")
    assert allows("raywx-head", "iam:PassRole", role("raywx-worker").arn)
    assert not allows("raywx-head", "iam:PassRole", role("raywx-head").arn)
    assert not list(role("raywx-worker").policies.all())


def test_ray_launches_each_node_type_with_calls_that_the_head_may_make(
    stack, cluster, template, tmp_path, monkeypatch
):
    monkeypatch.setenv("HOME", str(tmp_path))  # Ray writes an SSH key there.
    monkeypatch.setattr("ray.autoscaler._private.aws.node_provider.TAG_BATCH_DELAY", 0)
    ray_aws.resource_cache.cache_clear()
    ray_aws.client_cache.cache_clear()
    region = cluster["provider"]["region"] = boto3.Session().region_name
    config = bootstrap_aws(prepare_config(cluster))
    provider = AWSNodeProvider(config["provider"], config["cluster_name"])

    calls = set()
    call = botocore.client.BaseClient._make_api_call

    def record(client, operation, parameters):
        calls.add(f"{client.meta.service_model.service_name}:{operation}")
        return call(client, operation, parameters)

    for name, node in config["available_node_types"].items():
        node_config = node["node_config"]
        with monkeypatch.context() as patch:
            patch.setattr(botocore.client.BaseClient, "_make_api_call", record)
            (instance,) = provider.create_node(node_config, {}, 1).values()
            assert provider.non_terminated_nodes({}) == [instance.id]
            provider.set_node_tags(instance.id, {"ray-node-status": "up-to-date"})
            instance.reload()
            profile = instance.iam_instance_profile["Arn"]
            provider.terminate_nodes([instance.id])
        assert profile.endswith("/raywx-head" if name == "head" else "/raywx-worker")
        assert node_config["SecurityGroupIds"] == [stack.group["GroupId"]]

    prefix = f"arn:aws:ec2:{region}:{boto3.client('sts').get_caller_identity()['Account']}"
    assert "ec2:RunInstances" in calls
    assert [c for c in calls if not allows("raywx-head", c, f"{prefix}:instance/i-0")] == []
    for resource in (f"security-group/{stack.group['GroupId']}", f"subnet/{instance.subnet_id}"):
        assert allows("raywx-head", "ec2:RunInstances", f"{prefix}:{resource}")
    (pattern,) = set(re.findall(r'Tag/ray-cluster-name": ([^}]+)', template))
    assert fnmatch.fnmatchcase(config["cluster_name"], pattern)


def test_a_newer_image_in_the_templates_does_not_replace_the_nodes(stack, cluster):
    """Ray replaces a node whose launch settings have changed, the image among them."""
    ec2 = boto3.client("ec2")
    for node in cluster["available_node_types"].values():
        chosen = node["node_config"]["LaunchTemplate"]
        name = {"LaunchTemplateName": chosen["LaunchTemplateName"]}
        ec2.create_launch_template_version(
            **name, LaunchTemplateData={"ImageId": stack.newer_image}
        )
        found = ec2.describe_launch_template_versions(**name, Versions=[chosen["Version"]])
        (version,) = found["LaunchTemplateVersions"]
        assert version["LaunchTemplateData"]["ImageId"] != stack.newer_image
