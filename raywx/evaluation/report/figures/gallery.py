"""Every figure of the report, by kind and then by variable."""

from collections import defaultdict
from typing import Any

import numpy as np

from raywx.evaluation import seasons
from raywx.evaluation.data import EvaluationData
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.points import Point
from raywx.evaluation.report.figures import canvas, charts, point_charts, storms
from raywx.evaluation.report.figures.canvas import Quantity
from raywx.evaluation.report.figures.maps import MapPlotter
from raywx.evaluation.report.figures.projection import Projection
from raywx.evaluation.seasons import MatchedRecords


def quantities(data: EvaluationData) -> list[Quantity]:
    values = data.full.reference_test.values
    return [
        Quantity.from_sample(index, name, unit, values[:, index])
        for index, (name, unit) in enumerate(zip(data.variables, data.units, strict=True))
    ]


def storm_quantities(scores: dict[str, Any], shown: list[Quantity]) -> dict[str, Quantity]:
    """The units in which to show each storm variable. Sums of rain are in millimetres."""
    usual = {quantity.name: quantity for quantity in shown}
    return {
        name: usual[name]
        if name in usual and own["kind"] != "rain"
        else Quantity.from_sample(0, name, own["units"], np.ones(1))
        for name, own in scores["variables"].items()
    }


def draw(
    data: EvaluationData, scores: dict[str, Any], points: list[Point], shown: list[Quantity]
) -> dict[str, Any]:
    """The figures as data URIs, by kind and variable.

    A movie is a list of frames, and `training` is a single URI. Winds are derived after Step 2,
    so they appear only among the full output's figures.
    """
    projection = Projection(OutputGrid(data.lat, data.lon))
    debiased, full = seasons.match(data.debiased), seasons.match(data.full)
    gallery: dict[str, Any] = defaultdict(dict)
    with canvas.report_style():
        for quantity in shown:
            plotter = MapPlotter(projection, quantity)
            drawn = _score_charts(scores, quantity) | _both_steps(debiased, full, plotter, points)
            if quantity.index < data.modelled:
                drawn |= _step1(data, debiased, plotter, points) | _step2(data, plotter, points)
            for kind, picture in drawn.items():
                if picture:
                    gallery[kind][quantity.name] = picture
        for name, own in scores["storms"]["variables"].items():
            for plot in (storms.composites, storms.severities):
                if picture := plot(own):
                    gallery[plot.__name__][name] = picture
        for name, rows in scores["rain"].items():
            gallery["rain"][name] = charts.rain_spells(rows)
        if data.curves:
            gallery["training"] = charts.training(data.curves)
    return gallery


def _score_charts(scores: dict[str, Any], quantity: Quantity) -> dict[str, Any]:
    spectrum = scores["spatial_spectrum"]
    return {
        "return_high": charts.return_levels(scores["return_levels"], quantity, "high"),
        "return_low": charts.return_levels(scores["return_levels"], quantity, "low"),
        "events": charts.events(scores["events"], quantity),
        "spatial_spectrum": spectrum and charts.spatial_spectrum(spectrum, quantity),
    }


def _both_steps(
    debiased: MatchedRecords, full: MatchedRecords, plotter: MapPlotter, points: list[Point]
) -> dict[str, Any]:
    columns = {
        "raw GCM": full.gcm[0],
        "debiased": debiased.raywx[0],
        "full": full.raywx[0],
        "reference": full.reference,
    }
    records = {"gcm": full.gcm, "raywx": full.raywx, "reference": [full.reference]}
    # Movies are the largest part of the file.
    has_movie = plotter.quantity.index == 0 or plotter.quantity.name == "wind_speed"
    return {
        "full_snapshots": plotter.snapshots(columns, paired=False),
        "movie": has_movie and plotter.movie(columns),
        "full_densities": point_charts.densities(records, plotter.quantity, points),
        "full_spectra": point_charts.spectra(records, plotter.quantity, points),
    }


def _step1(
    data: EvaluationData, matched: MatchedRecords, plotter: MapPlotter, points: list[Point]
) -> dict[str, Any]:
    records = {"gcm": matched.gcm, "raywx": matched.raywx, "reference": [matched.reference]}
    titled = dict(zip(("raw GCM", "debiased", "reference"), records.values(), strict=True))
    return {
        "debiased_densities": point_charts.densities(records, plotter.quantity, points),
        "debiased_spectra": point_charts.spectra(records, plotter.quantity, points),
        "violins": point_charts.violins(records, plotter.quantity, points),
        "seasonal_means": plotter.seasonal_means(titled),
        "levels": data.levels and plotter.levels(data.levels),
    }


def _step2(data: EvaluationData, plotter: MapPlotter, points: list[Point]) -> dict[str, Any]:
    if not (alone := data.step2_alone):
        return {}
    coarse, truth = data.paired_with(alone)
    records = {"coarse": [coarse], "mean": [alone.mean]}
    if alone.ensemble:
        records["raywx"] = alone.ensemble
    records["reference"] = [truth]
    titles = {
        "coarse": "coarse input",
        "mean": "raywx, no noise",
        "raywx": "raywx, one realisation",
    }
    columns = {titles.get(row, row): members[0] for row, members in records.items()}
    return {
        "alone_snapshots": plotter.snapshots(columns, paired=True),
        "alone_densities": point_charts.densities(records, plotter.quantity, points),
        "alone_spectra": point_charts.spectra(records, plotter.quantity, points),
    }
