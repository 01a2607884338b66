import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import raywx
from raywx.inference.manifest import Manifest
from tests import tiny
from tests.tiny import assert_same_fields, opened, weather


@pytest.fixture(scope="module")
def model(finished):
    return raywx.load(finished)


@pytest.fixture(scope="module")
def gcm(data):
    return weather(data)


def test_the_api_reproduces_the_runs_outputs(model, gcm, finished):
    before = gcm.copy(deep=True)
    for stage, found in {"debiased": model.debias(gcm), "full": model.downscale(gcm)}.items():
        stored = opened(finished / f"output/{stage}.zarr")
        assert_same_fields(stored, found)
        assert found.coords.to_dataset().equals(stored.coords.to_dataset())
    assert gcm.identical(before)


def test_outputs_are_cf_on_the_grid_with_the_gcms_times(finished, gcm):
    full = opened(finished / "output/full.zarr")
    assert full.vorticity.dims == ("member", "time", "lat", "lon")
    assert (full.lat.values.tolist(), full.lon.values.tolist()) == (
        [30, 40, 50, 60],
        [-20, -10, 0, 10, 20, 30],
    )
    np.testing.assert_array_equal(full.time, gcm.time)
    assert full.divergence.attrs["units"] == "s-1" and "raywx" in full.attrs["history"]


@pytest.mark.parametrize("steps", [23, 200])
def test_the_output_is_the_same_however_time_is_chunked(model, gcm, monkeypatch, steps):
    gappy = gcm.isel(time=np.delete(np.arange(520), [150, 151, 400, 402]))
    whole = [model.debias(gappy), model.downscale(gappy, seed=5)]
    assert model._predictor._networks and model._predictor.downscaler.networks
    monkeypatch.setattr(Manifest, "chunk_steps", steps)
    assert_same_fields(whole[0], model.debias(gappy))
    assert_same_fields(whole[1], model.downscale(gappy, seed=5))


def test_seeds_and_members_differ_in_the_fine_scales_alone(model, gcm):
    short = gcm.isel(time=slice(300))
    first, second = model.downscale(xr.concat([short, short], "member"), seed=1).vorticity.values
    other = model.downscale(short, seed=2).vorticity.values[0]
    for field in (second, other):
        assert 0.2 < np.corrcoef(first.ravel(), field.ravel())[0, 1] < 0.9


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_apply_writes_what_the_api_gives_in_the_gcms_calendar(
    model, gcm, tmp_path, suffix, calendar
):
    time = (
        "time",
        np.arange(120) * 6 + 24 * 360 * 12_000,
        {"units": "hours since 0001-01-01", "calendar": calendar},
    )
    gcm.isel(time=slice(120)).assign_coords(time=time).drop_encoding().to_netcdf(tmp_path / "in.nc")
    model.apply(tmp_path / "in.nc", tmp_path / f"out.{suffix}", seed=3)
    with (
        xr.open_dataset(tmp_path / "in.nc") as source,
        xr.open_dataset(tmp_path / f"out.{suffix}") as written,
    ):
        assert_same_fields(model.downscale(source, seed=3), written)
        assert list(written.time.values) == list(source.time.values) and written.seed.item() == 3


def test_apply_reads_and_writes_s3(model, gcm, s3):
    gcm.isel(time=slice(50)).drop_encoding().to_zarr(f"{s3}/in.zarr", consolidated=False)
    model.apply(f"{s3}/in.zarr", f"{s3}/out.zarr", stage="debiased")
    assert_same_fields(model.debias(gcm.isel(time=slice(50))), opened(f"{s3}/out.zarr"))


@pytest.mark.parametrize("count", [1, 2, 9])
def test_a_run_of_any_length_works(model, gcm, count):
    found = model.downscale(gcm.isel(time=slice(count)))
    assert found.sizes["time"] == count and 1e-6 < float(found.vorticity.std()) < 1e-4


