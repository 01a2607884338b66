#!/usr/bin/env bash
# Installs raywx on a node. The argument is PyTorch's build: cpu or cu126.
set -euo pipefail
torch_build=$1
cd "$(dirname "$0")/.."

# cloud-init is still writing apt's sources when SSH first answers. Status 2 is only warnings.
cloud-init status --wait || [ $? -eq 2 ]
# An unattended upgrade would swap the GPU driver's libraries under a running job.
sudo systemctl disable --now apt-daily.timer apt-daily-upgrade.timer
# DPkg::Lock::Timeout does not cover the lock that an update takes.
for _ in 1 2 3 4 5 6; do if sudo apt-get update; then break; fi; sleep 10; done
# The compiler is for raywx's optional CPU kernel.
sudo DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600 install -y \
    gcc libc6-dev python3-venv

# Ray needs one patch release of Python on all nodes, and a pinned uv always picks the same one.
python3 -m venv ~/uv
~/uv/bin/pip install uv==0.13.8
[ -x ~/venv/bin/python ] || ~/uv/bin/uv venv --managed-python --python 3.11 ~/venv
# boto3 is for the autoscaler.
~/uv/bin/uv pip install --python ~/venv/bin/python --torch-backend "$torch_build" \
    --constraints constraints.txt --editable '.[baselines,grib]' boto3

# By default botocore asks for the role's credentials once, and one slow answer would end a job.
retries="AWS_METADATA_SERVICE_NUM_ATTEMPTS=10 AWS_METADATA_SERVICE_TIMEOUT=5"
region=$(cloud-init query region)
account=$(env $retries AWS_DEFAULT_REGION=$region ~/venv/bin/python -c \
    'import boto3; print(boto3.client("sts").get_caller_identity()["Account"])')

# Every job and actor inherits this from `ray start`.
cat >~/raywx.env <<END
export PATH="$HOME/venv/bin:\$PATH"
export AWS_REGION=$region AWS_DEFAULT_REGION=$region
export $retries
export RAYWX_CONFIG=s3://raywx-$account-$region/config.yaml
# Ray's launcher sets both, which would hold each actor to one thread and hide raywx's warnings.
unset OMP_NUM_THREADS PYTHONWARNINGS
# AWS's GPU image points this at its own CUDA libraries, which would be loaded in place of torch's.
unset LD_LIBRARY_PATH
END
# `ray down`, `ray exec` and `ray attach` look for ray on the login shell's path.
grep -qs raywx.env ~/.bashrc || echo 'source ~/raywx.env' >>~/.bashrc
