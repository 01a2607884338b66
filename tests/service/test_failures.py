import signal

import psutil
import pytest

from tests import tiny
from tests.service.clusters import STEP1, Nodes, driver, family, kill, named, wait_for

pytestmark = pytest.mark.ray

PAUSE_AT_STEP_3 = """
    from raywx.training.coordinator import Coordinator
    update = Coordinator.update
    def paused(self, step):
        if step == 3 and not os.path.exists("{flag}.seen"):
            open("{flag}", "w").close()
            while not os.path.exists("{flag}.seen"):
                time.sleep(0.1)
        update(self, step)
    Coordinator.update = paused
"""
DIE_INSIDE_CHECKPOINT_5 = """
    from raywx.store.history import Checkpoints
    commit = Checkpoints.commit
    def fatal(self, folder, history):
        if history.step == 5:
            os.kill(os.getpid(), signal.SIGKILL)
        commit(self, folder, history)
    Checkpoints.commit = fatal
"""


def disturbed(data, tmp_path, harm, *overrides, **options):
    """Run Step 1, call `harm` with the driver while it stands at step 3, and give its log."""
    flag = tmp_path / "flag"
    arguments = "step1", data / "case.yaml", f"run_dir={tmp_path}/run", *STEP1, *overrides
    process = driver(PAUSE_AT_STEP_3.format(flag=flag), *arguments, **options)
    try:
        wait_for(lambda: flag.exists() or process.poll() is not None, "step 3")
        assert flag.exists(), process.stdout.read()
        harm(process)
        flag.with_suffix(".seen").touch()
        return process.communicate()[0], process.returncode
    finally:
        kill(family(process))


def test_a_killed_actor_is_replaced_and_three_shards_equal_one(data, tmp_path, undisturbed):
    def harm(process):
        actors = named(family(process), "ray::ShardActor")
        assert len(actors) == 3
        actors[1].send_signal(signal.SIGKILL)

    log, code = disturbed(data, tmp_path, harm, "shards=3")
    assert code == 0 and "a worker was lost" in log and "resuming from step 3" in log, log
    tiny.assert_same_training(undisturbed, tmp_path / "run")


def test_a_removed_node_is_replaced(data, tmp_path, undisturbed):
    with Nodes() as cluster:
        workers = [cluster.add_worker() for _ in range(2)]

        def harm(_):
            assert named(family(workers[0]), "ray::ShardActor")
            kill(family(workers[0]))
            cluster.add_worker()

        log, code = disturbed(data, tmp_path, harm, "shards=2", env=cluster.joining)
        assert code == 0 and "a worker was lost" in log, log
        tiny.assert_same_training(undisturbed, tmp_path / "run")

        overrides = (
            f"run_dir={tmp_path}/run",
            *STEP1,
            "seed=1",
            "shards=3",
            "resources.wait_seconds=4",
        )
        refused = tiny.command("step1", data / "case.yaml", *overrides, env=cluster.joining)
        assert refused.returncode == 1
        assert (
            "error: waited 4 s (resources.wait_seconds) for 3 shard(s) of 1 CPU" in refused.stderr
        )


def test_a_killed_driver_resumes_on_other_shards_even_from_inside_a_checkpoint(
    data, tmp_path, undisturbed
):
    orphans, actors = [], []

    def harm(process):
        orphans.extend(family(process)[1:])
        actors.extend(named(orphans, "ray::ShardActor"))
        process.kill()

    assert disturbed(data, tmp_path, harm, "shards=2")[1] == -signal.SIGKILL
    _, alive = psutil.wait_procs(actors, timeout=30)
    assert len(actors) == 2 and all(actor.status() == psutil.STATUS_ZOMBIE for actor in alive)
    kill(orphans)  # Ray's idle agents take longer to notice
    assert "was killed" in tiny.command("status", tmp_path / "run").stdout

    arguments = "step1", data / "case.yaml", f"run_dir={tmp_path}/run", *STEP1
    second = driver(DIE_INSIDE_CHECKPOINT_5, *arguments, "shards=1")
    assert (
        "resuming from step 3" in second.communicate()[0] and second.returncode == -signal.SIGKILL
    )
    (torn,) = tmp_path.glob("run/step1/*/checkpoints/00000005-*")
    assert [file.name for file in torn.iterdir()] == ["shard-0000.safetensors"]

    third = tiny.command(*arguments, "shards=2")
    assert third.returncode == 0 and "resuming from step 4" in third.stderr, third.stderr
    tiny.assert_same_training(undisturbed, tmp_path / "run")
