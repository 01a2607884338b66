# The paper's experiment: SPEEDY at T47, corrected towards ERA5 and downscaled to about 80 km.
# All data is 3-hourly vorticity and divergence near the surface, which you supply.
# docs/cluster.md shows how to put in the bucket's name and run it.
run_dir: s3://YOUR-BUCKET/runs/paper
preset: paper
variables: [vorticity, divergence]
coarse_level: 5
fine_level: 8
region: western-europe

# Each member is ten years long.
gcm:
  train:
    - {path: s3://YOUR-BUCKET/data/speedy/member-1/*.nc, vertical_level: sigma 0.95}
    - {path: s3://YOUR-BUCKET/data/speedy/member-2/*.nc, vertical_level: sigma 0.95}
    - {path: s3://YOUR-BUCKET/data/speedy/member-3/*.nc, vertical_level: sigma 0.95}
    - {path: s3://YOUR-BUCKET/data/speedy/member-4/*.nc, vertical_level: sigma 0.95}
    - {path: s3://YOUR-BUCKET/data/speedy/member-5/*.nc, vertical_level: sigma 0.95}
  validation:
    - {path: s3://YOUR-BUCKET/data/speedy/member-6/*.nc, vertical_level: sigma 0.95}
  test:
    - {path: s3://YOUR-BUCKET/data/speedy/member-7/*.nc, vertical_level: sigma 0.95}

reference:
  # One vertical level, the nearest to sigma 0.95.
  source: s3://YOUR-BUCKET/data/era5/*.nc
  # The paper trains on 30 years and holds out 10. It names no years, nor how it splits the 10.
  train: [1979, 2008]
  validation: [2009, 2010]
  test: [2011, 2018]

# Holds 11 years of each data set. A worker has 32 GB or more.
evaluate: {memory_gb: 12}

# The cluster starts with no workers, so this number is what makes it grow.
shards: 8
resources:
  gpus: 1
  cpus: 4
  # A new worker boots and installs PyTorch before it joins.
  wait_seconds: 1800
