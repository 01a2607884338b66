import logging

import pytest

from raywx.pipeline import estimate
from raywx.pipeline.plan import Plan
from tests import tiny


@pytest.mark.slow
def test_the_objects_and_bytes_of_a_run_are_foreseen(data, finished):
    plan = Plan.from_config(tiny.config(data, finished.with_name("not-begun")))
    prepared = [file for file in (finished / "prepared").rglob("*") if file.is_file()]
    chunks = [file for file in finished.glob("output/*/*/c/*/*/*/*") if file.is_file()]
    assert estimate.objects(plan) == {"wavelet stores": len(prepared), "outputs": len(chunks)}
    assert estimate.storage(plan, estimate.needs(plan))["wavelet stores"] == pytest.approx(
        sum(file.stat().st_size for file in prepared), rel=0.15
    )


@pytest.mark.slow
def test_a_run_that_is_too_large_for_s3_draws_warnings(data, s3, monkeypatch):
    warnings = []
    monkeypatch.setattr(logging.getLogger("raywx"), "warning", lambda _, m: warnings.append(m))
    plan = Plan.from_config(tiny.config(data, f"{s3}/run"))
    estimate.refuse_too_large(plan, estimate.needs(plan))
    assert warnings == []

    monkeypatch.setattr(estimate, "_MANY_OBJECTS", 5)
    monkeypatch.setattr(estimate, "_MANY_REQUESTS", 5)
    estimate.refuse_too_large(plan, [estimate.Need("step2", "step 2", 1, 1, 1, 155 * 10**9)])
    for warning, cause in zip(warnings, ["155 GB of weights", "objects", "requests"], strict=True):
        assert cause in warning


def test_the_storm_loss_counts_in_a_shards_memory(data):
    def memory(*overrides):
        plan = Plan.from_config(tiny.config(data, "run", "region=global", *overrides))
        return estimate.needs(plan)[0].memory

    # Level 4 has 496 centers, and a batch has about 1,000 steps.
    assert 0.1e9 < memory() - memory("step1.storm_weight=0") < 0.3e9
