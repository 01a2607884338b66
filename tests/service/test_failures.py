import os
import signal
from contextlib import suppress

import psutil

from tests import tiny
from tests.service.clusters import (
    PATIENT,
    RAY_TEST,
    Nodes,
    disturbed,
    family,
    kill,
    named,
    step1_arguments,
    wait_for,
)

pytestmark = RAY_TEST

DIE_INSIDE_CHECKPOINT_5 = """
    import psutil
    from raywx.store.history import Checkpoints
    commit = Checkpoints.commit
    def fatal(self, folder, history):
        if history.step == 5:
            with open("{orphans}", "w") as file:
                for child in psutil.Process().children(recursive=True):
                    print(child.pid, file=file)
            os.kill(os.getpid(), signal.SIGKILL)
        commit(self, folder, history)
    Checkpoints.commit = fatal
"""


def test_a_killed_actor_and_then_a_killed_driver_change_nothing(
    data, tmp_path, prepared, undisturbed, cluster
):
    """The driver, on a private Ray, dies inside a checkpoint. It resumes with more shards."""

    def kill_an_actor(process):
        actors = named(family(process), "ray::ShardActor")
        assert len(actors) == 2
        actors[1].kill()

    patch = DIE_INSIDE_CHECKPOINT_5.format(orphans=tmp_path / "orphans")
    log, code = disturbed(
        data, prepared, kill_an_actor, "shards=2", patch=patch, env=os.environ | PATIENT
    )
    assert code == -signal.SIGKILL, log
    orphans = []
    for pid in (tmp_path / "orphans").read_text().split():
        with suppress(psutil.NoSuchProcess):
            orphans.append(psutil.Process(int(pid)))
    try:
        wait_for(lambda: not named(orphans, "ray::ShardActor"))
    finally:
        kill(orphans)  # Ray's idle agents take longer to notice
    assert "a worker was lost" in log
    assert "resuming from step 3" in log
    assert "was killed" in tiny.command("status", prepared).stdout
    (torn,) = prepared.glob("step1/*/checkpoints/00000005-*")
    assert {file.stem for file in torn.iterdir()} == {"shard-0000", "running"}

    resumed = tiny.command(*step1_arguments(data, prepared, "shards=3"), env=cluster.joining)
    assert resumed.returncode == 0, resumed.stderr
    assert "resuming from step 4" in resumed.stderr
    assert "on 3 shards" in resumed.stderr
    tiny.assert_same_training(undisturbed, prepared)


def test_a_removed_node_is_replaced(data, prepared, undisturbed):
    with Nodes() as cluster:
        workers = [cluster.add_worker() for _ in range(2)]

        def replace_a_node(_):
            assert named(family(workers[0]), "ray::ShardActor")
            kill(family(workers[0]))
            cluster.add_worker()

        log, code = disturbed(data, prepared, replace_a_node, "shards=2", env=cluster.joining)
    assert code == 0, log
    assert "a worker was lost" in log
    tiny.assert_same_training(undisturbed, prepared)
