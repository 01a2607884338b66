# SPEEDY at T31, corrected towards one winter of ERA5 vorticity.
#
# The data is not in the repository. speedy.yaml says how to make the GCM.
#
# The reference is ERA5's relative vorticity at 850 hPa, every 6 hours from December 2025 to
# February 2026, by the Copernicus Climate Change Service and ECMWF, under CC BY 4.0. The Zarr store
# behind docs/results.md comes from the GitHub repository mwyau/PyStormTracker-Data. It holds every
# tenth point of the 0.25 degree field, so its smallest scales are aliased.
#
# To fetch the same, ask the Copernicus Climate Data Store for that variable and those times from
# "ERA5 hourly data on pressure levels", keep every tenth latitude and longitude, and save it as
# era5/vo850-djf.zarr. For real work, leave it unthinned and point `source` at the download.
run_dir: runs/era5
variables: [vorticity]
coarse_level: 5
fine_level: 6
region: {lat: [35, 60], lon: [-15, 20]}
gcm:
  train: [$RAYWX_DATA/speedy-t31/2001.nc, $RAYWX_DATA/speedy-t31/2002.nc]
  test: [$RAYWX_DATA/speedy-t31/2003.nc]
reference:
  source: $RAYWX_DATA/era5/vo850-djf.zarr
  train: [[2025-12-01, 2026-02-05]]
  test: [[2026-02-06, 2026-02-28]]
output: {resolution: 2.5}
