"""Reading boxes, masks and curvilinear grids, and bringing them to one domain."""

from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import xarray as xr

from raywx.catalogue.indices import annual_mean
from raywx.config.catalogue import ClimateIndex
from raywx.config.sources import Source
from raywx.data.bounds import Bound, in_order
from raywx.data.boxes import cell_values
from raywx.data.coverage import Overlap, for_run, require_reach, usual_maps
from raywx.data.known_bounds import bounds_of, ordered_groups
from raywx.data.plausibility import Baseline, ValueScreen
from raywx.data.reader import open_source
from raywx.errors import InputError
from raywx.sphere import harmonics
from raywx.sphere.regions import Layout, Region
from raywx.sphere.rings import Synthesis
from raywx.store.streaming import coefficients
from raywx.testing.boxes import box_weather

LAT, LON = np.arange(40.0, 52), np.arange(-6.0, 8)
WINDS = ["vorticity", "divergence"]


def weather(lat=LAT, lon=LON):
    return box_weather(lat, lon, 1, 0).isel(time=slice(24))


def opened(data, variables=("tasmin",)):
    source = data if isinstance(data, xr.Dataset) else Source(path=str(data))
    return open_source(source, variables, level=1)[0]


def levels(gcm, reference, coarse=6, fine=7):
    """The coefficients of both, and their layout."""
    overlap = Overlap.from_readers(gcm, reference)
    domain = overlap.domain(Region(), coarse, fine)
    layout = Layout(coarse, fine, overlap.box(Region()), domain)
    reference = replace(reference, usual=usual_maps(overlap.reference, domain))
    readers = [for_run(reader, domain, {}) for reader in (gcm, reference)]
    return *(np.concatenate(list(coefficients(r, layout)), -1) for r in readers), layout


def two_dimensional(data):
    lat, lon = xr.broadcast(data.lat, data.lon)
    plain = data.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    return plain.assign_coords(lat=(("y", "x"), lat.values), lon=(("x", "y"), lon.values.T))


