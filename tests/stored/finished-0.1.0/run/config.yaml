run_dir: s3://raywx-stored/run
variables: [vorticity, divergence]
coarse_level: 2
fine_level: 3
region:
  lat: [30.0, 60.0]
  lon: [-20.0, 30.0]
gcm:
  train:
  - path: ['s3://raywx-stored/train.nc']
    names: {}
    units: {}
    vertical_level: null
    period: null
    member: null
    storage_options: {}
  validation: []
  test:
  - path: ['s3://raywx-stored/test.nc']
    names: {}
    units: {}
    vertical_level: null
    period: null
    member: null
    storage_options: {}
reference:
  source:
    path: ['s3://raywx-stored/reference.nc']
    names: {}
    units: {}
    vertical_level: null
    period: null
    member: null
    storage_options: {}
  train: [['2001', '2001']]
  validation: []
  test: []
preset: default
seed: 0
shards: 1
step1:
  steps: 4
  learning_rate: 0.02
  share_weights: true
  closed_form: true
  halo: 2.0
  batch_steps: null
  validate_every: 2
  patience: 4
  quantiles:
    family: normal
    tail: 0.002
    count: 11
  quantile_weight: 0.03
  spectrum_weight: 1.0
  spectrum_form: normalised
  hidden: 2
  seasonal: true
  harmonics: 1
  trend_days: 180.0
step2:
  steps: 4
  learning_rate: 0.02
  share_weights: true
  closed_form: true
  halo: 2.0
  batch_steps: 2920
  validate_every: 2
  patience: 4
  quantiles:
    family: normal
    tail: 0.002
    count: 11
  quantile_weight: 0.0
  spectrum_weight: 0.0
  spectrum_form: normalised
  channels: 2
  blocks: 1
  loss: mse
  mode: sequential
  noise: true
output:
  resolution: 15.0
  winds: false
  realisations: 1
  calibrate: true
  chunk_steps: null
evaluate:
  points: {}
  baselines: true
  bootstrap: 200
  memory_gb: 4.0
tune:
  step: 1
  samples: 16
  concurrency: null
  grace: 10
  space: {}
resources:
  cpus: 1
  gpus: null
  accelerator: null
  block_mb: null
  wait_seconds: 900.0
  checkpoint_seconds: 60.0
  max_failures: 5
