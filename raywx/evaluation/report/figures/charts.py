"""Charts of what scores.json holds, and the training curves."""

from typing import Any

import numpy as np

from raywx.evaluation.data import TrainingCurve
from raywx.evaluation.report.figures import canvas
from raywx.evaluation.report.figures.canvas import COLORS, Quantity

_CURVE_POINTS = 300
_BANDED = ("raywx", "reference")


def return_levels(scores: dict[str, Any], quantity: Quantity, tail: str) -> str | None:
    """Return-level curves, dashed beyond the record's length. None if nothing could be fitted."""
    periods = np.array(scores["periods"])
    places = {name: p["variables"][quantity.name][tail] for name, p in scores["points"].items()}
    if all(fit["levels"][-1]["value"] is None for p in places.values() for fit in p.values()):
        return None
    titles = [name + "*" * any(p[row]["short"] for row in _BANDED) for name, p in places.items()]
    figure, axes = canvas.panels(titles, "return period (years)", quantity.label)
    for ax, fits in zip(axes, places.values(), strict=True):
        for row, fit in fits.items():
            value, low, high = (
                np.array([level[key] for level in fit["levels"]], float) / quantity.factor
                for key in ("value", "low", "high")
            )
            within = np.array([not level["beyond_record"] for level in fit["levels"]])
            beyond = slice(max(within.sum() - 1, 0), None)
            ax.plot(periods[within], value[within], color=COLORS[row])
            ax.plot(periods[beyond], value[beyond], color=COLORS[row], dashes=(3, 2))
            if row in _BANDED:
                ax.fill_between(periods, low, high, color=COLORS[row], alpha=0.11, linewidth=0)
        values = [level["value"] for fit in fits.values() for level in fit["levels"]]
        if fitted := [value / quantity.factor for value in values if value is not None]:
            # The bands of a short record would flatten every line.
            room = 0.25 * (max(fitted) - min(fitted)) or 1
            ax.set_ylim(min(fitted) - room / 2, max(fitted) + room)
        else:
            ax.text(0.5, 0.5, "too few peaks for a fit", ha="center", transform=ax.transAxes)
            ax.set_yticks([])
        canvas.log_x(ax, periods[0], periods[-1], (0.1, 1, 10, 100))
    canvas.legend(figure, list(fits))
    return canvas.as_svg(figure)


def events(scores: dict[str, Any], quantity: Quantity) -> str:
    kinds = {
        "spells": ("Share of spells at least this long", "hours", 1),
        "footprints": ("Share of extreme area in events this large", "million km²", 1e6),
        "joint_tails": ("Probability of an extreme to the east too", "degrees east", 1),
    }
    figure, axes = canvas.panels([title for title, _, _ in kinds.values()], "", "", height=2.2)
    for ax, (kind, (_, xlabel, unit)) in zip(axes, kinds.items(), strict=True):
        for row, described in scores.items():
            x, y = np.reshape(described["variables"][quantity.name][kind]["curve"], (-1, 2)).T
            ax.plot(x / unit, y, color=COLORS[row], marker="o" if len(x) < 9 else "", markersize=3)
        ax.set_xlabel(xlabel)
        if kind == "joint_tails":
            ax.set_ylim(bottom=0)
        else:
            canvas.log_y(ax)
    canvas.legend(figure, list(scores))
    return canvas.as_svg(figure)


def rain_spells(scores: dict[str, Any]) -> str:
    rows: list[str] = [
        row for row in ("gcm", "eqm_seasonal", "raywx", "reference") if row in scores
    ]
    titles = {kind: f"Share of {kind} spells at least this long" for kind in ("wet", "dry")}
    figure, axes = canvas.panels(list(titles.values()), "days", "", height=2.2)
    for ax, kind in zip(axes, titles, strict=True):
        for row in rows:
            curve = np.reshape(scores[row]["curves"][f"{kind}_spell"], (-1, 2))
            ax.plot(*curve.T, color=COLORS[row], marker="o", markersize=2)
        canvas.log_y(ax)
    canvas.legend(figure, rows)
    return canvas.as_svg(figure)


def spatial_spectrum(scores: dict[str, Any], quantity: Quantity) -> str:
    degrees, rows = scores["degrees"], scores["variables"][quantity.name]
    title = "Variance in each degree" + (", tapered estimate" if scores["tapered"] else "")
    titles = [title, "Relative to the reference"]
    unit = f"({quantity.unit})²" if quantity.unit else ""
    figure, axes = canvas.panels(titles, "spherical-harmonic degree", unit, height=2.4)
    target = np.where(np.array(rows["reference"]) > 0, rows["reference"], np.nan)
    for row, power in rows.items():
        axes[0].plot(degrees, np.array(power) / quantity.factor**2, color=COLORS[row])
        axes[1].plot(degrees, power / target, color=COLORS[row])
    canvas.log_y(axes[0])
    axes[1].set_ylim(1 / 16, 16)
    axes[1].set_yscale("log", nonpositive="mask")
    axes[1].set_yticks([1 / 8, 1 / 2, 1, 2, 8], ["1/8", "1/2", "1", "2", "8"])
    axes[1].minorticks_off()
    for ax in axes:
        canvas.log_x(ax, degrees[0], degrees[-1], tuple(2**i for i in range(10)))
    canvas.legend(figure, list(rows))
    return canvas.as_svg(figure)


def training(curves: list[TrainingCurve]) -> str:
    """A row for each training: its loss, and its validation score with the best step marked."""
    titles = [f"{c.name}: {what}" for c in curves for what in ("training loss", "validation score")]
    figure, axes = canvas.panels(titles, "optimisation step", "", columns=2, gap=0.8)
    for curve, loss_ax, score_ax in zip(curves, axes[::2], axes[1::2], strict=True):
        losses = np.reshape(curve.losses, (-1, 2)).astype(float)
        if len(losses) > _CURVE_POINTS:
            losses = np.array([part.mean(0) for part in np.array_split(losses, _CURVE_POINTS)])
        for ax, points in ((loss_ax, losses), (score_ax, np.reshape(curve.scores, (-1, 2)))):
            marker = "o" if len(points) < 30 else ""
            ax.plot(*points.T, color=COLORS["raywx"], marker=marker, markersize=3)
            ax.locator_params(axis="x", integer=True)
            if not len(points):
                ax.text(0.5, 0.5, "none recorded", ha="center", transform=ax.transAxes)
                ax.set(xticks=[], yticks=[])
        if curve.scores:
            score_ax.axvline(curve.best_step, color=canvas.INK, dashes=(3, 2), linewidth=1)
    return canvas.as_svg(figure)
