"""Computes the content of scores.json from a run's test data."""

from typing import Any

import numpy as np

from raywx.config.schema import Evaluate
from raywx.data.times import DAY
from raywx.evaluation import conclusions, has_baselines, masks, seasons
from raywx.evaluation.comparison import MethodComparison
from raywx.evaluation.data import ALL, EvaluationData, Selector, box, concatenate
from raywx.evaluation.grid import OutputGrid, spacing
from raywx.evaluation.metrics import clustering, dependence, fine_scales, rain, spatial_spectrum
from raywx.evaluation.metrics.bootstrap import CONFIDENCE
from raywx.evaluation.metrics.return_levels import PERIODS, return_levels
from raywx.evaluation.metrics.statistics import lag_steps
from raywx.evaluation.names import STAGES
from raywx.evaluation.points import Point, choose_points, point_selector
from raywx.evaluation.storms.section import score_storms
from raywx.store.storage import FORMATS

# Western Europe at half a degree fits. The limit ignores the record's length, so that a longer
# record is scored on the same points.
MAX_POINTS = 4000


def score(data: EvaluationData, settings: Evaluate, seed: int) -> dict[str, Any]:
    """Compute every score, its interval and the conclusions.

    Args:
        data: The outputs, the GCM and the reference on the output grid.
        settings: The config's `evaluate` section.
        seed: Seeds the bootstrap and MBCn's rotations.

    Returns:
        The content of scores.json, as strict JSON values. docs/scores-json.md lists its keys.
    """
    data = masks.masked(data)
    points = choose_points(settings.points, data.lat, data.lon, masks.shown_points(data))
    with_baselines = settings.baselines and has_baselines()
    whole = OutputGrid(data.lat, data.lon)
    stride = whole.stride_for(MAX_POINTS)
    grid, thin = whole.thinned(stride), slice(None, None, stride)
    modelled = slice(data.modelled)

    def compare_methods(stage: str, selector: Selector) -> MethodComparison:
        fields = getattr(data, stage).subset(selector)
        return MethodComparison(fields, data.rain, with_baselines, settings.bootstrap, seed)

    result: dict[str, Any] = {"format": FORMATS["scores"], "title": data.title}
    differences, findings, patch, matched = {}, {}, {}, {}
    for stage in STAGES:
        comparison = compare_methods(stage, box(ALL if stage == "full" else modelled, thin, thin))
        table = comparison.table(modelled, grid)
        result[stage], differences[stage] = table.rows(), table.differences()
        findings[stage] = conclusions.compare(result[stage], differences[stage])
        patch[stage] = comparison.patch(data.variables[modelled], grid) if with_baselines else None
        matched[stage] = comparison.matched
    result["differences"] = differences
    result["patch"] = patch if all(patch.values()) else None
    sentences = conclusions.sentences(findings) + _better_baselines(result)
    result["verdict"] = {**findings, "sentences": sentences}

    # From here on, `comparison` is that of the last stage: the full output.
    result["winds"] = {
        name: comparison.table(slice(number, number + 1), grid).rows()
        for number, name in enumerate(data.variables)
        if number >= data.modelled
    }

    methods = comparison.rows | {"reference": [comparison.matched.reference]}
    result["dependence"] = dependence.describe(
        methods, data.variables[modelled], grid, comparison.resamplings
    )
    result["rain"] = {
        data.variables[number]: found
        for number, unit in data.rain.items()
        if (found := rain.describe(methods, number, unit, grid, settings.bootstrap, seed))
    }

    result |= {"added_scales": None, "step2_alone": None}
    if data.fine_level > data.coarse_level:
        result["added_scales"] = fine_scales.added_scales(
            matched["debiased"], matched["full"], data.variables[modelled], comparison.resamplings
        )
    if alone := data.step2_alone:
        result["step2_alone"] = fine_scales.step2_alone(data, alone, settings.bootstrap, seed)
    result["levels"] = fine_scales.level_ratios(data)
    at_points = point_selector(points)
    if stride == 1:
        records = comparison.records(at_points)
    else:
        records = compare_methods("full", at_points).records(box())
    result["return_levels"] = _return_levels(data, points, records, comparison)
    result["events"] = {
        row: clustering.describe(
            concatenate(members), data.variables, grid, comparison.resamplings.for_row(row)
        )
        for row, members in comparison.records(box()).items()
    }
    result["storms"] = score_storms(data, with_baselines, settings.bootstrap, seed)
    result["spatial_spectrum"] = _spatial_spectrum(data, comparison if stride == 1 else None)
    result["method"] = _method(data, settings, seed, comparison, grid, stride)
    result["notes"] = [
        *data.notes,
        *masks.describe(data),
        *comparison.matched.notes,
        *_method_notes(result["method"]),
    ]
    return result


