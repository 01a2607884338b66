import pytest

from raywx.store.config_change import describe_change

OLD = "seed: 0\ngcm: {train: [{path: a}]}\nevaluate: {points: {Paris: [49, 2]}}\nshards: 1\n"
# The same config, as a raywx with more settings would store it.
NEW = OLD.replace("path: a", "path: a, units: {}") + "fine_level: 5\n"


@pytest.mark.parametrize(
    ("after", "stale", "same_inputs", "cause"),
    [
        (NEW.replace("seed: 0", "seed: 1"), "model.json", True, "changed in seed"),
        (NEW.replace("path: a", "path: b"), "model.json", False, "changed in gcm.train.path"),
        (NEW.replace("Paris", "no"), "scores.json", True, "points.no, evaluate.points.Paris"),
        (NEW.replace("shards: 1", "shards: 2"), "model.json", False, "how it is read, has changed"),
        (NEW, "scores.json", False, "an input, or how it is read, has changed"),
        (NEW, "scores.json", True, "xsdba is installed or removed"),
        (NEW, "model.json", True, "a setting that the earlier one did not have"),
    ],
)
def test_the_cause_of_a_change_is_named(after, stale, same_inputs, cause):
    assert describe_change(OLD, after, [stale], same_inputs).endswith(cause)
