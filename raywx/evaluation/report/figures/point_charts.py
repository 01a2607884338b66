"""Charts at single grid points: densities, spectra and monthly violins."""

import numpy as np
from matplotlib.collections import PolyCollection
from scipy import ndimage

from raywx.data.split import SEGMENT
from raywx.data.times import DAY
from raywx.evaluation.data import Fields
from raywx.evaluation.metrics import missing
from raywx.evaluation.metrics.blocks import split_into_blocks
from raywx.evaluation.metrics.statistics import log_spectrum, segment_starts
from raywx.evaluation.points import Point
from raywx.evaluation.report.figures import canvas
from raywx.evaluation.report.figures.canvas import COLORS, Quantity

Records = dict[str, list[Fields]]
_BINS = 256
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def _series(members: list[Fields], quantity: Quantity, point: Point) -> np.ndarray:
    parts = [member.values[:, quantity.index, point.row, point.column] for member in members]
    return np.concatenate(parts).astype(float) / quantity.factor


def density(sample: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian kernel estimate, with Silverman's bandwidth, over the sample's own range."""
    sample = sample[~np.isnan(sample)]
    low, high = (sample.min(), sample.max()) if len(sample) else (np.nan, np.nan)
    if not low < high:
        return np.full(points, low), np.zeros(points)
    bandwidth = 1.06 * sample.std() * len(sample) ** -0.2
    heights, edges = np.histogram(sample, _BINS, density=True)
    smooth = ndimage.gaussian_filter1d(heights, bandwidth / (edges[1] - edges[0]), mode="constant")
    at = np.linspace(low, high, points)
    return at, np.interp(at, (edges[1:] + edges[:-1]) / 2, smooth)


def densities(records: Records, quantity: Quantity, points: list[Point]) -> str:
    figure, axes = canvas.panels([p.name for p in points], quantity.label, "probability density")
    for ax, point in zip(axes, points, strict=True):
        for row, members in records.items():
            sample = _series(members, quantity, point)
            at, heights = density(sample, 60)
            # Between isolated extremes the estimate falls far below what the sample can show.
            faintest = 0.1 / (len(sample) * (missing.std(sample) or 1))
            ax.plot(at, np.where(heights > faintest, heights, np.nan), color=COLORS[row])
        canvas.log_y(ax)
    canvas.legend(figure, list(records))
    return canvas.as_svg(figure)


def spectra(records: Records, quantity: Quantity, points: list[Point]) -> str | None:
    """Welch spectra in time, or None if no record holds a whole segment."""
    blocks = {
        row: split_into_blocks([member.times for member in members])
        for row, members in records.items()
    }
    rows = [row for row in records if len(segment_starts(blocks[row]))]
    if not rows:
        return None
    unit = f" (({quantity.unit})² day)" if quantity.unit else ""
    figure, axes = canvas.panels([p.name for p in points], "cycles per day", f"power{unit}")
    for row in rows:
        values = np.stack([_series(records[row], quantity, point) for point in points], axis=1)
        days = blocks[row].step / DAY
        power = days * np.exp(log_spectrum(values, blocks[row])(np.ones((1, len(blocks[row]))))[0])
        frequencies = np.arange(1, SEGMENT // 2 + 1) / (SEGMENT * days)
        for ax, curve in zip(axes, power.T, strict=True):
            ax.plot(frequencies, curve, color=COLORS[row])
    for ax in axes:
        canvas.log_y(ax)
    canvas.legend(figure, rows)
    return canvas.as_svg(figure)


def violins(records: Records, quantity: Quantity, points: list[Point]) -> str:
    months = {
        row: np.concatenate([member.times.month() for member in members])
        for row, members in records.items()
    }
    shown = np.unique(np.concatenate(list(months.values())))
    titles = [point.name for point in points]
    figure, axes = canvas.panels(
        titles, "month", quantity.label, columns=2 if len(shown) > 6 else 3
    )
    half = 0.42 / len(records)
    for ax, point in zip(axes, points, strict=True):
        for number, (row, members) in enumerate(records.items()):
            series, bodies, notches = _series(members, quantity, point), [], []
            for place, month in enumerate(shown):
                if len(sample := series[(months[row] == month) & ~np.isnan(series)]) < 2:
                    continue
                x = place + (2 * number + 1 - len(records)) * half
                at, widths = density(sample, 14)
                widths = half * widths / (widths.max() or 1)
                bodies.append(np.c_[np.r_[x - widths, x + widths[::-1]], np.r_[at, at[::-1]]])
                for level in np.quantile(sample, [0.1, 0.5, 0.9]):
                    notches += [(x - half, level), (x + half, level), (np.nan, np.nan)]
            ax.add_collection(PolyCollection(bodies, facecolors=COLORS[row], alpha=0.45))
            ax.plot(*np.reshape(notches, (-1, 2)).T, color=COLORS[row], linewidth=1)
        ax.set_xticks(range(len(shown)), [_MONTHS[month - 1] for month in shown])
        ax.set_xlim(-0.6, len(shown) - 0.4)
        ax.grid(False, axis="x")
    canvas.legend(figure, list(records))
    return canvas.as_svg(figure)
