"""What all figures share: style, colors, panels, units, and encoding as data URIs."""

import base64
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator
from PIL import Image

from raywx.evaluation.names import ROW_LABELS

WIDTH = 10.5  # inches
INK, FAINT = "#1c2733", "#e4e8ec"
# From Okabe and Ito's palette, which color-blind readers can tell apart.
COLORS = {
    "gcm": "#e69f00",
    "coarse": "#e69f00",
    "eqm_seasonal": "#009e73",
    "mean": "#56b4e9",
    "raywx": "#0072b2",
    "reference": INK,
}
_STYLE = {
    "text.parse_math": False,  # a dollar sign in a name must not start a formula
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "raywx",
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "text.color": INK,
    "axes.edgecolor": "#9aa5b1",
    "axes.labelcolor": INK,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.titlepad": 4,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": FAINT,
    "lines.linewidth": 1.5,
    **{f"{axis}tick.color": "#5a6775" for axis in "xy"},
    **{f"{axis}tick.labelsize": 8 for axis in "xy"},
    **{f"{axis}tick.major.size": 0 for axis in "xy"},
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@contextmanager
def report_style() -> Iterator[None]:
    """Draw in the report's style, and restore the user's matplotlib settings afterwards."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from", UserWarning)
        yield


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_SUPERSCRIPTS)


@dataclass(frozen=True)
class Quantity:
    """A variable as it is shown: values are divided by `factor`, which `unit` names."""

    index: int
    name: str
    factor: float
    unit: str

    @classmethod
    def from_sample(cls, index: int, name: str, unit: str, sample: np.ndarray) -> "Quantity":
        largest = float(np.fmax.reduce(np.abs(sample), axis=None, initial=0))
        unit = re.sub(r"(?<=[A-Za-z])-?\d\b", lambda m: m[0].translate(_SUPERSCRIPTS), unit)
        if largest == 0 or 0.1 <= largest < 1e4:
            return cls(index, name, 1.0, unit)
        exponent = int(np.floor(np.log10(largest / 3)))
        return cls(index, name, 10.0**exponent, f"{power_of_ten(exponent)} {unit}".strip())

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


def blank(height: float, width: float = WIDTH) -> Figure:
    figure = Figure((width, height))
    FigureCanvasAgg(figure)
    return figure


def panels(
    titles: list[str],
    xlabel: str,
    ylabel: str,
    columns: int = 3,
    height: float = 1.6,
    gap: float = 0.55,
) -> tuple[Figure, list[Axes]]:
    """Titled panels in rows, with room for a legend above.

    Margins are fixed, since an automatic layout would take longer than the drawing.
    """
    columns = min(columns, len(titles))
    rows = -(-len(titles) // columns)
    total = rows * (height + 0.55) + 0.65
    figure = blank(total)
    width = (WIDTH - 0.95 - gap * (max(columns, 2) - 1)) / max(columns, 2)
    axes = []
    for number, title in enumerate(titles):
        row, column = divmod(number, columns)
        left = 0.8 + column * (width + gap)
        bottom = total - 0.6 - height - row * (height + 0.55)
        ax = figure.add_axes((left / WIDTH, bottom / total, width / WIDTH, height / total))
        ax.set_title(title if len(title) <= 44 else title[:43] + "…")
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        ax.xaxis.set_label_coords(0.5, -0.2 / height)
        ax.yaxis.set_label_coords(-0.5 / width, 0.5)
        axes.append(ax)
    middle = (0.8 + (columns * (width + gap) - gap) / 2) / WIDTH
    figure.text(middle, 0.08 / total, xlabel, ha="center", va="bottom")
    figure.text(0.01, 0.5, ylabel, rotation=90, va="center")
    return figure, axes


def legend(figure: Figure, rows: list[str]) -> None:
    handles = [Line2D([], [], color=COLORS[row], linewidth=2.5) for row in rows]
    names = [ROW_LABELS[row] for row in rows]
    figure.legend(handles, names, loc="upper center", ncols=len(rows), frameon=False)


def log_y(ax: Axes) -> None:
    """Make the y axis logarithmic, with a few plain-text labels. Call it after plotting."""
    low, high = ax.dataLim.minposy, ax.dataLim.y1
    if not np.isfinite(low) or not np.isfinite(high):
        return
    low, high = max(low, high * 1e-9) / 1.3, high * 1.3
    ax.set_ylim(low, high)
    ax.set_yscale("log", nonpositive="mask")
    exponents = np.arange(np.ceil(np.log10(low)), np.floor(np.log10(high)) + 1).astype(int)
    if len(exponents) < 2:
        candidates = np.outer(10.0 ** (np.floor(np.log10(low)) + np.arange(3)), [1, 2, 5]).ravel()
        ticks = [tick for tick in candidates if low <= tick <= high] or [np.sqrt(low * high)]
        ax.set_yticks(ticks, [f"{tick:.3g}" for tick in ticks])
    else:
        exponents = exponents[:: -(-len(exponents) // 4)]
        ax.set_yticks(10.0**exponents, [power_of_ten(exponent) for exponent in exponents])
    ax.yaxis.set_minor_locator(NullLocator())


def log_x(ax: Axes, low: float, high: float, ticks: tuple[float, ...]) -> None:
    """Make the x axis logarithmic, labelled at the ticks that are in range."""
    ax.set_xlim(low, high)
    ax.set_xscale("log")
    visible = [tick for tick in ticks if low <= tick <= high]
    ax.set_xticks(visible, [f"{tick:g}" for tick in visible])
    ax.xaxis.set_minor_locator(NullLocator())


def as_svg(figure: Figure) -> str:
    buffer = io.StringIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    text = buffer.getvalue()
    text = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", text[text.index("<svg") :])
    # A tenth of a point is finer than a screen shows, and makes the file a third smaller.
    text = re.sub(r' d="[^"<>]*"', lambda path: re.sub(r"(\.\d)\d+", r"\1", path[0]), text)
    return _data_uri("image/svg+xml", re.sub(r"\s*\n\s*", " ", text).encode())


def as_webp(figure: Figure, dpi: int = 130, quality: int = 72) -> str:
    figure.set_dpi(dpi)
    canvas: Any = figure.canvas
    canvas.draw()
    buffer = io.BytesIO()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.save(buffer, "WEBP", quality=quality, method=2)
    return _data_uri("image/webp", buffer.getvalue())


def _data_uri(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
