"""The scores as plain text for a terminal."""

import textwrap
from typing import Any

from raywx.evaluation.names import (
    RAIN_MEASURES,
    ROW_LABELS,
    SCORE_LABELS,
    SCORES,
    STAGE_LABELS,
    STAGES,
)

WIDTH = 100
_LABEL, _CELL = 18, 13


def summary(scores: dict[str, Any]) -> str:
    """The headline tables, the fine scales, storms and rain, the caveats and the conclusions."""
    lines = []
    for stage in STAGES:
        lines += [STAGE_LABELS[stage], *_table(scores[stage]), ""]
    legend = (
        "The first five columns are errors against the reference, so lower is better: in everyday "
        "values, extremes, seasonal means, the spectrum in time, and how weather systems travel. "
        "GCM correlation shows how much of the raw GCM's sequence of weather remains. The sampling "
        "floor scores the reference's training data against its test data, which is about what a "
        "perfect method would score. +- is half the width of the 95% interval."
    )
    if any(cell["short"] for s in STAGES for row in scores[s].values() for cell in row.values()):
        legend += " * marks a score that the data is too short for."
    lines += [*_wrapped(legend), ""]
    if checks := _fine_scales(scores):
        lines += [*checks, ""]
    if storms := _storms(scores):
        lines += [*storms, ""]
    if rain := _rain(scores):
        lines += [*rain, ""]
    for note in scores["notes"]:
        lines += _wrapped(f"Note: {note}", "  ")
    lines += [""] * bool(scores["notes"]) + ["Conclusions"]
    for sentence in scores["verdict"]["sentences"]:
        lines += _wrapped(f"- {sentence}", "  ")
    return "\n".join(line.rstrip() for line in lines)


def _table(rows: dict[str, Any]) -> list[str]:
    lines = [" " * _LABEL + "".join(SCORE_LABELS[score].ljust(_CELL) for score in SCORES)]
    for row, cells in rows.items():
        texts = (_cell(cells[score]).ljust(_CELL) for score in SCORES)
        lines.append(f"  {ROW_LABELS[row]}".ljust(_LABEL) + "".join(texts))
    return lines


def _cell(cell: dict[str, Any]) -> str:
    mark = "*" if cell["short"] else ""
    if cell["value"] is None:
        return "-" + mark
    if abs(cell["value"]) >= 100:
        return f"{cell['value']:.3g}{mark}"
    value = f"{cell['value']:.{3 if cell['value'] < 9.9995 else 2}f}"
    if mark or cell["low"] is None:
        return value + mark
    half = (cell["high"] - cell["low"]) / 2
    return f"{value} +-" + (f"{half:.3f}"[1:] if half < 0.9995 else f"{half:.3g}"[:4])


def _fine_scales(scores: dict[str, Any]) -> list[str]:
    lines = []
    if added := scores.get("added_scales"):
        # A variable that is calibrated to the reference's cells has only its levels' ratios.
        cells = added["variables"].items()
        ratios = _ratios({name: cell["value"] for name, cell in cells if cell["value"] is not None})
        title = "Standard deviation of the scales that Step 2 adds, relative to the reference"
        lines += _wrapped(f"{title} (1 is ideal): {ratios}".rstrip(), "  ")
    for level in scores.get("levels", []):
        if level["fine"]:
            lines += _wrapped(
                f"  wavelet level {level['level']}: {_ratios(level['variables'])}", "    "
            )
    if alone := scores.get("step2_alone"):
        for name in ("rmse", "crps"):
            values = {ROW_LABELS[row]: cells[name]["value"] for row, cells in alone["rows"].items()}
            lines += _wrapped(
                f"Step 2 on the coarse reference, {name.upper()}: {_ratios(values, 3)}", "  "
            )
    return lines


def _storms(scores: dict[str, Any]) -> list[str]:
    """The storm scores that the records are long enough for. Earlier versions stored none."""
    lines = []
    for name, variable in scores.get("storms", {}).get("variables", {}).items():
        rows = {ROW_LABELS[row]: own for row, own in variable["rows"].items() if row != "reference"}
        measures = {
            "summed severity over the reference's (1 is ideal)": {
                row: own["severity"]["total"]["ratio"] for row, own in rows.items()
            },
            "error of their shape": {row: own["shape"] for row, own in rows.items()},
        }
        for title, cells in measures.items():
            if not cells["raywx"]["short"]:
                values = {row: cell["value"] for row, cell in cells.items() if not cell["short"]}
                lines += _wrapped(f"Storms in {name}, {title}: {_ratios(values)}", "  ")
    return lines


def _rain(scores: dict[str, Any]) -> list[str]:
    lines = []
    for name, rows in scores.get("rain", {}).items():
        for measure in ("wet_days", "wet_spell", "dry_spell"):
            label, unit = RAIN_MEASURES[measure]
            values = {ROW_LABELS[row]: own[measure]["mean"]["value"] for row, own in rows.items()}
            lines += _wrapped(f"{name}, {label} ({unit}): {_ratios(values)}", "  ")
    return lines


def _ratios(values: dict[str, float | None], digits: int = 2) -> str:
    return "; ".join(
        f"{name} {'-' if value is None else format(value, f'.{digits}f')}"
        for name, value in values.items()
    )


def _wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, WIDTH, subsequent_indent=indent)