def _better_baselines(result: dict[str, Any]) -> list[str]:
    """A sentence for each stage in which QDM or MBCn is significantly better than raywx."""
    sentences = []
    for stage in reversed(STAGES):
        if "qdm" in result[stage]:
            sentences += conclusions.sentence_if_better(
                stage, "qdm", result[stage], result["differences"][stage]
            )
        if patch := result["patch"] and result["patch"][stage]:
            rows, differences = patch["rows"], patch["differences"]
            sentences += conclusions.sentence_if_better(
                stage, "mbcn", rows, differences, ", on its patch,"
            )
    return sentences


def _return_levels(
    data: EvaluationData,
    points: list[Point],
    records: dict[str, Any],
    comparison: MethodComparison,
) -> dict[str, Any]:
    series = {row: concatenate(members)[:, :, 0] for row, members in records.items()}

    def fits(variable: int, point: int, sign: int) -> dict[str, Any]:
        return {
            row: return_levels(
                values[:, variable, point], comparison.resamplings.for_row(row).blocks, sign
            )
            for row, values in series.items()
        }

    return {
        "periods": list(PERIODS),
        "points": {
            point.name: {
                "lat": float(data.lat[point.row]),
                "lon": float(data.lon[point.column]),
                "variables": {
                    name: {"high": fits(variable, number, 1), "low": fits(variable, number, -1)}
                    for variable, name in enumerate(data.variables)
                },
            }
            for number, point in enumerate(points)
        },
    }


def _spatial_spectrum(
    data: EvaluationData, unthinned: MethodComparison | None
) -> dict[str, Any] | None:
    grid = OutputGrid(data.lat, data.lon)
    degrees = spatial_spectrum.degrees(grid, data.fine_level)
    # The edge of a mask would put false variance into every degree.
    if len(degrees) < 2 or np.isnan(data.full.reference_test.values).any():
        return None
    if unthinned:
        records = unthinned.records(box())
    else:
        matched = seasons.match(data.full)
        records = {"gcm": matched.gcm, "raywx": matched.raywx, "reference": [matched.reference]}
    variables: dict[str, Any] = {name: {} for name in data.variables}
    for row, members in records.items():
        values = concatenate(members)
        for number, name in enumerate(data.variables):
            power = spatial_spectrum.variance_by_degree(values[:, number], grid, int(degrees[-1]))
            variables[name][row] = power[degrees].tolist()
    return {"tapered": not grid.is_global, "degrees": degrees.tolist(), "variables": variables}


def _method(
    data: EvaluationData,
    settings: Evaluate,
    seed: int,
    comparison: MethodComparison,
    grid: OutputGrid,
    stride: int,
) -> dict[str, Any]:
    """How the scores were computed: the `method` entry of scores.json."""
    step = comparison.resamplings.reference.blocks.step
    state = "off" if not settings.baselines else "on" if has_baselines() else "not installed"
    time_blocks = {
        row: comparison.resamplings.for_row(row).blocks for row in ("gcm", "reference", "floor")
    }
    return {
        "variables": data.variables[: data.modelled],
        "units": dict(zip(data.variables, data.units, strict=True)),
        "coarse_level": data.coarse_level,
        "fine_level": data.fine_level,
        "baselines": state,
        "seed": seed,
        "resamples": settings.bootstrap,
        "confidence": CONFIDENCE,
        "stride": stride,
        "points": int((~np.isnan(comparison.matched.raywx[0].values[0])).any(0).sum()),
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
            for row, blocks in time_blocks.items()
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
            f"The grid is large, so every method is scored on one in every {method['stride']} "
            f"latitudes and longitudes ({method['points']:,} points)."
        )
    return notes
