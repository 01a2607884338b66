"""From the evidence of a run to the content of scores.json."""

from typing import Any

import numpy as np

from raywx.config.schema import Evaluate
from raywx.data.times import DAY
from raywx.evaluation import has_baselines, seasons, verdict
from raywx.evaluation.comparison import MethodComparison
from raywx.evaluation.data import EvaluationData
from raywx.evaluation.grid import OutputGrid, spacing
from raywx.evaluation.metrics import clustering as events
from raywx.evaluation.metrics import fine_scales, spatial_spectrum
from raywx.evaluation.metrics.bootstrap import CONFIDENCE
from raywx.evaluation.metrics.return_levels import PERIODS, return_levels
from raywx.evaluation.metrics.statistics import lag_steps
from raywx.evaluation.names import STAGES
from raywx.evaluation.points import Point, choose_points
from raywx.evaluation.subsets import ALL, Take, box, joined, of_comparison, single_points
from raywx.store.storage import FORMATS

# Western Europe at half a degree fits. The limit ignores the record's length, so that a longer
# record is scored on the same points.
MOST_POINTS = 4000


def score(evidence: EvaluationData, settings: Evaluate, seed: int) -> dict[str, Any]:
    """Every score with its interval, and the verdict, as strict JSON values."""
    points = choose_points(settings.points, evidence.lat, evidence.lon)
    with_baselines = settings.baselines and has_baselines()
    whole = OutputGrid(evidence.lat, evidence.lon)
    stride = whole.stride_for(MOST_POINTS)
    grid, thin = whole.thinned(stride), slice(None, None, stride)
    modelled = slice(evidence.modelled)

    def contest_on(stage: str, take: Take) -> MethodComparison:
        comparison = of_comparison(getattr(evidence, stage), take)
        return MethodComparison(comparison, with_baselines, settings.bootstrap, seed)

    result: dict[str, Any] = {"format": FORMATS["scores"], "title": evidence.title}
    differences, findings, patch, matched = {}, {}, {}, {}
    for stage in STAGES:
        contest = contest_on(stage, box(ALL if stage == "full" else modelled, thin, thin))
        table = contest.table(modelled, grid)
        result[stage], differences[stage] = table.rows(), table.differences()
        findings[stage] = verdict.judge(result[stage], differences[stage])
        patch[stage] = contest.patch(modelled, grid) if with_baselines else None
        matched[stage] = contest.matched
    result["differences"] = differences
    result["patch"] = patch if all(patch.values()) else None
    result["verdict"] = {**findings, "sentences": verdict.sentences(findings) + _defeats(result)}
    result["winds"] = {
        name: contest.table(slice(number, number + 1), grid).rows()
        for number, name in enumerate(evidence.variables)
        if number >= evidence.modelled
    }

    result |= {"added_scales": None, "step2_alone": None}
    if evidence.fine_level > evidence.coarse_level:
        result["added_scales"] = fine_scales.added_scales(
            matched["debiased"], matched["full"], evidence.variables[modelled], contest.sides
        )
    if alone := evidence.step2_alone:
        result["step2_alone"] = fine_scales.step2_alone(evidence, alone, settings.bootstrap, seed)
    result["levels"] = fine_scales.level_ratios(evidence)
    at_points = single_points(points)
    if stride == 1:
        records = contest.records(at_points)
    else:
        records = contest_on("full", at_points).records(box())
    result["return_levels"] = _return_levels(evidence, points, records, contest)
    result["events"] = {
        row: events.describe(joined(members), evidence.variables, grid, contest.sides.of(row))
        for row, members in contest.records(box()).items()
    }
    result["spatial_spectrum"] = _spatial_spectrum(evidence, contest if stride == 1 else None)
    result["method"] = _method(evidence, settings, seed, contest, grid, stride)
    result["notes"] = [*evidence.notes, *contest.matched.notes, *_method_notes(result["method"])]
    return result


