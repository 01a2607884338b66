import json
import re
import signal

import s3fs

from raywx.config.loading import load_config
from tests import tiny
from tests.service.clusters import RAY_TEST, driver

pytestmark = RAY_TEST

DIE_AFTER_THE_FIRST_TRIAL = """
    from raywx.tuning.sweep import Trial
    write = Trial.write
    def fatal(self, sweep):
        write(self, sweep)
        if self.status != "pending":
            os.kill(os.getpid(), signal.SIGKILL)
    Trial.write = fatal
"""


def records(run_dir):
    return [
        json.loads(path.read_text()) for path in sorted(run_dir.glob("tune/*/trial-*/trial.json"))
    ]


def test_a_sweep_ends_resumes_after_a_kill_and_its_best_runs(data, tmp_path, cluster):
    run_dir = tmp_path / "run"
    # The tuning page's two commands, with the tiny case in place of the demo's, and fewer trials.
    page = tiny.blocks("docs/tuning.md", "sh")[0].replace("samples=4", "samples=2")
    page = page.replace("raywx-demo/demo-data/demo.yaml", f"{data}/case.yaml")
    sweep, winner = (
        line.replace("raywx-demo", str(run_dir)).split()[1:] for line in page.splitlines()
    )
    arguments = *sweep, f"run_dir={run_dir}", "fine_level=4", "tune.grace=2"
    tiny.run_here(data, run_dir, "prepare", "fine_level=4")
    with driver(DIE_AFTER_THE_FIRST_TRIAL, *arguments, env=cluster.joining) as first:
        log = first.communicate()[0]
    assert first.returncode == -signal.SIGKILL, log
    (ended,) = [trial for trial in records(run_dir) if trial["status"] != "pending"]

    second = tiny.command(*arguments, env=cluster.joining)
    assert second.returncode == 0, second.stderr
    assert "1 of 2 trials have ended" in second.stderr
    trials = records(run_dir)
    assert ended in trials
    assert len({json.dumps(trial["values"]) for trial in trials}) == 2
    # Whatever their losses, all begin from the same score.
    assert len({tuple(trial["curve"][0]) for trial in trials}) == 1
    best = min((t for t in trials if t["status"] == "finished"), key=lambda t: t["curve"][-1][1])
    assert second.stdout.splitlines()[1].split()[:2] == ["1", str(best["number"])]
    assert (run_dir / "sweep.png").read_bytes().startswith(b"\x89PNG")

    config = load_config(str(run_dir / "best.yaml"))
    assert config.step1.spectrum_weight == best["values"]["step1.spectrum_weight"]
    third = tiny.command(*winner, "reference.test=[]", env=cluster.joining)
    assert third.returncode == 0, third.stderr
    assert re.search(f"validation score (of )?{best['curve'][-1][1]:.4f}", third.stderr)
    assert tiny.opened(run_dir / "output/full.zarr").vorticity.notnull().all()


def test_a_sweep_of_step_2_on_s3_with_two_shards_reports_its_failed_trial(data, s3, cluster):
    space = "tune.space={step2.learning_rate: [0.003, 1e30], step2.quantiles: [[0.01, 0.5, 0.99]]}"
    result = tiny.command(
        "tune",
        data / "case.yaml",
        f"run_dir={s3}/run",
        "tune.step=2",
        "shards=2",
        "fine_level=4",
        space,
        env=cluster.joining,
    )
    assert result.returncode == 1, result.stderr
    assert "Traceback" not in result.stderr
    assert "error: 1 of 2 trials failed" in result.stderr
    assert "not finite" in result.stderr
    assert [line.split()[4] for line in result.stdout.splitlines()[1:3]] == ["finished", "failed"]
    assert load_config(f"{s3}/run/best.yaml").step2.learning_rate == 0.003
    assert s3fs.S3FileSystem().glob(f"{s3}/run/tune/*/ray/*/experiment_state*")