FORMS = {
    "north first": lambda d: d.isel(lat=slice(None, None, -1)),
    "0 to 360": lambda d: d.assign_coords(lon=d.lon % 360).sortby("lon"),
    "longitude first": lambda d: d.transpose("lon", "time", "lat"),
    "two-dimensional": two_dimensional,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_same_weather_gives_the_same_coefficients_in_any_form(form):
    ours, theirs, _ = levels(opened(form(weather())), opened(weather()))
    assert np.abs(ours - theirs).max() < 0.05


@pytest.mark.parametrize("lon", [[359, 1], [359, 0, 1], [179, -179], [179, -180, -179]])
def test_a_narrow_box_across_a_seam_keeps_its_columns(lon):
    reader = opened(weather(lon=np.array(lon, float)))
    sites = Overlap.from_readers(reader, reader).reference_sites(Region())
    np.testing.assert_array_equal(sites.cells.lon % 360, np.mod(lon, 360))


def test_a_masked_globe_reaches_as_far_to_both_sides_of_its_seam():
    data = weather(np.arange(-85.0, 90, 10), np.arange(0.0, 360, 10))
    overlap = Overlap.from_readers(opened(data.where(data.lon == 0)), opened(data))
    found = overlap.has_data("tasmin", np.full(4, 45.0), np.array([-11.0, -9, 9, 11]))
    assert found.tolist() == [False, True, True, False]


def test_a_shifted_or_masked_member_must_reach_every_output_point():
    data = weather()
    sites = Overlap.from_readers(opened(data), opened(data)).reference_sites(Region())
    for near in (weather(lon=LON + 1), data.where(data.lon < 7)):
        require_reach(opened(near), sites)
    for far in (weather(lon=LON + 1.5), data.where(data.lon < 6)):
        with pytest.raises(InputError, match="no value within one cell of 12 of the output's 168"):
            require_reach(opened(far), sites)


def test_a_cell_outside_a_files_box_is_a_hole():
    found = cell_values(opened(weather()), np.full(2, 45.0), np.array([7.4, 8]))["tasmin"]
    assert np.isnan(found).mean(1).tolist() == [0, 1]


def test_a_climate_index_between_the_cells_is_told_to_widen_its_box():
    reader = opened(weather())
    index = ClimateIndex(variable="tasmin", box={"lat": [44, 46], "lon": [0.2, 0.8]})
    with pytest.raises(InputError, match="give the climate index a wider `box`"):
        annual_mean(index, reader, reader.times)


def test_a_larger_gcm_is_seen_through_the_references_mask():
    """What it holds over the sea must not reach its coefficients, or that would be its bias."""
    gcm, land = weather(), xr.DataArray(LON < 0, dims="lon")
    cold = gcm.assign(tasmin=gcm.tasmin.where(gcm.lon < 5, 200))
    found = [levels(opened(one), opened(gcm.where(land)))[0] for one in (gcm, cold)]
    np.testing.assert_allclose(*found, atol=1e-3)


def test_a_hole_is_filled_with_its_own_climate():
    whole = weather()
    holed = whole.copy(deep=True)
    holed["tasmin"][5:8, 3, 3] = np.nan  # a cell that is 3 K colder than its neighbors
    ours, theirs, layout = levels(opened(whole), opened(holed), 7, 8)
    error = Synthesis(layout, LAT[3:4], LON[3:4])(theirs - ours)
    assert 0 < np.abs(error).max() < 0.5


def test_a_rotated_pole_gives_the_corner_of_the_european_cordex_grid():
    data = weather().drop_vars(["lat", "lon"]).rename(lat="rlat", lon="rlon")
    pole = {"grid_mapping_name": "", "grid_north_pole_latitude": 39.25}
    data = data.assign(pole=((), 0, pole | {"grid_north_pole_longitude": -162.0}))
    data = data.assign_coords(
        rlat=-23.375 + 0.11 * np.arange(12), rlon=-28.375 + 0.11 * np.arange(14)
    )
    cells = opened(data).streams["tasmin"].pieces[0].cells
    assert (cells.lat[0, 0], cells.lon[0, 0]) == pytest.approx((21.9878, -10.0639), abs=1e-3)


def test_a_lost_zarr_chunk_is_no_mask(tmp_path):
    path, data = tmp_path / "a.zarr", weather()[["tasmin"]].where(weather().lon < 5)
    data.to_zarr(path, consolidated=False, encoding={"tasmin": {"chunks": (8, 6, 7)}})
    assert opened(path).regional
    (path / "tasmin/c/1/0/1").unlink()
    with pytest.raises(InputError, match="a chunk of tasmin is missing at 2001-01-09"):
        opened(path)


def test_a_store_that_leaves_out_the_seas_chunks_is_told_to_write_them(tmp_path):
    path, data = tmp_path / "a.zarr", weather()[["tasmin"]].where(weather().lon < 1)
    options = {"consolidated": False, "mode": "w", "encoding": {"tasmin": {"chunks": (8, 12, 7)}}}
    data.to_zarr(path, write_empty_chunks=False, **options)
    with pytest.raises(InputError, match="write_empty_chunks=True"):
        opened(path)
    data.to_zarr(path, write_empty_chunks=True, **options)
    assert opened(path).regional


def test_an_unwritten_netcdf_chunk_and_an_empty_field_are_no_mask(tmp_path):
    path, data = tmp_path / "a.nc", weather()
    data[["pr"]].where(data.time != data.time[9]).to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        tasmin = file.createVariable("tasmin", "f4", data.pr.dims, chunksizes=(8, 6, 14))
        tasmin.units = "K"
        tasmin[:, :6], tasmin[:8], tasmin[16:] = (
            data.tasmin[:, :6],
            data.tasmin[:8],
            data.tasmin[16:],
        )
    with pytest.raises(InputError, match=r"chunk of tasmin at \(8, 6, 0\) was never written"):
        list(opened(path).fields())
    with pytest.raises(InputError, match="pr at 2001-01-10T00:00 is all NaN"):
        list(opened(path, ["pr"]).fields())


@pytest.mark.parametrize("lat", [LAT, LAT[:2]])
def test_an_undeclared_fill_value_in_a_box_is_refused(lat):
    data = weather(lat)
    reader = opened(data.assign(tasmin=data.tasmin.where(data.lon < 5, -9999)))
    reader = for_run(reader, Overlap.from_readers(reader, reader).domain(Region(), 6, 7), {})
    screen = ValueScreen(reader, 6)
    assert sum(screen.read(reader)) == 24
    with pytest.raises(InputError, match="like an undeclared fill value"):
        screen.finish()


def test_a_dry_spell_in_a_box_is_not_refused_for_its_units():
    def screened(factor, baseline=None):
        data = box_weather(LAT, LON, 1, 0).isel(time=slice(70))
        reader = opened(data.assign(pr=data.pr.copy(data=data.pr.values * factor)), ["pr"])
        reader = for_run(reader, Overlap.from_readers(reader, reader).domain(Region(), 6, 7), {})
        screen = ValueScreen(reader, 6, baseline)
        list(screen.read(reader))
        return screen

    usual = Baseline("the training GCM", screened(1).summary.scales, False)
    assert screened(0.1, usual).finish() == []
    assert "100 times smaller" in screened(0.01, usual).finish()[0]
    with pytest.raises(InputError, match="100 times larger"):
        screened(100, usual).finish()
    assert "does not vary in time" in screened(0, usual).finish()[0]
    with pytest.raises(InputError, match="does not vary in time"):
        screened(0).finish()


def winds_and_their_derivatives():
    lat, lon = np.arange(-88.75, 90, 2.5), np.arange(0, 360, 2.5)
    rng, degree = np.random.default_rng(0), harmonics.degrees(16)
    both = rng.normal(size=(2, 4, len(degree), 2)).view(complex)[..., 0] * 1e-6 * degree
    both[..., :16] = both[..., :16].real
    fields = *harmonics.synthesize(both, lat, lon), *harmonics.synthesize_winds(*both, lat, lon)
    units = {"vo": "s-1", "d": "s-1", "u": "m s-1", "v": "m s-1"}
    return xr.Dataset(
        {
            name: (("time", "lat", "lon"), values, {"units": units[name]})
            for name, values in zip(units, fields, strict=True)
        },
        {"time": weather().time[:4], "lat": lat, "lon": lon},
    )


@pytest.mark.parametrize(("of_gcm", "of_box"), [("vo d", "u v vo d"), ("u v", "vo d")])
def test_a_global_gcm_takes_the_form_of_the_box(of_gcm, of_box):
    data = winds_and_their_derivatives()
    box = data.sel(lat=slice(25, 65), lon=slice(20, 80))
    readers = opened(data[of_gcm.split()], WINDS), opened(box[of_box.split()], WINDS)
    ours, theirs, layout = levels(*readers, 5, 6)
    inner = box.isel(lat=slice(3, -3), lon=slice(3, -3))
    synthesis = Synthesis(layout, inner.lat.values, inner.lon.values, (0, 1))
    for found in map(synthesis, (ours, theirs)):
        for i, name in [(0, "vo"), (2, "u")] if "u" in of_box else [(0, "vo")]:
            wanted = inner[name].values.reshape(4, -1).T
            assert np.std(found[:, i] - wanted) < 0.05 * wanted.std()


def test_a_box_of_vorticity_gives_most_of_the_wind_in_its_middle():
    data = winds_and_their_derivatives()[["vo", "d", "u"]]
    box = data.sel(lat=slice(20, 75), lon=slice(10, 75))
    found, _, layout = levels(*[opened(box[["vo", "d"]], WINDS)] * 2, 5, 6)
    wanted = box.u.sel(lat=slice(35, 60), lon=slice(25, 60))
    u = Synthesis(layout, wanted.lat.values, wanted.lon.values, (0, 1))(found)[:, 2]
    assert np.corrcoef(u.T.ravel(), wanted.values.ravel())[0, 1] > 0.9


def test_boxes_of_winds_and_of_vorticity_do_not_mix():
    box = winds_and_their_derivatives().sel(lat=slice(25, 65), lon=slice(20, 80))
    with pytest.raises(InputError, match="holds the winds u and v, but the run's other"):
        levels(opened(box[["u", "v"]], WINDS), opened(box[["vo", "d"]], WINDS), 5, 6)


@pytest.mark.parametrize(
    ("name", "attributes", "bound"),
    [
        ("rr", {"units": "mm/day"}, Bound(0, None, rain=True)),
        ("x", {"units": "m/s", "standard_name": "wind_speed"}, Bound(0)),
        ("hurs", {"units": "%"}, Bound(0, 100)),
        ("hurs", {"units": "1"}, Bound(0, 1)),
        ("rsds", {"units": "W m-2"}, Bound(0)),
        ("precipitable_water", {"units": "kg m-2"}, Bound(0)),
        ("pr", {"units": "mm/day", "long_name": "Precipitation anomaly"}, None),
        ("tas", {"units": "K"}, None),
        ("total_precipitation", {"units": "mm"}, Bound(0, None, rain=True)),
        ("10m_wind_gust", {"units": "m/s"}, Bound(0)),
        ("strain_rate", {"units": "s-1"}, None),
        ("precipitation_minus_evaporation", {"units": "mm/day"}, None),
        ("standardized_precipitation_index", {"units": "1"}, None),
        ("zonal_wind_speed", {"units": "m/s"}, None),
    ],
)
def test_bounds_follow_from_what_a_variable_measures(name, attributes, bound):
    data = weather().tasmin.assign_attrs(attributes).to_dataset(name=name)
    assert bounds_of(opened(data, [name]), {}, True).get(name) == bound


def test_daily_extremes_are_ordered_around_their_mean():
    units = dict.fromkeys(("tasmax", "pr", "tas", "tasmin"), "K")
    assert ordered_groups(units) == [["tasmin", "tas", "tasmax"]]


def test_ordering_keeps_each_variables_bounds():
    values = np.array([[[275.0, 290, 281], [270, 285, 280]]])
    found = in_order(values, [Bound(low=275), Bound(high=285)])
    assert found[0].tolist() == [[275, 285, 280], [275, 285, 281]]
