# The complete defaults of raywx 0.1.0 under each preset, as that version dumped them. Frozen.
default:
  run_dir: /run
  variables: [vorticity, divergence]
  coarse_level: 5
  fine_level: 8
  region: null
  gcm:
    train:
    - path: [/gcm.nc]
      names: {}
      units: {}
      vertical_level: null
      period: null
      member: null
      storage_options: {}
    validation: []
    test: []
  reference:
    source:
      path: [/reference.nc]
      names: {}
      units: {}
      vertical_level: null
      period: null
      member: null
      storage_options: {}
    train:
    - ['2001', '2001']
    validation: []
    test: []
  preset: default
  seed: 0
  shards: null
  step1:
    steps: 60
    learning_rate: 0.003
    share_weights: true
    closed_form: true
    halo: 2.0
    batch_steps: null
    validate_every: 5
    patience: 4
    quantiles: {family: normal, tail: 0.002, count: 11}
    quantile_weight: 0.03
    spectrum_weight: 1.0
    spectrum_form: normalised
    hidden: 32
    seasonal: true
    harmonics: 1
    trend_days: 180.0
  step2:
    steps: 60
    learning_rate: 0.003
    share_weights: true
    closed_form: true
    halo: 2.0
    batch_steps: 2920
    validate_every: 5
    patience: 4
    quantiles: {family: normal, tail: 0.002, count: 11}
    quantile_weight: 0.0
    spectrum_weight: 0.0
    spectrum_form: normalised
    channels: 32
    blocks: 2
    loss: mse
    mode: sequential
    noise: true
  output: {resolution: null, winds: false, realisations: 1, calibrate: true, chunk_steps: null}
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
  resources: {cpus: 1, gpus: null, accelerator: null, block_mb: null, wait_seconds: 900.0, checkpoint_seconds: 60.0,
    max_failures: 5}
paper:
  run_dir: /run
  variables: [vorticity, divergence]
  coarse_level: 5
  fine_level: 8
  region: null
  gcm:
    train:
    - path: [/gcm.nc]
      names: {}
      units: {}
      vertical_level: null
      period: null
      member: null
      storage_options: {}
    validation: []
    test: []
  reference:
    source:
      path: [/reference.nc]
      names: {}
      units: {}
      vertical_level: null
      period: null
      member: null
      storage_options: {}
    train:
    - ['2001', '2001']
    validation: []
    test: []
  preset: paper
  seed: 0
  shards: null
  step1:
    steps: 60
    learning_rate: 0.003
    share_weights: false
    closed_form: false
    halo: 6.0
    batch_steps: null
    validate_every: 5
    patience: 4
    quantiles: [0.0, 0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999, 1.0]
    quantile_weight: 1.0
    spectrum_weight: 1.0
    spectrum_form: real_imaginary
    hidden: 60
    seasonal: false
    harmonics: 1
    trend_days: 180.0
  step2:
    steps: 60
    learning_rate: 0.003
    share_weights: false
    closed_form: false
    halo: 6.0
    batch_steps: 2920
    validate_every: 5
    patience: 4
    quantiles: [0.0, 0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999, 1.0]
    quantile_weight: 0.1
    spectrum_weight: 0.1
    spectrum_form: real_imaginary
    channels: 64
    blocks: 4
    loss: mse
    mode: sequential
    noise: false
  output: {resolution: null, winds: false, realisations: 1, calibrate: false, chunk_steps: null}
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
  resources: {cpus: 1, gpus: null, accelerator: null, block_mb: null, wait_seconds: 900.0, checkpoint_seconds: 60.0,
    max_failures: 5}