def _defeats(result: dict[str, Any]) -> list[str]:
    sentences = []
    for stage in reversed(STAGES):
        if "qdm" in result[stage]:
            sentences += verdict.defeats(stage, "qdm", result[stage], result["differences"][stage])
        if patch := result["patch"] and result["patch"][stage]:
            rows, differences = patch["rows"], patch["differences"]
            sentences += verdict.defeats(stage, "mbcn", rows, differences, ", on its patch,")
    return sentences


def _return_levels(
    evidence: EvaluationData,
    points: list[Point],
    records: dict[str, Any],
    contest: MethodComparison,
) -> dict[str, Any]:
    series = {row: joined(members)[:, :, 0] for row, members in records.items()}

    def fits(variable: int, point: int, sign: int) -> dict[str, Any]:
        return {
            row: return_levels(values[:, variable, point], contest.sides.of(row), sign)
            for row, values in series.items()
        }

    return {
        "periods": list(PERIODS),
        "points": {
            point.name: {
                "lat": float(evidence.lat[point.row]),
                "lon": float(evidence.lon[point.column]),
                "variables": {
                    name: {"high": fits(variable, number, 1), "low": fits(variable, number, -1)}
                    for variable, name in enumerate(evidence.variables)
                },
            }
            for number, point in enumerate(points)
        },
    }


def _spatial_spectrum(
    evidence: EvaluationData, unthinned: MethodComparison | None
) -> dict[str, Any] | None:
    grid = OutputGrid(evidence.lat, evidence.lon)
    degrees = spatial_spectrum.degrees(grid, evidence.fine_level)
    if len(degrees) < 2:
        return None
    if unthinned:
        records = unthinned.records(box())
    else:
        matched = seasons.match(evidence.full)
        records = {"gcm": matched.gcm, "raywx": matched.raywx, "reference": [matched.reference]}
    variables: dict[str, Any] = {name: {} for name in evidence.variables}
    for row, members in records.items():
        values = joined(members)
        for number, name in enumerate(evidence.variables):
            power = spatial_spectrum.variance_by_degree(values[:, number], grid, int(degrees[-1]))
            variables[name][row] = power[degrees].tolist()
    return {"tapered": not grid.is_global, "degrees": degrees.tolist(), "variables": variables}


def _method(
    evidence: EvaluationData,
    settings: Evaluate,
    seed: int,
    contest: MethodComparison,
    grid: OutputGrid,
    stride: int,
) -> dict[str, Any]:
    step = contest.sides.reference.blocks.step
    state = "off" if not settings.baselines else "on" if has_baselines() else "not installed"
    sides = {row: contest.sides.of(row).blocks for row in ("gcm", "reference", "floor")}
    return {
        "variables": evidence.variables[: evidence.modelled],
        "units": dict(zip(evidence.variables, evidence.units, strict=True)),
        "coarse_level": evidence.coarse_level,
        "fine_level": evidence.fine_level,
        "baselines": state,
        "seed": seed,
        "resamples": settings.bootstrap,
        "confidence": CONFIDENCE,
        "stride": stride,
        "points": len(grid.lat) * len(grid.lon),
        "east_degrees": grid.east_offset and grid.east_offset * spacing(grid.lon),
        "north_degrees": grid.north_offset and grid.north_offset * spacing(grid.lat),
        "lag_hours": [lag * step / 3600 for lag in lag_steps(step)],
        "records": {
            row: {
                "steps": blocks.steps,
                "days": blocks.steps * step / DAY,
                "blocks": len(blocks),
                "block_days": float(np.median(blocks.sizes)) * step / DAY,
            }
            for row, blocks in sides.items()
        },
    }


def _method_notes(method: dict[str, Any]) -> list[str]:
    notes = []
    if method["baselines"] == "off":
        notes.append(
            "Quantile mapping is left out. Set evaluate.baselines=true to compare with it."
        )
    if method["baselines"] == "not installed":
        notes.append(
            "Quantile mapping is left out, because xsdba is not installed. "
            "Run pip install 'raywx[baselines]' and evaluate again to compare with it."
        )
    if method["stride"] > 1:
        notes.append(
            f"The grid is large, so every row is scored on one latitude and longitude in "
            f"{method['stride']} ({method['points']:,} points)."
        )
    return notes
