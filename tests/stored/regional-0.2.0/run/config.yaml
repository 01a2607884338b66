run_dir: s3://raywx-stored/run
variables: [tas, pr]
coarse_level: 6
fine_level: 7
region: null
auto_bounds: true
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
  aggregate: true
preset: default
defaults: 0.2.0
seed: 0
shards: 1
step1:
  steps: 4
  epochs: 60
  learning_rate: 0.02
  schedule: decay
  share_weights: true
  closed_form: true
  halo: 2.0
  batch_steps: 1024
  validate_every: 2
  patience: 8
  quantiles:
    family: normal
    tail: 0.002
    count: 11
  quantile_weight: 0.03
  spectrum_weight: 1.0
  storm_weight: 20.0
  spectrum_form: normalised
  hidden: 2
  seasonal: true
  harmonics: 1
  trend_days: 180.0
  validate_storms: true
step2:
  steps: 4
  epochs: 30
  learning_rate: 0.02
  schedule: decay
  share_weights: true
  closed_form: true
  halo: 2.0
  batch_steps: 640
  validate_every: 2
  patience: 8
  quantiles:
    family: normal
    tail: 0.002
    count: 11
  quantile_weight: 0.0
  spectrum_weight: 0.0
  storm_weight: 40.0
  spectrum_form: normalised
  channels: 2
  blocks: 1
  loss: mse
  mode: generative
  read_wind: true
  noise: true
output:
  resolution: null
  grid: reference
  winds: false
  realisations: 1
  calibrate: true
  chunk_steps: null
evaluate:
  points: {}
  baselines: true
  bootstrap: 200
  memory_gb: 4.0
catalogue:
  gcm: []
  out: null
  realisations: 1
  variable: wind_speed
  extreme: high
  quantile: 0.98
  window_hours: 72.0
  min_severity: 0.0
  first_month: 1
  last_month: null
  max_missing: 0.0
  indices: {}
  index_table: null
  keep_fields: false
  workers: null
  gpus: null
  stretch_years: null
tune:
  step: 1
  metric: validation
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
