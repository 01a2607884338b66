import gc
import os
import uuid
from pathlib import Path

import pytest
import threadpoolctl
from filelock import FileLock

from tests import tiny

SHARED = Path(__file__).resolve().parents[2] / "shared"

# No test may reach a real cluster or cloud, whatever the developer's shell holds.
for name in [n for n in os.environ if n.startswith(("AWS_", "RAY_", "RAYWX_CONFIG"))]:
    del os.environ[name]
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# Two test processes share the cores, and threads that spin would halve their speed.
os.environ["OMP_NUM_THREADS"] = "1"
threadpoolctl.threadpool_limits(1)
# xsdba compiles its kernels at import, and optimising them takes longer than the tests use them.
os.environ["NUMBA_OPT"] = "0"
# Ray reads these when any test first imports it.
os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_ENABLE_UV_RUN_RUNTIME_ENV="0")
# Ray lowers its workers' priority, so that beside any other busy process they would starve.
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112 - Ray's own spelling


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test that needs the trained run or a mock of S3 is slow, whichever test sets that up."""
    for item in items:
        if {"finished", "moto_endpoint"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    # Otherwise every full garbage collection goes through all of torch, pandas and moto again.
    gc.freeze()


@pytest.fixture(scope="session")
def shared_data():
    """Real data that is not part of the repository."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real data sets are absent")
    return SHARED / "data"


@pytest.fixture(scope="session")
def moto_endpoint():
    import logging

    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def s3(moto_endpoint, monkeypatch):
    """A fresh bucket's URL, with every AWS client pointed at a moto server on loopback."""
    import boto3
    import s3fs

    for key, value in {
        "AWS_ENDPOINT_URL": moto_endpoint,
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
    }.items():
        monkeypatch.setenv(key, value)
    s3fs.S3FileSystem.clear_instance_cache()
    bucket = f"test-{uuid.uuid4().hex[:12]}"
    boto3.client("s3", endpoint_url=moto_endpoint).create_bucket(Bucket=bucket)
    yield f"s3://{bucket}"
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def stored_bucket(s3):
    """The bucket in which the stored runs were made. The function fills it from a folder."""
    import boto3
    import s3fs

    files, client = s3fs.S3FileSystem(use_listings_cache=False), boto3.client("s3")
    client.create_bucket(Bucket="raywx-stored")

    def put(name):
        folder = tiny.ROOT / "tests/stored" / name
        for file in filter(Path.is_file, folder.rglob("*")):
            key = str(file.relative_to(folder))
            client.put_object(Bucket="raywx-stored", Key=key, Body=file.read_bytes())
        return files

    yield put
    files.rm("raywx-stored", recursive=True)


def made_once(tmp_path_factory, name, make):
    """A folder that `make` fills once, however many test processes ask for it."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / name
    done = folder.with_suffix(".done")
    with FileLock(folder.with_suffix(".lock")):
        if not done.exists():
            folder.mkdir(exist_ok=True)
            make(folder)
            done.touch()
    return folder


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    """A folder with the tiny case's synthetic data and its case.yaml."""
    return made_once(tmp_path_factory, "data", tiny.write_case)


@pytest.fixture(scope="session")
def finished(data, tmp_path_factory):
    """The tiny case's finished run folder. Tests only read it."""
    folder = made_once(
        tmp_path_factory, "finished", lambda f: tiny.run_here(data, f / "run", "run")
    )
    return folder / "run"


@pytest.fixture
def copied(finished, tmp_path):
    """A copy of the finished run folder, to change or break."""
    import shutil

    return Path(shutil.copytree(finished, tmp_path / "run"))
