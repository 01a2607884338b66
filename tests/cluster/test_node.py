"""A node's setup and start commands, run in a scratch home with the installers and Ray faked."""

import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest
import yaml
from botocore.configprovider import BOTOCORE_DEFAUT_SESSION_VARIABLES

from raywx.config.loading import load_config

ACCOUNT, REGION = "123456789012", "eu-west-1"


def program(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["head", "worker"])
def test_ray_starts_where_a_bare_job_finds_its_script_python_and_config(
    cluster, kind, root, template, tmp_path, s3, moto_endpoint
):
    shutil.copytree(root / "cluster", tmp_path / "app" / "cluster")
    for name in ("bin/sudo", "bin/python3", "bin/nvidia-smi", "uv/bin/pip", "uv/bin/uv"):
        program(tmp_path / name, 'echo "$@" >>~/installs')
    program(tmp_path / "bin/cloud-init", f"echo {REGION}")
    program(tmp_path / "venv/bin/python", f'exec {shlex.quote(sys.executable)} "$@"')
    program(tmp_path / "venv/bin/ray", 'echo "$@" >~/arguments; pwd >~/folder; env >~/environment')
    environment = {
        "HOME": str(tmp_path),
        "PATH": f"{tmp_path}/bin:/usr/bin:/bin",
        "AWS_ENDPOINT_URL": moto_endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        # As Ray's launcher sets them.
        "OMP_NUM_THREADS": "1",
        "PYTHONWARNINGS": "ignore",
        "RAY_HEAD_IP": "127.0.0.1",
        # As AWS's GPU image sets it.
        "LD_LIBRARY_PATH": "/usr/local/cuda/lib64",
    }
    for command in cluster[f"{kind}_setup_commands"] + cluster[f"{kind}_start_ray_commands"]:
        subprocess.run(["bash", "-c", command], env=environment, cwd=tmp_path, check=True)

    lines = (tmp_path / "environment").read_text().splitlines()
    seen = dict(line.split("=", 1) for line in lines)
    name = yaml.safe_load(template)["Resources"]["Bucket"]["Properties"]["BucketName"]["Fn::Sub"]
    bucket = name.replace("${AWS::AccountId}", ACCOUNT).replace("${AWS::Region}", REGION)
    assert (tmp_path / "folder").read_text().strip() == str(tmp_path / "app")
    assert shutil.which("python", path=seen["PATH"]) == str(tmp_path / "venv/bin/python")
    assert seen["RAYWX_CONFIG"] == f"s3://{bucket}/config.yaml"
    assert not {"OMP_NUM_THREADS", "PYTHONWARNINGS", "LD_LIBRARY_PATH"} & set(seen)
    for setting, value in {"num_attempts": "10", "timeout": "5"}.items():
        assert seen[BOTOCORE_DEFAUT_SESSION_VARIABLES[f"metadata_service_{setting}"][1]] == value
    if kind == "head":
        assert seen["RAY_AUTOSCALER_RECONCILE_REQUEST_STATUS_TIMEOUT_S"] == "90"
    joins = "--autoscaling-config=" if kind == "head" else "--address=127.0.0.1:6379"
    assert joins in (tmp_path / "arguments").read_text()

    installs = (tmp_path / "installs").read_text()
    assert f"--torch-backend {'cpu' if kind == 'head' else 'cu126'} " in installs
    extras = installs.partition("--editable .[")[2].partition("]")[0].split(",")
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    assert set(extras) <= set(project["optional-dependencies"])


@pytest.mark.slow
def test_the_papers_experiment_loads_from_the_bucket(root, s3):
    import fsspec

    text = (root / "jobs/configs/paper.yaml").read_text()
    with fsspec.open(f"{s3}/config.yaml", "w") as file:
        file.write(text.replace("s3://YOUR-BUCKET", s3))
    config = load_config(f"{s3}/config.yaml", absolute_run_dir=True)

    gcm = config.gcm
    assert (len(gcm.train), len(gcm.validation), len(gcm.test)) == (5, 1, 1)
    assert len({source.path[0] for source in gcm.train + gcm.validation + gcm.test}) == 7
    assert (config.fine_level, config.step2.blocks, config.resources.gpus) == (8, 4, 1)
    assert config.region.lat == (35, 60)
    assert config.run_dir.startswith(f"{s3}/runs/")  # The only place that the roles may write.
