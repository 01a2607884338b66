import pytest

from tests import tiny
from tests.service.clusters import STEP1, Cluster, moto_environment


@pytest.fixture(scope="session")
def cluster(moto_endpoint):
    """A head with 3 CPUs and the Jobs API, whose workers reach the moto server.

    Starting Ray costs more than most tests do, so they share this one. A test may kill actors and
    drivers, but not the head.
    """
    with Cluster("--num-cpus=3", environment=moto_environment(moto_endpoint)) as started:
        yield started


@pytest.fixture(scope="session")
def undisturbed(data, tmp_path_factory):
    """Step 1 on one shard, with nothing going wrong."""
    run_dir = tmp_path_factory.mktemp("undisturbed") / "run"
    return tiny.run_here(data, run_dir, "step1", *STEP1, keep_last=False)


@pytest.fixture
def prepared(data, tmp_path):
    """A run folder with the inputs of Step 1 prepared, which spares a test Ray's task processes."""
    return tiny.run_here(data, tmp_path / "run", "prepare", *STEP1)
