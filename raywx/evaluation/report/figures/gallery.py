"""Every figure of the report, by kind and then by variable."""

from collections import defaultdict
from typing import Any

from raywx.evaluation import seasons
from raywx.evaluation.data import EvaluationData
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.points import Point
from raywx.evaluation.report.figures import canvas, charts, places
from raywx.evaluation.report.figures.canvas import Quantity
from raywx.evaluation.report.figures.maps import Atlas
from raywx.evaluation.report.figures.projection import Projection
from raywx.evaluation.seasons import Matched


def quantities(evidence: EvaluationData) -> list[Quantity]:
    values = evidence.full.reference_test.values
    return [
        Quantity.from_sample(index, name, unit, values[:, index])
        for index, (name, unit) in enumerate(zip(evidence.variables, evidence.units, strict=True))
    ]


def draw(
    evidence: EvaluationData, scores: dict[str, Any], points: list[Point], shown: list[Quantity]
) -> dict[str, Any]:
    """Kind, then variable, then a data URI, or for the movie its frames. `training` is one URI.

    Winds are no step's own output, so they appear only among the full output's figures.
    """
    projection = Projection(OutputGrid(evidence.lat, evidence.lon))
    debiased, full = seasons.match(evidence.debiased), seasons.match(evidence.full)
    gallery: dict[str, Any] = defaultdict(dict)
    with canvas.house_style():
        for quantity in shown:
            atlas = Atlas(projection, quantity)
            drawn = _risk(scores, quantity) | _both_steps(debiased, full, atlas, points)
            if quantity.index < evidence.modelled:
                drawn |= _step1(evidence, debiased, atlas, points) | _step2(evidence, atlas, points)
            for kind, picture in drawn.items():
                if picture:
                    gallery[kind][quantity.name] = picture
        if evidence.curves:
            gallery["training"] = charts.training(evidence.curves)
    return gallery


def _risk(scores: dict[str, Any], quantity: Quantity) -> dict[str, Any]:
    spectrum = scores["spatial_spectrum"]
    return {
        "return_high": charts.return_levels(scores["return_levels"], quantity, "high"),
        "return_low": charts.return_levels(scores["return_levels"], quantity, "low"),
        "events": charts.events(scores["events"], quantity),
        "spatial_spectrum": spectrum and charts.spatial_spectrum(spectrum, quantity),
    }


def _both_steps(
    debiased: Matched, full: Matched, atlas: Atlas, points: list[Point]
) -> dict[str, Any]:
    columns = {
        "raw GCM": full.gcm[0],
        "debiased": debiased.raywx[0],
        "full": full.raywx[0],
        "reference": full.reference,
    }
    records = {"gcm": full.gcm, "raywx": full.raywx, "reference": [full.reference]}
    # Movies are the largest part of the file.
    filmed = atlas.quantity.index == 0 or atlas.quantity.name == "wind_speed"
    return {
        "full_snapshots": atlas.snapshots(columns, paired=False),
        "movie": filmed and atlas.movie(columns),
        "full_densities": places.densities(records, atlas.quantity, points),
        "full_spectra": places.spectra(records, atlas.quantity, points),
    }


def _step1(
    evidence: EvaluationData, matched: Matched, atlas: Atlas, points: list[Point]
) -> dict[str, Any]:
    records = {"gcm": matched.gcm, "raywx": matched.raywx, "reference": [matched.reference]}
    titled = dict(zip(("raw GCM", "debiased", "reference"), records.values(), strict=True))
    return {
        "debiased_densities": places.densities(records, atlas.quantity, points),
        "debiased_spectra": places.spectra(records, atlas.quantity, points),
        "violins": places.violins(records, atlas.quantity, points),
        "seasonal_means": atlas.seasonal_means(titled),
        "levels": evidence.levels and atlas.levels(evidence.levels),
    }


def _step2(evidence: EvaluationData, atlas: Atlas, points: list[Point]) -> dict[str, Any]:
    if not (alone := evidence.step2_alone):
        return {}
    coarse, truth = evidence.paired_with(alone)
    records = {"coarse": [coarse], "mean": [alone.mean]}
    if alone.ensemble:
        records["raywx"] = alone.ensemble
    records["reference"] = [truth]
    titles = {"coarse": "coarse input", "mean": "raywx, no noise", "raywx": "raywx, one draw"}
    columns = {titles.get(row, row): members[0] for row, members in records.items()}
    return {
        "alone_snapshots": atlas.snapshots(columns, paired=True),
        "alone_densities": places.densities(records, atlas.quantity, points),
        "alone_spectra": places.spectra(records, atlas.quantity, points),
    }
