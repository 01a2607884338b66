# Spot workers with one L4 or A10G each.
# Deploy infra/stack.yaml first, and run `ray up` from the repository's root: docs/cluster.md.

# The head's role may manage only clusters whose name starts with "raywx-".
cluster_name: raywx-gpu
max_workers: 16
# A new worker must install everything again, so one is kept through the pauses between stages.
idle_timeout_minutes: 10
# Start all of a job's workers at once: its shards cannot begin until the last one is there.
upscaling_speed: 16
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
    node_config:
      InstanceType: m6i.xlarge
      LaunchTemplate: {LaunchTemplateName: raywx-ubuntu, Version: $Latest}
      IamInstanceProfile: {Name: raywx-head}
      MetadataOptions: {HttpTokens: required}
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 100, VolumeType: gp3, Encrypted: true, DeleteOnTermination: true}
  l4:
    min_workers: 0
    max_workers: 16
    # Ray fills in CPUs, GPUs, memory and the accelerator type from EC2.
    resources: {}
    node_config: &worker
      InstanceType: g6.2xlarge
      InstanceMarketOptions: {MarketType: spot}
      LaunchTemplate: {LaunchTemplateName: raywx-nvidia, Version: $Latest}
      IamInstanceProfile: {Name: raywx-worker}
      MetadataOptions: {HttpTokens: required}
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 200, VolumeType: gp3, Encrypted: true, DeleteOnTermination: true}
  # A second spot pool, for when the first is empty.
  a10g:
    min_workers: 0
    max_workers: 16
    resources: {}
    node_config:
      <<: *worker
      InstanceType: g5.2xlarge

# Listed one by one because Ray hashes every file under a mount, even excluded ones like .venv.
file_mounts:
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
  - bash ~/app/cluster/setup.sh cu126

# A job submitted without --working-dir runs in the folder in which Ray was started.
head_start_ray_commands:
  - ~/venv/bin/ray stop
  - >-
    source ~/raywx.env && cd ~/app && ulimit -Sn hard &&
    ~/venv/bin/ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ~/venv/bin/ray stop
  - >-
    source ~/raywx.env && cd ~/app && ulimit -Sn hard &&
    ~/venv/bin/ray start --address=$RAY_HEAD_IP:6379
