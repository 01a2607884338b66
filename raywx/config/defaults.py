"""The defaults that depend on the preset and on the version of raywx that made a run."""

from typing import Any, Literal, get_args

from raywx.config.section import Section, as_list, section_of
from raywx.config.training import PAPER_QUANTILES, Step1, Step2

Values = dict[str, Any]
DefaultsVersion = Literal["0.1.0", "0.2.0"]
VERSIONS: tuple[DefaultsVersion, ...] = get_args(DefaultsVersion)

_FULL_BATCHES = {"steps": 60, "learning_rate": 0.003, "validate_every": 5, "patience": 4}
# The training of version 0.1.0, which the paper's preset keeps.
_FIRST_STEPS: dict[str, Values] = {
    "step1": {**_FULL_BATCHES, **Step1.added, "batch_steps": None},
    "step2": {
        **_FULL_BATCHES,
        **Step2.added,
        "batch_steps": 2920,
        "mode": "sequential",
        "channels": 32,
    },
}
_PAPER_STEP = {
    "closed_form": False,
    "share_weights": False,
    "halo": 6,
    "quantiles": PAPER_QUANTILES,
    "spectrum_form": "real_imaginary",
}
PRESETS: dict[str, dict[str, Values]] = {
    "default": {},
    "paper": {
        "step1": {
            **_FIRST_STEPS["step1"],
            **_PAPER_STEP,
            "hidden": 60,
            "seasonal": False,
            "quantile_weight": 1.0,
        },
        "step2": {
            **_FIRST_STEPS["step2"],
            **_PAPER_STEP,
            "channels": 64,
            "blocks": 4,
            "noise": False,
            "quantile_weight": 0.1,
            "spectrum_weight": 0.1,
        },
        "output": {"calibrate": False},
    },
}

# For each earlier version, the defaults that the next version changed. A new key belongs here
# too, with the value that gives the earlier behaviour. Entries under "default" replace the fields'
# own defaults, so a preset still wins over them. Entries under another preset replace its values.
EARLIER_DEFAULTS: dict[str, dict[str, Values]] = {
    "0.1.0": {
        "default": {
            "reference": {"aggregate": False},
            "tune": {"metric": "validation"},
            "auto_bounds": False,
            **_FIRST_STEPS,
        }
    },
}

_STEP_KEYS = (
    "steps learning_rate share_weights closed_form halo batch_steps validate_every patience "
    "quantiles quantile_weight spectrum_weight spectrum_form"
)
# Version 0.1.0 stored these keys, and no `defaults`.
_KEYS_OF_0_1_0 = {
    **dict.fromkeys(["run_dir", "variables", "coarse_level", "fine_level", "region"], ""),
    **dict.fromkeys(["preset", "seed", "shards"], ""),
    "gcm": "train validation test",
    "reference": "source train validation test",
    "step1": f"{_STEP_KEYS} hidden seasonal harmonics trend_days",
    "step2": f"{_STEP_KEYS} channels blocks loss mode noise",
    "output": "resolution winds realisations calibrate chunk_steps",
    "evaluate": "points baselines bootstrap memory_gb",
    "tune": "step samples concurrency grace space",
    "resources": "cpus gpus accelerator block_mb wait_seconds checkpoint_seconds max_failures",
}


def stored_by_0_1_0(values: Values) -> bool:
    """Whether a config has no `defaults` key, and spells out every key that 0.1.0 stored."""
    return "defaults" not in values and all(
        name in values
        and all(isinstance(values[name], dict) and key in values[name] for key in keys.split())
        for name, keys in _KEYS_OF_0_1_0.items()
    )


def implied_values(version: Any, preset: Any) -> Values:
    """The values that replace the fields' own defaults, nested as in a config."""
    since = VERSIONS[VERSIONS.index(version) :] if version in VERSIONS else ()
    tables = [EARLIER_DEFAULTS.get(name, {}) for name in reversed(since)]
    layers = [table.get("default", {}) for table in tables]
    if isinstance(preset, str) and preset != "default":
        layers += [table.get(preset, {}) for table in (PRESETS, *tables)]
    merged: Values = {}
    for layer in layers:
        merged = _merged(merged, layer)
    return merged


def _merged(under: Any, over: Any) -> Any:
    if not (isinstance(under, dict) and isinstance(over, dict)):
        return over
    return under | {key: _merged(under.get(key), value) for key, value in over.items()}


def fill(given: Any, implied: Values, section: type[Section]) -> Any:
    """Add the implied values to those given for a section, or for each section of a list."""
    if isinstance(given, list | tuple):
        return [fill(item, implied, section) for item in given]
    values = _as_mapping(given, section)
    if values is None:
        return given
    for key, value in implied.items():
        field = section.model_fields[key]
        inner = section_of(section.annotation_of(key))
        if not (inner and isinstance(value, dict)):
            values.setdefault(key, value)
        elif key in values or isinstance(field.default, Section):
            values[key] = fill(values.get(key, {}), value, inner)
    return values


def forget_filled(model: Section, given: Any, implied: Values) -> None:
    """Take what `fill` added out of `model_fields_set`, which then holds only the user's keys.

    Another preset or version can then be applied to the same choices later.
    """
    values = _as_mapping(given, type(model)) or {}
    for key, value in implied.items():
        if key not in values:
            model.model_fields_set.discard(key)
        elif isinstance(value, dict):
            for item, typed in zip(
                as_list(getattr(model, key)), as_list(values[key]), strict=False
            ):
                if isinstance(item, Section):
                    forget_filled(item, typed, value)


def _as_mapping(given: Any, section: type[Section]) -> Values | None:
    if isinstance(given, Section):
        return given.model_dump(exclude_unset=True)
    return section.without_aliases(given) if isinstance(given, dict) else None
