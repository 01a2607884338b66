run_dir: run
coarse_level: 2
fine_level: 3
region: {lat: [30, 60], lon: [-20, 30]}
gcm:
  train: [s3://raywx-stored/train.nc]
  test: [s3://raywx-stored/test.nc]
reference:
  source: s3://raywx-stored/reference.nc
  train: [2001]
step1: {steps: 4, validate_every: 2, hidden: 2, learning_rate: 0.02}
step2: {steps: 4, validate_every: 2, channels: 2, blocks: 1, learning_rate: 0.02}
output: {resolution: 15, winds: true}
catalogue: {gcm: [s3://raywx-stored/train.nc], realisations: 12}
shards: 1
