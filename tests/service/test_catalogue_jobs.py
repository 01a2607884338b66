import signal

import pytest
import s3fs

import raywx
from benchmarks.testbed.plain_events import assert_same_catalogue
from raywx.store.storage import Location
from raywx.testing.synthetic import GCM, write_weather
from tests import tiny
from tests.service.clusters import RAY_TEST, driver, wait_for

pytestmark = RAY_TEST
SETTINGS = "catalogue.variable=vorticity", "catalogue.realisations=2"
# Once a stretch is done, the driver waits while a worker is killed. After three, it dies too.
KILLS = """
    from raywx.execution.pool import WorkerPool
    stream = WorkerPool.stream
    def disturbed(self, function, items):
        for count, (item, result) in enumerate(stream(self, function, items), 1):
            if isinstance(item, bytes) and count == 1:
                open("{flag}", "w").close()
                while not os.path.exists("{flag}.seen"):
                    time.sleep(0.1)
            if isinstance(item, bytes) and count == 3:
                os.kill(os.getpid(), signal.SIGKILL)
            yield item, result
    WorkerPool.stream = disturbed
"""


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    store = tmp_path_factory.mktemp("long") / "long.zarr"
    write_weather(Location.from_path(store), GCM, 3, 5 * 1461, 12)
    return store


def in_one_process(data, run_dir, long_run, out):
    overrides = f"catalogue.gcm={long_run}", f"catalogue.out={out}", *SETTINGS
    tiny.run_here(data, run_dir, "catalogue", *overrides)
    return raywx.open_catalogue(out)


def test_killed_workers_and_a_killed_driver_change_nothing(
    data, copied, long_run, cluster, tmp_path
):
    flag, done = tmp_path / "flag", copied / "catalogue/work/done"
    arguments = "catalogue", data / "case.yaml", f"run_dir={copied}", f"catalogue.gcm={long_run}"
    arguments += (*SETTINGS, "catalogue.stretch_years=1")
    patch = KILLS.format(flag=flag)
    with driver(patch, *arguments, "catalogue.workers=2", env=cluster.joining) as process:
        wait_for(lambda: flag.exists() or process.poll() is not None)
        assert flag.exists(), process.stdout.read()
        for worker in cluster.actors("Worker"):
            worker.kill()
        flag.with_suffix(".seen").touch()
        log = process.communicate()[0]
    assert process.returncode == -signal.SIGKILL, log
    assert "was lost" in log
    wait_for(lambda: not cluster.actors("Worker"))
    assert len(list(done.glob("*.json"))) >= 3
    assert "more stretches of years are done" in tiny.command("status", copied).stdout

    resumed = tiny.command(*arguments, "catalogue.workers=1", env=cluster.joining)
    assert resumed.returncode == 0, resumed.stderr
    undisturbed = in_one_process(data, copied, long_run, tmp_path / "undisturbed")
    assert_same_catalogue(raywx.open_catalogue(copied), undisturbed)


def test_a_submitted_job_reads_and_writes_on_s3(data, copied, long_run, s3, cluster, tmp_path):
    s3fs.S3FileSystem().put(str(long_run), f"{s3}/long.zarr", recursive=True)
    arguments = f"{data}/case.yaml", f"run_dir={copied}", f"catalogue.gcm={s3}/long.zarr"
    settings = f"catalogue.out={s3}/out", "catalogue.workers=2", "catalogue.stretch_years=3"
    job = cluster.submit("python", "jobs/catalogue.py", *arguments, *SETTINGS, *settings)
    assert job.returncode == 0, job.stdout + job.stderr
    remote = raywx.open_catalogue(f"{s3}/out")
    remote.years["path"] = str(long_run)
    assert_same_catalogue(remote, in_one_process(data, copied, long_run, tmp_path / "local"))
    assert remote.return_levels([2]).level.notnull().all()
