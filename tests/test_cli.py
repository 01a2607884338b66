import json
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest

from raywx import cli
from raywx.config.loading import load_config
from raywx.progress import log
from raywx.store.lock import Lock
from raywx.store.storage import Location
from tests import tiny
from tests.tiny import weather


@pytest.fixture
def raywx(monkeypatch, capsys, tmp_path):
    """Runs the command in this process. Gives the exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("raywx.pipeline.run.WorkerPool", tiny.PoolHere)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(log, name, [] if name == "handlers" else getattr(log, name))

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["raywx", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return call


def assert_refused(result, *phrases):
    code, _, errors = result
    assert code == 1 and "Traceback" not in errors
    (line,) = [line for line in errors.splitlines() if line.startswith("error: ")]
    assert errors.endswith(f"{line}\n")
    for phrase in phrases:
        assert phrase in line


def with_value(ds, value):
    ds = ds.copy(deep=True)
    ds.divergence[100, 3, 4] = value
    return ds


def truncated(ds, path):
    ds.to_netcdf(path, format="NETCDF3_64BIT")
    path.write_bytes(path.read_bytes()[:-5000])


def without_a_chunk(ds, path):
    encoding = {name: {"chunks": (50, 9, 16), "fill_value": 0.0} for name in ds.data_vars}
    ds.to_zarr(path, encoding=encoding, consolidated=False)
    (path / "vorticity/c/2/0/0").unlink()


def curvilinear(ds):
    lon, lat = np.meshgrid(ds.lon, ds.lat)
    bare = ds.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    return bare.assign_coords(lat=(("y", "x"), 0.9 * lat + np.sin(lon)), lon=(("y", "x"), lon))


def repeated(ds):
    return ds.isel(time=np.arange(300)).assign_coords(time=ds.time.values[[0, *range(299)]])


BAD_FILES = {
    "nan": (lambda d, p: with_value(d, np.nan).to_netcdf(p), ["divergence", "2001-01-26"]),
    "infinity": (lambda d, p: with_value(d, np.inf).to_netcdf(p), ["divergence", "2001-01-26"]),
    "missing chunk": (without_a_chunk, ["chunk"]),
    "truncated": (truncated, ["truncated"]),
    "duplicates": (lambda d, p: repeated(d).to_netcdf(p), ["2001-01-01"]),
    "regional": (lambda d, p: d.isel(lat=slice(4)).to_netcdf(p), ["regional"]),
    "curvilinear": (lambda d, p: curvilinear(d).to_netcdf(p), ["regional"]),
    "coarse": (
        lambda d, p: d.isel(lat=slice(0, 9, 2), lon=slice(0, 16, 2)).to_netcdf(p),
        ["too coarse"],
    ),
    "levels": (
        lambda d, p: d.expand_dims(pressure_level=[850.0, 500]).to_netcdf(p),
        ["vertical_level"],
    ),
    "step": (lambda d, p: d.isel(time=slice(0, 300, 2)).to_netcdf(p), ["time step of 12 hours"]),
}


@pytest.mark.parametrize("fault", BAD_FILES)
def test_a_bad_file_is_refused_by_check_run_and_apply(raywx, data, finished, tmp_path, fault):
    write, phrases = BAD_FILES[fault]
    bad = tmp_path / ("bad.zarr" if fault == "missing chunk" else "bad.nc")
    write(weather(data).isel(time=slice(300)).drop_encoding(), bad)
    for command in ("check", "run"):
        assert_refused(raywx(command, data / "case.yaml", f"gcm.test=[{bad}]"), bad.name, *phrases)
    assert not list(tmp_path.glob("run/output/*"))
    # The sound inputs' stores may be complete, but not that of the bad file's 300 times.
    for root in tmp_path.glob("run/prepared/*/zarr.json"):
        assert json.loads(root.read_text())["attributes"]["parts"][-1][1] == 1460
    for output in ("out.nc", "out.zarr"):
        assert_refused(raywx("apply", finished, bad, output), bad.name, *phrases)
    assert not [path for path in tmp_path.iterdir() if "out" in path.name]


@pytest.mark.parametrize(
    ("overrides", "phrase"),
    [
        (["step1.stpes=3"], "step1.steps"),
        (["reference.test=[[2001-12-31, 2002]]"], "overlaps"),
        (["gcm.test=[{data}/gcm-1.zarr]"], "gcm.train and gcm.test overlap"),
        (["reference.train=[[2001-01-01, 2001-01-20]]"], "too short for the statistics"),
        (["gcm.train.period=[2001-01-01, 2001-01-20]"], "too short for the statistics"),
        (["reference.train=[[1990, 1991]]"], "no time in the train period"),
        (["fine_level=12"], "fine_level"),
        (["fine_level=6"], "too coarse"),
        (["region=null", "output.resolution=0.1"], "past the limit"),
        (
            ["region=null", "step2.share_weights=false", "step2.channels=512", "step2.blocks=6"],
            "of memory",
        ),
        (["output.realisations=1000000000"], "its disk has"),
        (["region.lat=[31, 39]"], "no multiple of output.resolution"),
        (["evaluate.points={{Lima: [-12, -77]}}"], "Lima"),
        (["run_dir={data}/reference.zarr/run"], "would overwrite the input"),
        (["gcm.test=[nowhere.nc]"], "nowhere.nc"),
    ],
)
def test_a_bad_request_is_refused_before_anything_is_written(
    raywx, data, tmp_path, overrides, phrase
):
    for command in ("check", "run"):
        assert_refused(
            raywx(command, data / "case.yaml", *(o.format(data=data) for o in overrides)), phrase
        )
    assert not list(tmp_path.iterdir())


def test_nothing_of_the_users_is_overwritten(raywx, data, finished, tmp_path):
    source = data / "gcm-2.zarr"
    assert_refused(raywx("apply", finished, source, source), "would overwrite the input")
    assert_refused(
        raywx("apply", finished, source, finished / "output/full.zarr"), "exists already"
    )
    (tmp_path / "config.yaml").write_text("mine")
    assert_refused(
        raywx("run", data / "case.yaml", "run_dir=."), "is no run folder, yet holds config.yaml"
    )
    assert_refused(
        raywx("init", "--out", "config.yaml", "--gcm", source, "--reference", source),
        "exists already",
    )
    assert (tmp_path / "config.yaml").read_text() == "mine"
    (tmp_path / "project/demo-data/reference.zarr").mkdir(parents=True)
    assert_refused(raywx("demo", "--out", "project"), "is not the demo's")


def test_a_second_job_on_a_run_folder_is_refused(raywx, data, copied):
    lock = Lock(Location.from_path(copied))
    lock.acquire("raywx step2")
    assert_refused(raywx("run", data / "case.yaml", "seed=4"), "is in use by `raywx step2`")
    assert "`raywx step2` is running" in raywx("status", copied)[1]
    lock.release()
    assert not (copied / "previous").exists()


def test_a_relative_run_dir_in_a_submitted_job_is_refused(raywx, data, monkeypatch):
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    assert_refused(raywx("step1", data / "case.yaml"), "run_dir", "discard")


def test_run_prints_the_scores_and_status_the_state(raywx, data, copied):
    code, printed, _ = raywx("run", data / "case.yaml")
    assert code == 0 and all(
        word in printed for word in ("raw GCM", "raywx", "propagation", "report.html")
    )
    state = raywx("status", copied)[1]
    assert (
        "no job is running" in state and "done after 8 steps; loss" in state and "not" not in state
    )
    assert_refused(raywx("status", "elsewhere"), "no run folder")


@pytest.mark.parametrize("members", [1, 2])
def test_init_writes_a_config_that_check_accepts(raywx, data, tmp_path, members):
    gcm = [part for i in range(members) for part in ("--gcm", data / f"gcm-{i + 1}.zarr")]
    assert (
        raywx("init", "--out", "my case.yaml", *gcm, "--reference", data / "reference.zarr")[0] == 0
    )
    config = load_config(str(tmp_path / "my case.yaml"))
    assert (config.coarse_level, config.fine_level) == (3, 5)
    assert config.reference.test == [("2002-01-01T00:00", "2002-12-31T18:00")]
    code, printed, _ = raywx("check", "my case.yaml")
    assert code == 0 and "154 in levels 1 to 3" in printed


def test_init_keeps_every_reference_file_and_the_level_and_check_compares_levels(
    raywx, data, tmp_path
):
    def write(name, ds, level):
        ds.assign_coords(plev=((), level, {"units": "hPa"})).drop_encoding().to_netcdf(name)

    write("gcm.nc", weather(data), 850.0)
    for year in ("2001", "2002"):
        write(f"{year}.nc", weather(data, "reference").sel(time=year), 250.0)
    files = "--gcm", "gcm.nc", "--reference", "2001.nc", "--reference", "2002.nc"
    assert raywx("init", *files, "--vertical-level", "850hPa")[0] == 0
    config = load_config("raywx.yaml")
    assert len(config.reference.source.path) == 2 and config.reference.source.vertical_level is None
    assert config.gcm.train[0].vertical_level == "850hPa"
    with warnings.catch_warnings(action="default"):
        code, printed, errors = raywx("check", "raywx.yaml")
    assert code == 0 and "at 250 hPa" in printed and "but the reference at 250 hPa" in errors
    assert_refused(raywx("init", *files, "--out", "b.yaml", "--variable", "tas"), "--variable")


def test_an_unquoted_glob_is_named_and_no_input_is_to_be_removed(raywx, data, finished):
    inputs = data / "gcm-1.zarr", data / "gcm-2.zarr"
    for line in (("init", "--gcm", *inputs, "--reference", "r"), ("apply", finished, *inputs, "o")):
        code, _, errors = raywx(*line)
        assert code == 2 and "'quotes' around a glob" in errors
    result = raywx("apply", finished, *inputs)
    assert_refused(result, "quote their glob")
    assert "remove" not in result[2]


def test_a_forgotten_override_is_named_and_the_earlier_model_is_found(raywx, data, copied):
    errors = raywx("prepare", data / "case.yaml", "step1.steps=3", "shards=2")[2]
    assert "the config has changed in step1.steps; moved" in errors
    assert_refused(raywx("apply", copied, data / "gcm-2.zarr", "o.nc"), "run/previous/1")
    assert "not begun" in raywx("status", copied / "config.yaml")[1]


def test_help_imports_nothing_heavy():
    program = (
        "import sys, raywx.cli; print(*{'torch', 'ray', 'xarray', 'numpy', "
        "'pydantic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], cwd=tiny.ROOT).strip() == b""


def test_progress_without_a_terminal_is_plain_lines_with_the_time_left(monkeypatch, capsys, raywx):
    from raywx import progress

    clock = iter([0, 0, 500, 510, 520, 600])
    monkeypatch.setattr(
        progress,
        "time",
        type("Clock", (), {"monotonic": lambda: next(clock), "strftime": time.strftime}),
    )
    progress.show_log()
    with progress.progress("step 1", 10) as advance:
        for count in (1, 2, 3):
            advance(count, "loss 2")
    lines = capsys.readouterr().err.splitlines()
    assert [line[9:] for line in lines] == [
        "step 1: 1/10, loss 2",
        "step 1: 3/10, 70 s left, loss 2",
        "step 1: done in 10 min",
    ]
