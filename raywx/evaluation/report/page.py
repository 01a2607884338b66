"""The report: one HTML file that holds its own figures, style and script."""

from importlib.resources import files
from typing import Any

import jinja2

from raywx.config.schema import Evaluate
from raywx.evaluation import conclusions, masks, names
from raywx.evaluation.data import EvaluationData
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.points import choose_points, position_label
from raywx.evaluation.report.figures import gallery

TABLED_PERIODS = (1, 10, 50)


def render(data: EvaluationData, scores: dict[str, Any], settings: Evaluate) -> str:
    """The text of report.html, from the test data and the result of `scoring.score`."""
    folder = files(__package__) / "templates"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "change": _change}
    environment.globals |= {"names": names, "position": position_label}
    data = masks.masked(data)
    quantities = gallery.quantities(data)
    points = choose_points(settings.points, data.lat, data.lon, masks.shown_points(data))
    return environment.get_template("report.html").render(
        scores=scores,
        method=scores["method"],
        headline=conclusions.overview(scores["verdict"]),
        area=_area(OutputGrid(data.lat, data.lon)),
        quantities={quantity.name: quantity for quantity in quantities},
        storm_quantities=gallery.storm_quantities(scores["storms"], quantities),
        figures=gallery.draw(data, scores, points, quantities),
        periods={p: scores["return_levels"]["periods"].index(p) for p in TABLED_PERIODS},
    )


def _number(value: float | None, digits: int = 3, factor: float = 1) -> str:
    if value is None:
        return "\N{EN DASH}"
    return f"{value / factor:,.{digits}f}".replace("-", "\N{MINUS SIGN}")


def _change(ratio: float | None) -> str:
    """The ratio of two errors, in words."""
    if ratio is None:
        return ""
    if ratio >= 2:
        return f"error {ratio:.1f} times as large"
    percent = round(100 * abs(ratio - 1))
    return (
        f"error {percent}% {'lower' if ratio < 1 else 'higher'}" if percent else "error within 1%"
    )


def _area(grid: OutputGrid) -> str:
    if grid.is_global:
        return "the globe"
    first, last = (position_label(grid.lat[i], grid.lon[i]).split() for i in (0, -1))
    longitudes = "all longitudes" if grid.wraps else f"{first[1]} to {last[1]}"
    return f"{first[0]} to {last[0]}, {longitudes}"
