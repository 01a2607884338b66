"""Figures of the storm scores: composites with their tracks, and each year's severity."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from raywx.evaluation.names import ROW_LABELS
from raywx.evaluation.report.figures import canvas
from raywx.evaluation.report.figures.canvas import COLORS, INK

_SHADES = np.linspace(-1.1, 1.1, 12)


def composites(scores: dict[str, Any]) -> str | None:
    """Each method's mean storm at its peak, with its outline before and after."""
    rows = {row: own for row, own in scores["rows"].items() if own["composite"] and row != "floor"}
    if not rows:
        return None
    east, poleward = (np.array(scores["frame"][axis]) for axis in ("east", "poleward"))
    titles = [_title(row, own) for row, own in rows.items()]
    figure, axes = canvas.panels(
        titles, "degrees east of the peak", "degrees poleward", columns=2, height=2.3
    )
    for ax, own in zip(axes, rows.values(), strict=True):
        before, peak, after = np.ma.masked_invalid(np.array(own["composite"], float))
        shaded = ax.contourf(east, poleward, peak, _SHADES, cmap=colormaps["RdBu_r"], extend="both")
        for picture, style in ((before, "dashed"), (after, "solid")):
            if picture.count() and picture.min() < (outline := 0.6 * picture.max()) < picture.max():
                ax.contour(east, poleward, picture, [outline], colors=INK, linestyles=style)
        ax.plot(0, 0, "+", color="white")
        ax.grid(False)
    height = figure.get_figheight()
    bar = figure.add_axes((0.55, 1 - 0.16 / height, 0.35, 0.09 / height))
    bar.grid(False)
    figure.colorbar(shaded, bar, orientation="horizontal", ticks=[-1, -0.5, 0, 0.5, 1])
    figure.text(0.53, 1 - 0.12 / height, "share of the peak's value", ha="right", va="center")
    return canvas.as_svg(figure)


def _title(row: str, own: dict[str, Any]) -> str:
    speed, direction = own["speed"], own["direction"]["value"]
    if speed["value"] is None:
        return ROW_LABELS[row]
    star = "*" if speed["short"] else ""
    return f"{ROW_LABELS[row]}: {speed['value']:.1f} m/s, direction {round(direction)}°{star}"


def severities(scores: dict[str, Any]) -> str | None:
    """Each year's severities against their return periods. It needs two years."""
    rows = {row: own for row, own in scores["rows"].items() if own["years"] > 1 and row != "floor"}
    if "reference" not in rows:
        return None
    titles = {"worst_by_year": "A year's worst storm", "total_by_year": "A year's summed severity"}
    figure, axes = canvas.panels(
        list(titles.values()), "return period (years)", "severity (km²)", height=2.4
    )
    longest = 1.5 * max(own["years"] for own in rows.values()) + 0.5
    for ax, key in zip(axes, titles, strict=True):
        for row, own in rows.items():
            # These are the median-unbiased plotting positions, as in the return levels.
            periods = (own["years"] + 1 / 3) / (np.arange(own["years"], 0, -1) - 1 / 3)
            ax.plot(periods, np.sort(own[key]), "o-", color=COLORS[row], markersize=3)
        canvas.log_y(ax)
        canvas.log_x(ax, 1, 1.1 * longest, (1, 2, 5, 10, 20, 50, 100, 1000))
    canvas.legend(figure, list(rows))
    return canvas.as_svg(figure)
