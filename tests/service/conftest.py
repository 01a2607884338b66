import pytest

from tests import tiny
from tests.service.clusters import STEP1


@pytest.fixture(scope="session")
def undisturbed(data, tmp_path_factory):
    """Step 1 on one shard, with nothing going wrong."""
    run_dir = tmp_path_factory.mktemp("undisturbed") / "run"
    return tiny.run_here(data, run_dir, "step1", *STEP1, keep_last=False)
