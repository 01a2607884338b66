run_dir: run
variables: [tas, pr]
coarse_level: 6
fine_level: 7
gcm:
  train: [s3://raywx-stored/train.nc]
  test: [s3://raywx-stored/test.nc]
reference:
  source: s3://raywx-stored/reference.nc
  train: [2001]
step1: {steps: 4, validate_every: 2, hidden: 2, learning_rate: 0.02}
step2: {steps: 4, validate_every: 2, channels: 2, blocks: 1, learning_rate: 0.02}
output: {grid: reference}
shards: 1
