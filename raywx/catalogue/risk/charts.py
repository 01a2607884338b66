"""The risk page's charts and maps. Each is one small picture, so a phone can show it whole."""

import calendar

import numpy as np
import pandas as pd
import scipy.stats
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from raywx.evaluation.report.figures import canvas
from raywx.evaluation.report.figures.canvas import INK
from raywx.evaluation.report.figures.projection import Projection

_BLUE = canvas.COLORS["raywx"]
_WIDTH, _HEIGHT = 3.7, 2.5  # inches


def _chart(xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = canvas.blank(_HEIGHT, _WIDTH)
    ax = figure.add_axes((0.17, 0.18, 0.78, 0.78), xlabel=xlabel, ylabel=ylabel)
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return figure, ax


def return_curve(
    periods: np.ndarray,
    values: np.ndarray,
    label: str,
    *,
    reference: tuple[np.ndarray, np.ndarray] | None = None,
    top: float | None = None,
) -> str:
    """A curve and its interval against the return period.

    Args:
        periods: The return periods.
        values: (period, 3) The estimate, and the low and the high end of its interval.
        label: Of the vertical axis.
        reference: The return periods and the values of the reference's own annual maxima.
        top: If given, the vertical axis runs from 0 to this.
    """
    figure, ax = _chart("return period (years)", label)
    level, low, high = values.T
    ax.fill_between(periods, low, high, color=_BLUE, alpha=0.2, linewidth=0)
    ax.plot(periods, level, color=_BLUE, label="catalogue")
    longest = periods[np.isfinite(level)].max(initial=2)
    if reference is not None and len(reference[0]):
        ax.plot(*reference, "o", color=INK, markersize=2.5, label="reference")
        # Without a frame, the legend's dot would pass for one of the reference's years.
        ax.legend(frameon=True, fontsize=8)
        longest = max(longest, reference[0].max())
    ticks = (1, 2, 5, 10, 20, 50, 100, 200) if longest < 300 else tuple(10.0 ** np.arange(6))
    canvas.log_x(ax, 1, 1.1 * longest, ticks)
    if top is not None:
        ax.set_ylim(0, 1.03 * top or 1)
    return canvas.as_svg(figure)


def by_month(months: pd.Series, values: pd.Series, label: str) -> str:
    figure, ax = _chart("month of the event's peak", label)
    ax.bar(range(len(months)), values, color=_BLUE)
    ax.set_xticks(range(len(months)), [calendar.month_abbr[month] for month in months], size=7)
    ax.grid(False, axis="x")
    return canvas.as_svg(figure)


def annual_counts(counts: np.ndarray, weight: np.ndarray) -> str:
    """How often each count occurs, beside the Poisson distribution with the same mean."""
    figure, ax = _chart("events in a year", "share of years (%)")
    numbers = np.arange(max(counts.min() - 1, 0), counts.max() + 2)
    shares = np.bincount(counts, weight, counts.max() + 2)[numbers]
    ax.bar(numbers, 100 * shares, color=_BLUE, label="catalogue")
    independent = 100 * scipy.stats.poisson.pmf(numbers, weight @ counts)
    ax.plot(numbers, independent, "o", color=INK, markersize=2.5, label="if independent")
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    ax.set_ymargin(0.3)
    ax.grid(False, axis="x")
    ax.legend(frameon=False, fontsize=8, ncols=2, loc="upper center")
    return canvas.as_svg(figure)


def field_map(
    projection: Projection, field: np.ndarray, limits: tuple[float, float], label: str, colors: str
) -> str:
    """A map of (lat, lon) with its color bar. Cells that are NaN stay blank."""
    known = np.isfinite(field)
    # Dividing by the interpolated mask keeps blank cells from bleeding into their neighbors.
    cover = projection.image(known.astype(float))
    pixels = projection.image(np.where(known, field, 0)) / np.where(cover >= 0.5, cover, np.nan)
    height = min((_WIDTH - 0.04) * projection.aspect, 3.2)
    width, total = height / projection.aspect, height + 0.6
    figure = canvas.blank(total, _WIDTH)
    ax = figure.add_axes(((1 - width / _WIDTH) / 2, 0.58 / total, width / _WIDTH, height / total))
    low, high = limits
    image = ax.imshow(pixels, colors, extent=(0, 1, 0, 1), origin="lower", aspect="auto")
    image.set_clim(low, high if high > low else low + 1)
    ax.plot(*projection.coast.T, color=INK, linewidth=0.45)
    ax.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
    ax.spines[:].set_visible(not projection.polar)
    bar = figure.add_axes((0.15, 0.41 / total, 0.7, 0.1 / total))
    bar.grid(False)
    figure.colorbar(image, bar, orientation="horizontal", label=label)
    return canvas.as_webp(figure, dpi=180)
