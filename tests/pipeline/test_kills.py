"""A run that is killed between any two writes resumes to the same results."""

import os
import shutil

import numpy as np
import pytest

from raywx.cli.status import status
from raywx.pipeline import generate
from raywx.store.outputs import ZarrOutput
from raywx.store.storage import Location
from tests import tiny

pytestmark = pytest.mark.slow

OPTIONS = (
    "coarse_level=2",
    "fine_level=3",
    "gcm.train.period=[2001-01-01, 2001-03-31]",
    "gcm.test.period=[2001-01-01, 2001-01-10]",
    "reference.train=[[2001-01-01, 2001-03-31]]",
    "reference.test=[]",
    "step1.steps=2",
    "step2.steps=2",
    "output.chunk_steps=20",
    "resources.checkpoint_seconds=0",
)
# Set RAYWX_TEST_KILLS=1000 to try every point, which takes some minutes.
SAMPLE = int(os.environ.get("RAYWX_TEST_KILLS", 4))


def files(folder):
    """A run's files, but for the locks and for checkpoints, which have random names."""
    names = Location.from_path(folder).files()
    return {name for name in names if not name.startswith("lock/") and "checkpoints/" not in name}


@pytest.fixture(scope="module")
def killed(data, tmp_path_factory):
    """A finished run, and what a kill would have left before each change to its folder.

    Copies stand for kills better than exceptions do, since no clean-up code has touched them.
    """
    base, copies = tmp_path_factory.mktemp("kills"), []
    run = base / "run"

    def copying(function):
        def wrapper(target, *arguments, **options):
            url = getattr(target, "location", target).url.removeprefix(f"{run}/")
            changes = function.__name__ != "remove" or target.exists()
            if changes and not url.startswith("lock/") and (run / "run.json").exists():
                copy = base / str(len(copies))
                shutil.copytree(run, copy, ignore=shutil.ignore_patterns("lock"))
                copies.append((f"{function.__name__} {url}", copy))
            return function(target, *arguments, **options)

        return wrapper

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in [(Location, "write"), (Location, "remove"), (ZarrOutput, "write")]:
            patch.setattr(owner, name, copying(getattr(owner, name)))
        tiny.run_here(data, run, "run", *OPTIONS)
    return run, copies


def assert_resumes(data, run, point, copy):
    folder = shutil.copytree(copy, copy.with_name("resumed"))
    try:
        assert "no job is running" in status(str(folder))
        tiny.run_here(data, folder, "run", *OPTIONS)
        for output in ("output/debiased.zarr", "output/full.zarr"):
            tiny.assert_same_fields(tiny.opened(run / output), tiny.opened(folder / output))
        assert files(folder) == files(run), point
    finally:
        shutil.rmtree(folder)


def test_a_run_resumes_from_a_sample_of_kills(data, killed):
    run, copies = killed
    assert len(copies) > 40
    for i in np.random.default_rng(0).permutation(len(copies))[:SAMPLE]:
        assert_resumes(data, run, *copies[i])


@pytest.mark.parametrize("scratch", ["samples", "generate"])
def test_scratch_is_removed_though_its_stage_is_marked_done(data, killed, scratch):
    run, copies = killed
    points = [c for c in copies if c[0].startswith("remove") and c[0].endswith(scratch)]
    assert_resumes(data, run, *points[-1])


def test_a_kill_between_finishing_the_two_outputs_loses_no_chunk(data, killed, monkeypatch):
    run, copies = killed
    monkeypatch.setattr(generate, "_write", lambda *_: pytest.fail("a chunk was written again"))
    point = "write output/full.zarr/zarr.json"
    assert_resumes(data, run, point, dict(copies)[point])
