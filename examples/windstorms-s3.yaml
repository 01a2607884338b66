# A European windstorm catalogue from a GCM ensemble and decades of ERA5, all on S3.
#
# THIS CONFIG HAS NEVER BEEN RUN. The tests check only that it is a valid config. Its bucket, paths
# and periods are placeholders, and its settings are untuned. Run `raywx check` first, for the
# memory and storage that it needs; docs/cluster.md says how to start a cluster.
#
# The reference is the global 10 m wind (`u10`, `v10`) from "ERA5 hourly data on single levels" in
# the Copernicus Climate Data Store, by the Copernicus Climate Change Service and ECMWF, under
# CC BY 4.0. Every sixth hour is enough for a 6-hourly GCM.
#
# The GCM is your own, or a CMIP model from ESGF under the licence that its files state. It needs
# global 6-hourly near-surface winds (`uas`, `vas`), and sea-level pressure (`psl`) for the index.
run_dir: s3://$BUCKET/runs/windstorms
variables: [vorticity, divergence]
coarse_level: 5
fine_level: 8  # 78 km
region: western-europe

# Each entry is one member. Train on years with the same climate as the reference's.
gcm:
  train:
    - {path: s3://$BUCKET/gcm/member-1/*.nc, period: [1980, 2009]}
    - {path: s3://$BUCKET/gcm/member-2/*.nc, period: [1980, 2009]}
  test:
    - {path: s3://$BUCKET/gcm/member-3/*.nc, period: [2010, 2019]}

reference:
  source: s3://$BUCKET/era5/wind10m-*.nc
  train: [[1980, 2009]]
  test: [[2010, 2019]]

output:
  winds: true  # adds wind_speed, which defines the events

catalogue:
  gcm:
    - s3://$BUCKET/gcm/long-run-1/*.nc
    - s3://$BUCKET/gcm/long-run-2/*.nc
  realisations: 10
  first_month: 7  # years run from July to June, so that no winter is cut in two
  indices:
    nao:  # winter pressure around the Azores, minus that around Iceland
      variable: psl
      box: {lat: [36, 40], lon: [-28, -20]}
      minus: {lat: [63, 70], lon: [-25, -16]}
      months: [12, 1, 2]
