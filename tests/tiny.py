"""A case small enough to run in seconds, and ways to run it."""

import re
import subprocess
import sys
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np

from raywx.testing.local_pool import LocalPool as PoolHere

ROOT = Path(__file__).resolve().parents[1]
CONFIG = """\
run_dir: run
coarse_level: 3
fine_level: 5
region: {lat: [30, 60], lon: [-20, 30]}
gcm:
  train: [gcm-1.zarr]
  test: [gcm-2.zarr]
reference:
  source: reference.zarr
  train: [[2001, 2001]]
  test: [[2002, 2002]]
step1: {steps: 8, validate_every: 2, hidden: 8, learning_rate: 0.01}
step2: {steps: 4, validate_every: 2, channels: 8, learning_rate: 0.003}
output: {resolution: 10}
evaluate: {baselines: false, bootstrap: 20, points: {Paris: [48.9, 2.4]}}
shards: 1
"""


def write_case(folder):
    from raywx.store.storage import Location
    from raywx.testing.synthetic import GCM, TRUTH, write_weather

    root = Location.from_path(folder)
    write_weather(root / "gcm-1.zarr", GCM, 3, 1460, 1)
    write_weather(root / "gcm-2.zarr", GCM, 3, 1460, 2)
    write_weather(root / "reference.zarr", TRUTH, 5, 2920, 3)
    (root / "case.yaml").write(CONFIG.encode())
    return folder


def config(data, run_dir, *overrides):
    from raywx.config.loading import load_config

    return load_config(f"{data}/case.yaml", [f"run_dir={run_dir}", *overrides])


def run_here(data, run_dir, stage, *overrides, keep_last=True):
    run_config_here(config(data, run_dir, *overrides), stage, keep_last)
    return run_dir


def run_config_here(settings, stage, keep_last=False):
    """Run a stage in this process. `keep_last` keeps networks that validation would drop."""
    from raywx.pipeline.run import run
    from raywx.training import schedule

    with (
        mock.patch("raywx.pipeline.run.WorkerPool", PoolHere),
        mock.patch("raywx.pipeline.catalogue.stage.WorkerPool", PoolHere),
        mock.patch.object(schedule, "LEAST_GAIN", -1 if keep_last else schedule.LEAST_GAIN),
    ):
        run(settings, stage)


def command(*arguments, **options):
    """Run the `raywx` command in a process of its own."""
    line = [sys.executable, "-m", "raywx", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, **options)


def stored_results(files):
    """The identity of each file of the stored run on S3, but for those that any command writes."""
    rewritten = re.compile(r"/(lock/|headers/|(run|model|catalogue)\.json|config\.yaml|years\.)")
    found = files.find("s3://raywx-stored/run", detail=True)
    return {n: (i["ETag"], i["LastModified"]) for n, i in found.items() if not rewritten.search(n)}


def peak_memory(work):
    """The bytes that `work` needs at most, as the lower of two measurements.

    tracemalloc sees the whole process, so one measurement can include an unrelated allocation.
    """
    peaks = []
    for _ in range(2):
        tracemalloc.start()
        try:
            work()
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    return min(peaks)


def blocks(page, language):
    """The examples on a page of the docs."""
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def opened(path):
    import xarray as xr

    return xr.open_zarr(path, chunks=None).load()


def weather(data, name="gcm-2"):
    import xarray as xr

    return xr.open_zarr(data / f"{name}.zarr", chunks=None, consolidated=False).load()


def assert_same_fields(a, b, tolerance=1e-4):
    """Equal everywhere, to a share of each variable's standard deviation."""
    assert dict(a.sizes) == dict(b.sizes)
    for name in a.data_vars:
        scale = float(a[name].std())
        np.testing.assert_allclose(b[name].values / scale, a[name].values / scale, atol=tolerance)


def training(run_dir):
    """Step 1's history and best weights."""
    from raywx.store.history import History, read_pieces
    from raywx.store.storage import Location

    root = Location.from_path(run_dir)
    folder = root / (root / "model.json").read_record("model")["parts"]["step1"]
    history = History.from_folder(folder)
    assert history.best_step > 0, "the case must keep trained weights for this comparison to bite"
    return history, read_pieces(folder / "networks", history.pieces, slice(0, 10**6))


def assert_same_training(a, b):
    (first, weights), (second, others) = training(a), training(b)
    assert first.best_step == second.best_step
    np.testing.assert_allclose(second.losses, first.losses, rtol=1e-4)
    np.testing.assert_allclose(second.scores, first.scores, rtol=1e-4)
    for name, values in weights.items():
        np.testing.assert_allclose(others[name], values, atol=1e-4)
