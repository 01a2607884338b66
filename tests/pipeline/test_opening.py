"""What opening a run's inputs costs on S3, and when it may write or start Ray."""

import pickle
from contextlib import closing
from unittest import mock

import fsspec
import numpy as np
import pytest

from raywx.config.loading import load_config
from raywx.config.sources import Source
from raywx.data.reader import open_source
from raywx.data.reader.netcdf3 import Netcdf3File
from raywx.errors import StorageError
from raywx.execution.pool import WorkerPool
from raywx.pipeline.plan import Plan
from raywx.pipeline.run import open_plan, working_on
from raywx.store import headers
from tests.data.reader.test_headers import PicklingPool, opened
from tests.data.reader.traffic import downloads, served
from tests.data.reader.weather import BOTH, truth, weather, write

FILES, TIMES = 4, 120
CONFIG = """\
run_dir: run
coarse_level: 2
fine_level: 3
gcm:
  train: ["{bucket}/*.nc"]
reference:
  source: "{bucket}/*.nc"
  train: [[2001, 2001]]
"""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """NetCDF 3 files with an unlimited time axis, whose records are too long to read together."""
    folder, harmonics = tmp_path_factory.mktemp("netcdf3"), truth(TIMES)
    data = weather(harmonics, np.linspace(90, -90, 49), np.arange(96) * 3.75).astype("f4")
    for i in range(FILES):
        later = data.assign_coords(time=data.time.copy(data=data.time.values + 6 * TIMES * i))
        write(later, folder / f"{i}.nc", format="NETCDF3_64BIT", unlimited_dims=["time"])
    return folder


@pytest.fixture
def config(files, s3, tmp_path):
    fsspec.filesystem("s3").put(f"{files}/", s3, recursive=True)
    (tmp_path / "case.yaml").write_text(CONFIG.format(bucket=s3))
    return load_config(f"{tmp_path}/case.yaml", [f"run_dir={tmp_path}/run"])


@pytest.mark.slow
def test_ten_requests_a_file_and_no_download_on_a_resume(config, tmp_path):
    with mock.patch("raywx.execution.cluster.connect", side_effect=AssertionError("Ray started")):
        with served() as requests:
            plan = open_plan(config)
        assert len(downloads(requests)) == FILES
        assert len(requests) <= 10 * FILES
        assert not (tmp_path / "run").exists()
        assert len(pickle.dumps(plan.headers)) < 1000

        with working_on(plan, "prepare"):
            pass
        with served() as requests:
            resumed = open_plan(config)
    assert not downloads(requests)
    assert resumed.keys == plan.keys


@pytest.mark.slow
def test_a_refused_folder_is_left_alone(config, tmp_path):
    (tmp_path / "run/output").mkdir(parents=True)
    with pytest.raises(StorageError, match="is no run folder"):
        open_plan(config)
    assert [path.name for path in (tmp_path / "run").iterdir()] == ["output"]


@pytest.mark.slow
def test_many_files_go_to_the_pool_unless_the_run_is_trained(config, tmp_path, monkeypatch):
    pool = mock.Mock(wraps=PicklingPool(), close=lambda: None)
    monkeypatch.setattr(headers, "MANY_FILES", FILES)
    monkeypatch.setattr("raywx.pipeline.run.WorkerPool", lambda *_, **__: pool)
    open_plan(config)
    assert pool.tasks.call_count == 1

    with working_on(Plan(config, open_plan(config).inputs), "run"):
        (tmp_path / "run/model.json").write_text("{}")
    pool.reset_mock()
    open_plan(config)
    assert pool.tasks.call_count == 0


@pytest.mark.ray
@pytest.mark.slow
def test_ray_workers_read_the_headers(s3, config, moto_endpoint, tmp_path, monkeypatch):
    # Workers that an earlier test started do not share this test's environment.
    options = {"endpoint_url": moto_endpoint, "key": "testing", "secret": "testing"}
    source = Source(path=f"{s3}/*.nc", storage_options=options)
    (expected,) = open_source(source, BOTH, level=3)
    monkeypatch.setattr(headers, "MANY_FILES", FILES)
    monkeypatch.setattr(headers, "_FILES_PER_TASK", 2)
    monkeypatch.setattr(Netcdf3File, "read_header", mock.Mock(side_effect=AssertionError("driver")))
    with closing(WorkerPool(1, config.resources)) as pool:
        assert opened(tmp_path / "run", source, pool).fingerprint == expected.fingerprint
