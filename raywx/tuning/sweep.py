"""A sweep's record: its trials, their ranking, the table and the plot."""

import io
import json
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from raywx.store.storage import Location

Status = Literal["pending", "finished", "stopped", "failed"]


@dataclass
class Trial:
    """One trial's record. `curve` holds (optimisation step, best validation score so far)."""

    number: int
    values: dict[str, Any]
    status: Status = "pending"
    curve: list[list[float]] = field(default_factory=list)
    error: str = ""

    @property
    def score(self) -> float:
        return self.curve[-1][1] if self.curve else float("inf")

    def add_point(self, step: int, score: float) -> None:
        """Extend the curve. Points from `step` on are dropped, as a retried trial repeats them."""
        self.curve = [*(point for point in self.curve if point[0] < step), [step, score]]

    @property
    def name(self) -> str:
        return f"trial-{self.number:04d}"

    def folder(self, sweep: Location) -> Location:
        return sweep / self.name

    def write(self, sweep: Location) -> None:
        (self.folder(sweep) / "trial.json").write_record("sweep", asdict(self))

    @classmethod
    def stored(cls, sweep: Location) -> dict[int, "Trial"]:
        records = [
            sweep / name / "trial.json" for name in sweep.names() if name.startswith("trial-")
        ]
        found = [cls(**record.read_record("sweep")) for record in records if record.exists()]
        return {trial.number: trial for trial in found}


def ranked(trials: list[Trial]) -> list[Trial]:
    """Sort the best first. Trials that ran to their end come before those that did not."""
    order = ("finished", "stopped", "pending", "failed")
    return sorted(trials, key=lambda trial: (order.index(trial.status), trial.score, trial.number))


def _label(value: Any) -> str:
    if isinstance(value, dict):
        return " ".join(map(_label, value.values()))
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def table(trials: list[Trial]) -> str:
    """Return the ranking as a text table."""
    keys = list(dict.fromkeys(key for trial in trials for key in trial.values))
    rows = [["rank", "trial", "score", "steps", "status", *keys]]
    for rank, trial in enumerate(ranked(trials), 1):
        scored = trial.curve and trial.status != "failed"
        reached = [f"{trial.score:.4f}", f"{trial.curve[-1][0]:g}"] if scored else ["-", "-"]
        values = [_label(trial.values[key]) for key in keys]
        rows.append([str(rank), str(trial.number), *reached, trial.status, *values])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def plot(trials: list[Trial]) -> bytes:
    """Return a PNG of every trial's curve, and of the score against each swept key."""
    from matplotlib.figure import Figure

    scored = [trial for trial in ranked(trials) if trial.curve and trial.status != "failed"]
    keys = list(dict.fromkeys(key for trial in scored for key in trial.values))
    figure = Figure(
        figsize=(4.2 * min(len(keys) + 1, 2), 3.4 * (len(keys) // 2 + 1)), layout="constrained"
    )
    panels = iter(figure.subplots(len(keys) // 2 + 1, min(len(keys) + 1, 2), squeeze=False).flat)
    colours = {t.number: "tab:blue" if t.status == "finished" else "0.65" for t in scored}
    colours |= {trial.number: "tab:red" for trial in scored[:1]}
    curves = next(panels)
    for trial in reversed(scored):
        curves.plot(*zip(*trial.curve, strict=True), marker=".", color=colours[trial.number])
    curves.set(xlabel="optimisation step", ylabel="best validation score")
    curves.set_title("red: best; blue: finished; grey: stopped", fontsize=10)
    for key, panel in zip(keys, panels, strict=False):
        values = [trial.values[key] for trial in scored]
        numeric = all(type(value) in (int, float) for value in values)
        labels = values if numeric else [_label(v)[:24].replace("$", r"\$") for v in values]
        panel.scatter(labels, [t.score for t in scored], color=[colours[t.number] for t in scored])
        panel.set(xlabel=key, ylabel="validation score")
        if numeric and 0 < 8 * min(values) < max(values):
            panel.set_xscale("log")
        if not numeric:
            panel.tick_params("x", labelrotation=30, labelsize=8)
    for unused in figure.axes[len(keys) + 1 :]:
        unused.set_axis_off()
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    return image.getvalue()
