"""New GCM runs: how they are read, and how `apply` resumes."""

import numpy as np
import pytest
import xarray as xr

import raywx
from raywx.inference.manifest import Manifest
from raywx.pipeline.plan import Plan
from raywx.store.outputs import ZarrOutput
from tests import tiny
from tests.tiny import assert_same_fields, opened, weather


def at(ds, *levels):
    """The data at the first pressure level, and doubled at each further one."""
    stacked = xr.concat([ds * 2**i for i in range(len(levels))], "plev", combine_attrs="override")
    for variable in stacked.data_vars.values():
        variable.attrs["units"] = "s-1"
    return stacked.assign_coords(plev=("plev", list(levels), {"units": "hPa"})).drop_encoding()


def odd(ds):
    """As an awkward GCM writes it: with its own name, a wrong unit and two levels."""
    result = at(ds, 850.0, 500.0).rename(vorticity="zeta_k")
    result["zeta_k"] = (result.zeta_k * 1e5).assign_attrs(units="1/s")
    return result


@pytest.fixture(scope="module")
def gcm(data):
    return weather(data).isel(time=slice(200)).drop_encoding()


@pytest.fixture(scope="module")
def awkward(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("awkward")
    odd(weather(data, "gcm-1")).to_netcdf(folder / "gcm.nc")
    source = (
        f"gcm.train=[{folder}/gcm.nc]",
        "gcm.train.names={vorticity: zeta_k}",
        "gcm.train.units={vorticity: 1e-5 s-1}",
        "gcm.train.vertical_level=850",
    )
    quick = "fine_level=3", "step1.steps=0", "gcm.test=[]"
    return raywx.load(tiny.run_here(data, folder / "run", "step1", *source, *quick))


def test_a_new_run_is_read_as_the_training_run_was_as_far_as_it_is_alike(awkward, gcm, tmp_path):
    expected = awkward.debias(gcm)
    assert 5e-6 < float(expected.vorticity.std()) < 1e-4
    assert_same_fields(expected, awkward.debias(odd(gcm)))
    odd(gcm).to_netcdf(tmp_path / "in.nc")
    awkward.apply([tmp_path / "in.nc"], tmp_path / "out.zarr", stage="debiased")
    assert_same_fields(expected, opened(tmp_path / "out.zarr"))


def test_another_vertical_level_is_refused(awkward, gcm, data, tmp_path):
    with pytest.raises(raywx.RaywxError, match="level 500 hPa, but the training GCM at 850 hPa"):
        awkward.debias(at(gcm, 500.0))
    near_ground = gcm.assign_coords(height=((), 10.0, {"units": "m", "standard_name": "height"}))
    with pytest.warns(raywx.RaywxWarning, match="level 10 m, but the training GCM at 850 hPa"):
        awkward.debias(near_ground)
    for level in (850.0, 500.0):
        at(gcm, level).to_netcdf(tmp_path / f"{level:g}.nc")
    with pytest.raises(raywx.RaywxError, match=r"500\.nc: .* level 500 hPa, but .*850\.nc at"):
        Plan.from_config(
            tiny.config(data, "run", f"gcm.train=[{tmp_path}/850.nc, {tmp_path}/500.nc]")
        )


def test_a_member_applied_alone_keeps_its_number_and_its_noise(finished, gcm, tmp_path):
    model, both = raywx.load(finished), xr.concat([gcm, gcm], "member")
    both.assign_coords(member=["r1i1p1f1", "r2i1p1f1"]).to_netcdf(tmp_path / "in.nc")
    model.apply({"path": tmp_path / "in.nc", "member": 1}, tmp_path / "out.zarr")
    alone = opened(tmp_path / "out.zarr")
    assert alone.gcm_member.values.tolist() == [1]
    assert_same_fields(model.downscale(both).isel(member=[1]), alone)
    assert alone.raywx_inputs == f"{tmp_path}/in.nc (member 1, r2i1p1f1)"
    assert alone.raywx_model == opened(finished / "output/full.zarr").raywx_model


def test_a_mapping_in_text_keeps_zero_padded_years(finished, gcm, tmp_path):
    hours = np.arange(-100, 100) * 6 + 24 * 365 * 9
    time = "time", hours, {"units": "hours since 0001-01-01", "calendar": "noleap"}
    gcm.assign_coords(time=time).to_netcdf(tmp_path / "in.nc")
    model = raywx.load(finished)
    model.apply(f"{{path: {tmp_path}/in.nc, period: [0010, 0100]}}", tmp_path / "out.zarr")
    assert xr.open_zarr(tmp_path / "out.zarr", chunks=None, decode_times=False).time.size == 100
    with pytest.raises(raywx.RaywxError, match=r"source\.member: -1 cannot be used"):
        model.apply("{path: a.nc, member: -1}", tmp_path / "other.zarr")


def test_an_interrupted_apply_resumes_and_only_for_the_same_work(
    finished, gcm, tmp_path, monkeypatch
):
    model, both = raywx.load(finished), xr.concat([gcm, gcm.roll(time=50)], "member")
    source, output = tmp_path / "in.nc", tmp_path / "out.zarr"
    both.to_netcdf(source)
    monkeypatch.setattr(Manifest, "chunk_steps", 64)
    write, calls = ZarrOutput.write, []

    def interrupted(self, member, places, fields):
        calls.append((member, places[0]))
        if len(calls) == 7:
            raise KeyboardInterrupt
        write(self, member, places, fields)

    monkeypatch.setattr(ZarrOutput, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.apply(source, output, seed=1)
    assert not (output / "zarr.json").exists()
    with pytest.raises(raywx.RaywxError, match="unfinished output of another input, model or seed"):
        model.apply(source, output, seed=2)
    model.apply(source, output, seed=1)
    assert calls[6:] == [(1, 128), (1, 128), (1, 192)]
    found, expected = opened(output), model.downscale(both, seed=1)
    assert_same_fields(expected, found)
    assert found.raywx_largest_anomaly_ratio == expected.raywx_largest_anomaly_ratio
    with pytest.raises(raywx.RaywxError, match="exists already"):
        model.apply(source, output, seed=1)
