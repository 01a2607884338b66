"""Whether the networks help where a linear start cannot: on a long record with a nonlinear bias."""

import json
from dataclasses import replace
from typing import Any

from raywx.benchmark.cases import synthetic_case
from raywx.config.loading import with_values
from raywx.data.storage import Location
from raywx.data.synthetic import TRUTH
from raywx.pipeline.run import run

_VARIANTS: dict[str, dict[str, Any]] = {
    "start_alone": {"step1.steps": 0, "output.calibrate": False},
    "start_and_networks": {"output.calibrate": False},
    "start_and_networks_quantile_weight_1": {"output.calibrate": False, "step1.quantile_weight": 1},
    "start_and_calibration": {"step1.steps": 0},
    "default": {},
}


def nonlinear_bias(folder: Location, quick: bool) -> dict[str, Any]:
    """The GCM is the truth without its skew. Each of the four data sets has ten years."""
    steps = dict.fromkeys(("train", "test", "reference", "truth"), 400 if quick else 14_600)
    overrides = ["output.resolution=5", "evaluate.baselines=false", "evaluate.bootstrap=20"]
    overrides += [
        f"step1.steps={2 if quick else 100}",
        "step1.learning_rate=0.01",
        "step1.batch_steps=5840",
    ]
    config = synthetic_case(folder, (4, 4), steps, overrides, gcm=replace(TRUTH, skew=0))
    found = {}
    for name, values in _VARIANTS.items():
        run(with_values(config, values), "evaluate")
        rows = json.loads((folder / "run/scores.json").read())["debiased"]
        for label, row in {"raw_gcm": "gcm", "floor": "floor", name: "raywx"}.items():
            found[label] = {
                s: rows[row][s]["value"] for s in ("bulk", "tails", "spectrum", "propagation")
            }
    return found
