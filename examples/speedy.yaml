# SPEEDY at T31, corrected towards SPEEDY at T63. Both records cover whole years.
#
# The data is not in the repository. Both are free runs of the SPEEDY physics in the `jcm` package,
# version 3.0.0, with 8 vertical levels and climatological boundary conditions. They are model
# output, not observations. Runs that you make are your own data; jcm has its own licence.
#
# To make such data, install jcm, drop 90 days of spin-up, and save sigma 0.95 every 6 hours as
# one NetCDF file a year, dated from 2001 on:
#   speedy-t31/  3 years at T31: the winds `u` and `v` on a Gaussian grid of 48 x 96
#   speedy-t63/  2 years at T63: vorticity `vo` and divergence `d` on a Gaussian grid of 64 x 128
# The weather is chaotic, so a new run gives the scores of docs/results.md only to sampling error.
run_dir: runs/speedy
variables: [vorticity, divergence]
coarse_level: 5
fine_level: 6
region: {lat: [35, 60], lon: [-15, 20]}
gcm:
  train: [$RAYWX_DATA/speedy-t31/2001.nc, $RAYWX_DATA/speedy-t31/2002.nc]
  test: [$RAYWX_DATA/speedy-t31/2003.nc]
reference:
  source: $RAYWX_DATA/speedy-t63/*.nc
  train: [[2001-01-01, 2001-12-31]]
  test: [[2002-01-01, 2002-12-31]]
output: {resolution: 2.5}
