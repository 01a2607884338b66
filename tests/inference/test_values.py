"""The values of a trained model's input."""

import numpy as np
import pytest

import raywx
from raywx.data.plausibility import ValueScreen
from raywx.inference.baseline import training_baseline
from raywx.inference.manifest import Manifest
from raywx.sphere.harmonics import resize
from raywx.store.outputs import ZarrOutput
from tests.data.plausibility.fields import changed, patched, reader, save, warnings_of
from tests.tiny import assert_same_fields, opened, weather

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def model(finished):
    return raywx.load(finished)


@pytest.fixture(scope="module")
def gcm(data):
    return weather(data).isel(time=slice(200)).drop_encoding()


def test_the_stored_climatology_has_the_scale_of_the_training_gcm(model, data):
    record = reader(weather(data, "gcm-1"), ["vorticity", "divergence"])
    screen = ValueScreen(record, 3)
    list(screen.read(record))
    for name, scale in training_baseline(model._predictor).scales.items():
        assert scale.spread == pytest.approx(screen.summary.scales[name].spread, rel=0.1)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda d: patched(d, -9999), "at 2001-01-03T06:00 is -9999 in 4 cell"),
        (lambda d: patched(d, 1e10, (150, 2, 2)), "at 2001-02-07T12:00 is 1e.10 in 1 cell"),
        (lambda d: changed(d, lambda x: x / 1000), "times smaller than in the training GCM"),
        (lambda d: changed(d, lambda x: x * 1e5), "times larger than in the training GCM"),
        (lambda d: patched(d, 0, 100), "at 2001-01-26T00:00 is 0 everywhere"),
        (lambda d: patched(d, 0, slice(None)).isel(time=[0]), "is 0 everywhere"),
    ],
)
def test_wrong_values_are_refused_and_leave_no_output(model, gcm, fault, cause, tmp_path):
    for method in (model.debias, model.downscale):
        with pytest.raises(raywx.RaywxError, match=cause):
            method(fault(gcm))
    with pytest.raises(raywx.RaywxError, match=cause):
        model.apply(save(fault(gcm), tmp_path / "in.nc"), tmp_path / "out.zarr")
    assert not (tmp_path / "out.zarr").exists()


def test_wrong_units_are_refused_before_writing_and_the_advice_works(
    model, gcm, tmp_path, monkeypatch
):
    path = save(gcm.assign(changed(gcm[["vorticity"]], lambda x: x * 1e5)), tmp_path / "in.nc")
    with monkeypatch.context() as patch:
        patch.setattr(ZarrOutput, "create", None)
        with pytest.raises(raywx.RaywxError, match=r"`units: \{vorticity: 1e-05 s-1\}`"):
            model.apply(path, tmp_path / "out.zarr")
    source = f"{{path: {path}, units: {{vorticity: 1e-05 s-1}}}}"
    assert warnings_of(model.apply, source, tmp_path / "out.zarr") == []
    assert_same_fields(model.downscale(gcm), opened(tmp_path / "out.zarr"))


def test_a_warning_is_recorded_even_across_an_interruption(model, gcm, tmp_path, monkeypatch):
    both = gcm.isel(time=slice(64)).expand_dims(member=2).copy(deep=True)
    both.vorticity.values[0, 9:14] = both.vorticity.values[0, 9]
    path, write = save(both, tmp_path / "in.nc"), ZarrOutput.write

    def interrupted(self, member, places, fields):
        if member:
            raise KeyboardInterrupt
        write(self, member, places, fields)

    monkeypatch.setattr(Manifest, "chunk_steps", 32)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ZarrOutput, "write", interrupted)
        model.apply(path, tmp_path / "out.zarr")
    (warning,) = warnings_of(model.apply, path, tmp_path / "out.zarr")
    assert "vorticity at 2001-01-03T06:00 is the same for 5 times" in warning
    assert opened(tmp_path / "out.zarr").raywx_warnings == warning


def test_the_stored_climatology_has_the_mean_map_of_the_training_gcm(model, data):
    record = reader(weather(data, "gcm-1"), ["vorticity", "divergence"])
    screen = ValueScreen(record, 3)
    list(screen.read(record))
    for name, stored in training_baseline(model._predictor).patterns(record.times).items():
        seen = resize(screen.summary.patterns[name], 5)
        np.testing.assert_allclose(stored, seen, atol=0.1 * screen.summary.scales[name].spread)
