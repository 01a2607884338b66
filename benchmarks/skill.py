"""How much sooner the default reaches the best validation score of the paper's recipe."""

import time
from typing import Any

from raywx.config.loading import with_values
from raywx.config.schema import Config
from raywx.pipeline import step1
from raywx.pipeline.plan import Plan
from raywx.pipeline.prepare import prepare
from raywx.pipeline.run import working_on
from raywx.store.history import History
from raywx.training.coordinator import train


def time_to_skill(config: Config, budget: int) -> dict[str, Any]:
    """Train both presets on the same centers and warm actors, for `budget` steps each.

    The clock runs from prepared data, so it counts the linear correction and loading the shards.
    """
    equal = {"step1.steps": budget, "step1.patience": budget, "step1.halo": config.step1.halo}
    base = Plan.from_config(config)
    with working_on(base, "benchmark") as pool:
        prepare(base, pool, tests=False)

        def curve(preset: str, changes: dict[str, Any]) -> list[tuple[float, float]]:
            plan = Plan(with_values(config, {"preset": preset, **equal, **changes}), base.inputs)
            folder, points = base.root / "benchmark", []
            folder.remove()
            began = time.perf_counter()

            def note(history: History) -> None:
                points.append((time.perf_counter() - began, history.scores[-1][1]))

            train(step1.debias_task(plan, pool), pool, config.resources, folder, note)
            folder.remove()
            return points

        for preset in ("default", "paper"):
            curve(preset, {"step1.steps": 1})  # an untimed run loads imports and kernels
        paper = curve("paper", {})
        default = curve("default", {"step1.patience": config.step1.patience})
    slow, target = min(paper, key=lambda point: point[1])
    fast = next((when for when, score in default if score <= target), None)
    return {
        "ratio": slow / fast if fast else 0.0,  # 0: the default never matched it
        "budget_steps": budget,
        "paper_best_score": target,
        "paper_seconds": slow,
        "default_seconds": fast,
        "default_start_score": default[0][1],
        "default_best_score": min(score for _, score in default),
    }
