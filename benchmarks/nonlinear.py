"""Whether the networks help where a linear correction cannot: on a nonlinear bias."""

from dataclasses import replace
from typing import Any

from raywx.config.loading import with_values
from raywx.evaluation.metrics.scorer import headline
from raywx.pipeline.evaluate import gather
from raywx.pipeline.plan import Plan
from raywx.pipeline.run import run
from raywx.store.storage import Location
from raywx.testing.cases import synthetic_case
from raywx.testing.synthetic import TRUTH

_VARIANTS: dict[str, dict[str, Any]] = {
    "start_alone": {"step1.steps": 0, "output.calibrate": False},
    "start_and_calibration": {"step1.steps": 0},
    "start_and_networks": {"output.calibrate": False},
    "start_and_networks_quantile_weight_1": {"output.calibrate": False, "step1.quantile_weight": 1},
    "default": {},
}


def nonlinear_bias(folder: Location, quick: bool) -> dict[str, Any]:
    """The GCM is the truth without its skew. Each of the four data sets has ten years."""
    steps = dict.fromkeys(("train", "test", "reference", "truth"), 400 if quick else 14_600)
    overrides = ["output.resolution=5"]
    overrides += [
        f"step1.steps={2 if quick else 60}",
        "step1.learning_rate=0.01",
        "step1.batch_steps=5840",
    ]
    config = synthetic_case(folder, (4, 4), steps, overrides, gcm=replace(TRUTH, skew=0))
    found = {}
    for name, values in _VARIANTS.items():
        variant = with_values(config, values)
        run(variant, "generate")
        data = gather(Plan.from_config(variant))
        sides = data.debiased
        rows = {"raw_gcm": sides.gcm_test, "floor": [sides.reference_train], name: sides.raywx}
        for label, fields in rows.items():
            if label not in found:
                found[label] = headline(fields, sides.reference_test, None, data.lat, data.lon)
    return found
