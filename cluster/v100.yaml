# Spot workers with eight V100s each, and a pool of spot workers without a GPU.
# AWS has retired the smaller V100 instances.
# Deploy infra/stack.yaml first, and run `ray up` from the repository's root: docs/cluster.md.

# The head's role may manage only clusters whose name starts with "raywx-".
cluster_name: raywx-v100
# The sum of the GPU pool and the CPU pool.
max_workers: 34
# A new worker must install everything again, so one is kept through the pauses between stages.
idle_timeout_minutes: 10
# Start all of a job's workers at once: its shards cannot begin until the last one is there.
upscaling_speed: 32
auth_mode: token

provider:
  type: aws
  # The stack's region. Nothing else in this file depends on the account.
  region: us-west-2
  # A stopped node's disk would still be billed.
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    # Keeps tasks and trials away from the driver and the autoscaler.
    resources: {CPU: 0}
    # These tell a job which kinds of worker it can ask for, before any is up.
    labels: {raywx/has-gpu-pool: "true", raywx/has-cpu-pool: "true"}
    node_config:
      InstanceType: m6i.xlarge
      # With $Latest, deploying the stack again could change the image, and `ray up` would then
      # replace the head. A deployment adds a version but does not make it the default.
      LaunchTemplate: {LaunchTemplateName: raywx-ubuntu, Version: $Default}
      IamInstanceProfile: {Name: raywx-head}
      MetadataOptions: {HttpTokens: required}
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 100, VolumeType: gp3, Encrypted: true, DeleteOnTermination: true}
  v100:
    min_workers: 0
    max_workers: 2
    # Ray fills in CPUs, GPUs, memory and the accelerator type from EC2.
    resources: {}
    node_config: &worker
      InstanceType: p3dn.24xlarge
      InstanceMarketOptions: {MarketType: spot}
      LaunchTemplate: {LaunchTemplateName: raywx-ubuntu, Version: $Default}
      IamInstanceProfile: {Name: raywx-worker}
      MetadataOptions: {HttpTokens: required}
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 200, VolumeType: gp3, Encrypted: true, DeleteOnTermination: true}
  # For work that asks for no GPU, such as a catalogue with catalogue.gpus=0.
  cpu:
    min_workers: 0
    max_workers: 32
    resources: {}
    # raywx keeps all other work off the nodes with this label.
    labels: {raywx/cpu-node: "true"}
    worker_setup_commands:
      - bash ~/app/cluster/setup.sh cpu
    node_config:
      <<: *worker
      InstanceType: m6i.4xlarge
      LaunchTemplate: {LaunchTemplateName: raywx-ubuntu, Version: $Default}
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 100, VolumeType: gp3, Encrypted: true, DeleteOnTermination: true}

# Listed one by one because Ray hashes every file under a mount, even excluded ones like .venv.
file_mounts:
  ~/app/benchmarks: benchmarks
  ~/app/cluster: cluster
  ~/app/jobs: jobs
  ~/app/raywx: raywx
  ~/app/constraints.txt: constraints.txt
  ~/app/pyproject.toml: pyproject.toml
  ~/app/README.md: README.md
rsync_exclude: [__pycache__]

# If this were left out, Ray's default would install a nightly build of Ray.
setup_commands: []
head_setup_commands:
  - bash ~/app/cluster/setup.sh cpu
worker_setup_commands:
  # PyTorch's default build, for CUDA 13, has no V100 kernels.
  - bash ~/app/cluster/setup.sh cu126
  - bash ~/app/cluster/v100-driver.sh

# A job submitted without --working-dir runs in the folder in which Ray was started.
# When EC2 grants part of a spot request, the autoscaler asks for the rest after 90 s, not 10 min.
head_start_ray_commands:
  - ~/venv/bin/ray stop
  - >-
    source ~/raywx.env && cd ~/app && ulimit -Sn hard &&
    RAY_AUTOSCALER_RECONCILE_REQUEST_STATUS_TIMEOUT_S=90
    ~/venv/bin/ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ~/venv/bin/ray stop
  - >-
    source ~/raywx.env && cd ~/app && ulimit -Sn hard &&
    ~/venv/bin/ray start --address=$RAY_HEAD_IP:6379
