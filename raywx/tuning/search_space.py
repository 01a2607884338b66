"""The settings that a sweep tries."""

import math
from typing import Any

import numpy as np

from raywx.config.schema import Config
from raywx.config.training import PAPER_QUANTILES
from raywx.errors import ConfigError

Values = dict[str, Any]
_RANGES = ("uniform", "loguniform", "randint")
_SPACINGS = [
    *(
        {"family": f, "tail": tail}
        for f in ("normal", "logit", "chebyshev")
        for tail in (0.001, 0.01)
    ),
    {"family": "uniform", "tail": 0.01},
    PAPER_QUANTILES,
]


def default_space(config: Config) -> Values:
    step = config.tune.step
    if step == 2 and config.step2.generative:
        return {
            "step2.storm_weight": {"loguniform": [10, 160]},
            "step2.learning_rate": {"loguniform": [0.001, 0.01]},
        }
    # In Step 1 the statistical losses are all there is; in Step 2 they only regularise.
    quantile, spectrum = ([0.01, 1], [0.3, 3]) if step == 1 else ([0.001, 0.3], [0.001, 0.3])
    space: Values = {
        "quantiles": _SPACINGS,
        "quantile_weight": {"loguniform": quantile},
        "spectrum_weight": {"loguniform": spectrum},
    }
    if step == 1 and config.step1.validate_storms:
        space["storm_weight"] = {"loguniform": [3, 100]}
    return {f"step{step}.{key}": value for key, value in space.items()}


def trials(config: Config) -> list[Values]:
    """Draw each trial's values. Raising `tune.samples` leaves the earlier trials as they are.

    A space of choices alone is drawn without repeats. The default space begins with the config as
    it stands, so that its winner is no worse than that.
    """
    space = {
        key: _checked(key, spec)
        for key, spec in sorted((config.tune.space or default_space(config)).items())
    }
    finite = all(kind == "choice" for kind, _ in space.values())
    distinct = math.prod(len({repr(o) for o in options}) for _, options in space.values())
    count = min(config.tune.samples, distinct) if finite else config.tune.samples
    rng = np.random.default_rng(config.seed)
    drawn: list[Values] = []
    if not config.tune.space:
        settings = config.model_dump()[f"step{config.tune.step}"]
        drawn.append({key: settings[key.partition(".")[2]] for key in space})
    while len(drawn) < count:
        values = {key: _draw(*spec, rng) for key, spec in space.items()}
        if not finite or repr(values) not in map(repr, drawn):
            drawn.append(values)
    return drawn


def _checked(key: str, spec: Any) -> tuple[str, list[Any]]:
    if key.split(".")[0] in ("run_dir", "tune"):
        raise ConfigError(f"tune.space: {key} belongs to the sweep as a whole, and cannot be swept")
    if isinstance(spec, list):
        spec = {"choice": spec}
    kind, options = (
        next(iter(spec.items())) if isinstance(spec, dict) and len(spec) == 1 else ("", None)
    )
    if kind not in ("choice", *_RANGES) or not isinstance(options, list) or not options:
        raise ConfigError(
            f"tune.space: {key}: give a list of choices, or one of {', '.join(_RANGES)} with its "
            "bounds, such as {loguniform: [0.1, 10]}"
        )
    if kind in _RANGES:
        numbers = len(options) == 2 and all(isinstance(x, int | float) for x in options)
        if not numbers or options[0] >= options[1] or (kind == "loguniform" and options[0] <= 0):
            raise ConfigError(
                f"tune.space: {key}: {kind} takes [low, high], rising, "
                "and above 0 if on a log scale"
            )
    return kind, options


def _draw(kind: str, options: list[Any], rng: np.random.Generator) -> Any:
    if kind == "choice":
        return options[rng.integers(len(options))]
    if kind == "randint":
        return int(rng.integers(options[0], options[1], endpoint=True))
    value = rng.uniform(*options) if kind == "uniform" else np.exp(rng.uniform(*np.log(options)))
    return min(max(float(f"{value:.3g}"), options[0]), options[1])
