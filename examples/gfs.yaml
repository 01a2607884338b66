# SPEEDY at T31, corrected towards NOAA analyses: large biases, two short seasons, 8 missing times.
#
# The data is not in the repository. speedy.yaml says how to make the GCM.
#
# The reference is the 10 m wind of NOAA/NCEP's GFS at forecast hour 0, global, at 1 degree and
# every 6 hours. As a work of the US government, it is in the public domain. The copy behind
# docs/results.md is rounded to 0.1 m/s, and comes from the archives in the GitHub repositories
# n1n9-jp/wind-js, Hotragn/H.O.T-EARTH and Taylor2498/Weather.
#
# To fetch the same analyses, take UGRD and VGRD at 10 m from NOAA's files gfs.tHHz.pgrb2.1p00.f000
# for the dates below. Save them under gfs/ as `u10` and `v10` in NetCDF, or point `source` at the
# GRIB files, which raywx reads with its `grib` extra.
run_dir: runs/gfs
variables: [vorticity, divergence]
coarse_level: 5
fine_level: 7
region: {lat: [35, 60], lon: [-15, 20]}
gcm:
  train: [$RAYWX_DATA/speedy-t31/2001.nc, $RAYWX_DATA/speedy-t31/2002.nc]
  test: [$RAYWX_DATA/speedy-t31/2003.nc]
reference:
  source: $RAYWX_DATA/gfs/*.nc
  train: [[2026-03-24, 2026-04-25], [2026-07-06, 2026-08-11]]
  test: [[2026-04-26, 2026-05-06], [2026-08-12, 2026-08-22]]
output: {resolution: 1.25}
