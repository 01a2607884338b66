#!/usr/bin/env bash
# Installs NVIDIA's driver on plain Ubuntu. A V100 needs the proprietary kernel module, of which
# branch 580 is the last; AWS's GPU images carry the open one.
set -euo pipefail

sudo DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600 install -y \
    "linux-headers-$(uname -r)" nvidia-headless-580-server nvidia-utils-580-server
sudo modprobe --all nvidia nvidia_uvm
# A node whose GPUs do not answer fails here, before it joins the cluster.
nvidia-smi