@pytest.mark.filterwarnings("ignore:.*has no units")
def test_events_beyond_the_training_range_stay_finite_and_ordered_and_are_reported(model, gcm):
    lat, lon = np.radians(gcm.lat), np.radians(gcm.lon)
    closeness = np.sin(lat) * np.sin(np.radians(50)) + np.cos(lat) * np.cos(
        np.radians(50)
    ) * np.cos(lon)
    pulse = xr.DataArray(np.exp(-(((np.arange(1460) - 700) / 4) ** 2)), dims="time")
    event = float(gcm.vorticity.max()) * np.exp(4 * (closeness - 1)) * pulse
    peaks = {"debias": [], "downscale": []}
    for size in (3, 10, 1000):
        for method, found in peaks.items():
            with pytest.warns(
                raywx.RaywxWarning, match=r"beyond the training range.*vorticity on 2001-06-25"
            ):
                output = getattr(model, method)(gcm.assign(vorticity=gcm.vorticity + size * event))
            assert np.isfinite(output.to_dataarray()).all()
            assert output.attrs["raywx_largest_anomaly_ratio"] > 0.7 * size
            found.append(float(output.vorticity.sel(lat=50, lon=0).max()))
    for three, ten, thousand in peaks.values():
        assert 2 * three < ten < thousand / 50


@pytest.mark.filterwarnings("ignore:.*has no units")
def test_a_change_of_climate_survives(model, gcm):
    shift = 0.5 * float(gcm.vorticity.std()) * np.sin(np.radians(gcm.lat))
    for method in (model.debias, model.downscale):
        change = (
            method(gcm.assign(vorticity=gcm.vorticity + shift)).vorticity - method(gcm).vorticity
        )
        expected = 0.5 * float(gcm.vorticity.std()) * np.sin(np.radians(change.lat))
        # At every point: the fine scales must not make patterns of their own out of it.
        np.testing.assert_allclose(change.mean("time") / expected, 1, atol=0.01)


def test_raywx_beats_the_raw_gcm_on_test_data(finished):
    scores = json.loads((finished / "scores.json").read_text())
    for stage in ("debiased", "full"):
        for score in ("bulk", "tails", "spectrum"):
            assert (
                scores[stage]["raywx"][score]["value"] < 0.7 * scores[stage]["gcm"][score]["value"]
            )


def test_the_added_scales_have_the_references_size(finished, data):
    reference, frame = weather(data, "reference").sel(time="2002"), raywx.WaveletFrame(5)
    added = opened(finished / "output/full.zarr") - opened(finished / "output/debiased.zarr")
    for name in ("vorticity", "divergence"):
        levels = frame.analyze(reference[name][::4], reference.lat, reference.lon)
        truth = frame.synthesize(
            [level * (j > 3) for j, level in enumerate(levels, 1)], added.lat, added.lon
        )
        assert float(added[name].std()) == pytest.approx(truth.std(), rel=0.1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda m, g: m.debias(g.isel(time=slice(0, 40, 2))),
            "time step of 12 hours, but the model was trained on 6",
        ),
        (lambda m, g: m.downscale(m.debias(g.isel(time=slice(9)))), "raywx's"),
        (lambda m, g: m.apply(g, "out.nc"), "this is no path"),
        (lambda m, g: m.debias(g.expand_dims(pressure_level=[850.0, 500])), r"with `\.sel`"),
        (lambda m, g: m.debias(g.vorticity), "expected an xarray Dataset"),
        (lambda m, g: m.downscale(g, seed=-1), "seed"),
        (lambda m, g: m.debias(g.drop_vars("divergence")), "divergence"),
    ],
)
def test_misuse_is_refused(model, gcm, call, cause):
    with pytest.raises(raywx.RaywxError, match=cause):
        call(model, gcm)


def test_an_unusable_device_is_refused(finished):
    with pytest.raises(raywx.RaywxError, match="the device 'cuda:99' cannot be used"):
        raywx.load(finished, device="cuda:99")


def test_the_api_loads_no_ray_and_the_run_holds_no_pickle(finished, data):
    program = (
        "import sys, raywx, xarray as xr\n"
        f"ds = xr.open_zarr({str(data / 'gcm-2.zarr')!r}, chunks=None, consolidated=False)\n"
        f"raywx.load({str(finished)!r}).downscale(ds.isel(time=slice(9)))\n"
        "sys.exit('ray' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=tiny.ROOT).returncode == 0
    files = [path for path in finished.rglob("*") if path.is_file() and ".zarr" not in str(path)]
    assert {path.suffix for path in files} == {"", ".json", ".yaml", ".html", ".safetensors"}
