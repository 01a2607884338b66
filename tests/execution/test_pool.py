import pytest

from raywx.config.schema import Resources
from raywx.config.training import Step1
from raywx.errors import ClusterError
from raywx.execution import pool, remote
from raywx.execution.dispatch import WorkerLost
from raywx.sphere.regions import Layout
from raywx.store.storage import Location
from raywx.testing import tasks as problems
from raywx.training.coordinator import Coordinator, train
from tests.tiny import PoolHere


class Mortal(PoolHere):
    """Counts losses as the real worker pool does."""

    retry_on_worker_loss, progressed = (
        pool.WorkerPool.retry_on_worker_loss,
        pool.WorkerPool.progressed,
    )
    _resources, _failures = Resources(max_failures=2, checkpoint_seconds=0), 0


def test_a_worker_that_cannot_see_the_run_folder_does_no_work(tmp_path):
    with pytest.raises(ClusterError, match="a worker on another node cannot see"):
        remote._apply(pytest.fail, "it worked", f"{tmp_path}/run.json")
    (tmp_path / "run.json").touch()
    assert remote._apply(len, "ab", f"{tmp_path}/run.json") == 2


@pytest.mark.slow
@pytest.mark.parametrize(("fatal", "survives"), [([1, 1, 2, 2, 3, 3], True), ([1] * 9, False)])
def test_only_losses_in_a_row_without_progress_end_a_training(
    tmp_path, monkeypatch, fatal, survives
):
    fatal, update = list(fatal), Coordinator.update

    def dying(coordinator, step):
        if fatal and fatal[0] == step:
            raise WorkerLost(fatal.pop(0))
        update(coordinator, step)

    monkeypatch.setattr(Coordinator, "update", dying)
    problem = problems.debiasing(Layout(1, 1), Step1(steps=4, hidden=2), 1, 200, 200)
    if survives:
        assert train(problem, Mortal(), Mortal._resources, Location.from_path(tmp_path)).step == 4
    else:
        with pytest.raises(ClusterError, match="lost 3 times in a row"):
            train(problem, Mortal(), Mortal._resources, Location.from_path(tmp_path))
