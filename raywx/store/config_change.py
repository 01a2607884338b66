"""Why a run folder's results are out of date, in words for the log."""

from collections.abc import Collection, Iterator
from typing import Any

from raywx.config.schema import Config
from raywx.config.yaml_text import parse

_NO_EFFECT_ON_RESULTS = "run_dir", "shards", "resources", "tune", "catalogue"
_EVALUATION = {"scores.json", "report.html"}


def describe_change(before: str, after: str, stale: Collection[str], same_inputs: bool) -> str:
    """Name the cause of a change.

    Args:
        before: The YAML of the config that made the results.
        after: The YAML of the present config.
        stale: The results that are out of date.
        same_inputs: Whether both configs lead to the same wavelet stores.
    """
    changed = dict.fromkeys(_changed_keys(parse(before), parse(after), "", _setting_names()))
    if keys := [key for key in changed if key.partition(".")[0] not in _NO_EFFECT_ON_RESULTS]:
        return f"the config has changed in {', '.join(keys)}"
    if not same_inputs:
        return "an input, or how it is read, has changed"
    if _EVALUATION.issuperset(stale):
        return "the evaluation has changed, as it does when xsdba is installed or removed"
    return "the config uses a setting that the earlier one did not have"


def _changed_keys(old: Any, new: Any, key: str, settings: set[str]) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in new | old:
            # A stored config lists every setting of its raywx, so one that it lacks is newer.
            # Other names are entries that the user added to a mapping.
            if name in old or name not in settings:
                inner = f"{key}.{name}".lstrip(".")
                yield from _changed_keys(old.get(name), new.get(name), inner, settings)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for old_item, new_item in zip(old, new, strict=True):
            yield from _changed_keys(old_item, new_item, key, settings)
    elif old != new:
        yield key


def _setting_names() -> set[str]:
    """The names of the settings in all sections of the config."""
    schema = Config.model_json_schema()
    sections = [schema, *schema["$defs"].values()]
    return {name for section in sections for name in section.get("properties", ())}
