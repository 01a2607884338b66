"""The values of a run's inputs, in `check` and in `prepare`."""

import json
import re
from unittest import mock

import pytest
import yaml

from raywx.errors import InputError
from raywx.pipeline.plan import Plan
from raywx.pipeline.prepare import prepare
from raywx.store import streaming
from raywx.store.run_folder import RunFolder
from raywx.store.wavelets import WaveletStore
from tests import tiny
from tests.data.plausibility.fields import (
    changed,
    checked,
    climate,
    config,
    patched,
    save,
    warnings_of,
)

pytestmark = pytest.mark.slow


def prepared(settings):
    plan = Plan.from_config(settings)
    RunFolder(plan.root).create()
    return warnings_of(prepare, plan, tiny.PoolHere())


def pair(folder, names, gcm=lambda data: data, reference=lambda data: data):
    """The arguments of `config` for a GCM and a reference of one climate."""
    paths = [
        save(change(climate(*names, count=240, seed=seed)), folder / f"{name}.nc")
        for seed, (name, change) in enumerate({"gcm": gcm, "ref": reference}.items())
    ]
    return *paths, ["vorticity", "divergence"] if "u" in names else names, folder / "run"


def times(factor, offset=0):
    return lambda data: changed(data, lambda x: x * factor + offset)


@pytest.mark.parametrize("work", [checked, prepared])
@pytest.mark.parametrize(
    ("names", "faults", "cause"),
    [
        (
            ["u", "v"],
            {"gcm": lambda d: patched(d, -9999)},
            r"gcm\.nc: u at 2001-01-03T06:00 is -9999",
        ),
        (["tas"], {"reference": lambda d: patched(d, 1e10)}, r"ref\.nc: tas at .* fill value"),
        (
            ["pr"],
            {"gcm": times(1e-3)},
            r"gcm\.nc: pr .* times smaller than in the reference .*ref\.nc",
        ),
        (["pr"], {"gcm": times(-1)}, r"gcm\.nc: pr .* opposite sign"),
        (
            ["tas"],
            {"reference": lambda d: patched(d, 0, 100)},
            r"ref\.nc: tas at 2001-01-26T00:00 is 0",
        ),
        (["psl"], {"gcm": lambda d: patched(d, 0, 239)}, r"gcm\.nc: psl at 2001-03-01T18:00 is 0"),
    ],
)
def test_wrong_values_are_refused(work, names, faults, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        work(config(*pair(tmp_path, names, **faults)))


@pytest.mark.parametrize(
    ("names", "factor", "offset"),
    [
        (["pr"], 1e-3, 0),
        (["pr"], 86400, 0),
        (["pr"], 3600, 0),
        (["psl"], 0.01, 0),
        (["huss"], 1000, 0),
        (["zg"], 9.80665, 0),
        (["vorticity"], 1e5, 0),
        (["tas"], 1, -273.15),
        (["tas"], 1.8, -459.67),
        (["sfcWind"], 3600 / 1852, 0),
        (["u", "v"], 3600 / 1852, 0),
    ],
)
def test_following_the_advice_gives_the_right_values(names, factor, offset, tmp_path):
    gcm, *rest = pair(tmp_path, names, times(factor, offset))
    try:
        said = checked(config(gcm, *rest))[0]
    except InputError as error:
        said = str(error)
    advised = config({"path": gcm, **yaml.safe_load(re.search("`(units: .*?)`", said)[1])}, *rest)
    assert checked(advised) == []
    right = config(save(climate(*names, count=240), tmp_path / "right.nc"), *rest)
    found, wanted = (
        next(Plan.from_config(c).inputs.gcm[0].harmonics(0, 4, 8)) for c in (advised, right)
    )
    assert abs(found - wanted).max() < 1e-5 * abs(wanted).max()


@pytest.mark.parametrize(
    ("name", "factor", "offset"),
    [
        ("pr", 2, 0),
        ("pr", 0.4, 0),
        ("tas", 1, -10),
        ("vorticity", 0.3, 0),
        ("sfcWind", 1.4, 0),
        ("index", 1, 3),
    ],
)
def test_a_bias_draws_no_alarm(name, factor, offset, tmp_path):
    assert checked(config(*pair(tmp_path, [name], times(factor, offset)))) == []


@pytest.mark.parametrize("work", [checked, prepared])
def test_a_member_is_compared_with_the_first(work, tmp_path):
    arguments, member = pair(tmp_path, ["tas"]), climate("tas", seed=5)
    assert work(config(*arguments, [save(times(1, 8)(member), tmp_path / "warm.nc")])) == []
    with pytest.raises(InputError, match=r"c\.nc: tas .* the member .*gcm\.nc.*degC"):
        work(config(*arguments, [save(times(1, -273.15)(member), tmp_path / "c.nc")]))


def test_a_refused_store_is_judged_again_without_reading(tmp_path, monkeypatch):
    settings = config(*pair(tmp_path, ["tas"], lambda data: patched(data, -999)))
    for _ in range(2):
        with pytest.raises(InputError, match="is -999 in 4 cell"):
            prepared(settings)
        monkeypatch.setattr(streaming, "coefficients", None)
    monkeypatch.setenv("RAYWX_ACCEPT_VALUES", "tas")
    assert "is -999 in 4 cell" in prepared(settings)[0]
    monkeypatch.delenv("RAYWX_ACCEPT_VALUES")
    with pytest.raises(InputError, match="is -999 in 4 cell"):
        prepared(settings)

    # A store from before these checks has no summary, and stands as it is.
    for root in tmp_path.glob("run/prepared/*/zarr.json"):
        metadata = json.loads(root.read_text())
        del metadata["attributes"]["values"]
        root.write_text(json.dumps(metadata))
    assert prepared(settings) == []


def test_a_part_that_lost_its_summary_is_read_again(tmp_path, monkeypatch):
    monkeypatch.setattr("raywx.pipeline.plan.chunk_steps", lambda *_: 100)
    settings = config(*pair(tmp_path, ["tas"], lambda data: patched(data, -999)))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(WaveletStore, "publish", mock.Mock(side_effect=KeyboardInterrupt))
        prepared(settings)
    files = list(tmp_path.glob("run/prepared/*/summaries/*"))
    assert len(files) > 4
    for file in files:
        file.unlink()
    with pytest.raises(InputError, match="is -999 in 4 cell"):
        prepared(settings)
