"""The `storms` entry of scores.json, from the whole test records however long they are."""

from typing import Any

import numpy as np

from raywx.evaluation import seasons
from raywx.evaluation.baselines import SeasonalMapping
from raywx.evaluation.data import EvaluationData, FieldSource, WholeRecords
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.storms.scores import PERIODS, StormDraws, describe
from raywx.evaluation.storms.tally import StormTally, tally
from raywx.evaluation.storms.variables import StormDefinition, storm_variables


def score_storms(
    data: EvaluationData, with_baselines: bool, resamples: int, seed: int
) -> dict[str, Any]:
    """Score the storms of the raw GCM, seasonal EQM, the full output and the sampling floor."""
    records = _on_shared_days(data.whole or WholeRecords.from_fields(data.full))
    (reference,) = records["reference"]
    grid, step = OutputGrid(data.lat, data.lon), reference.times.step
    year_days = len(seasons.covered_days([reference.times]))
    variables = storm_variables(data.variables, data.kinds, data.units, step)
    (known,), _ = seasons.on_days_of([data.full.reference_train], [reference])
    definitions = [StormDefinition.from_reference(v, grid, known) for v in variables]
    if with_baselines:
        columns = [column for variable in variables for column in variable.columns]
        mapping = SeasonalMapping(data.full, columns, data.rain)
        mapped = [mapping.applied_to(member) for member in records["gcm"]]
        records = {"gcm": records["gcm"], "eqm_seasonal": mapped} | records
    tallies = {row: tally(definitions, members, year_days) for row, members in records.items()}
    return {
        "window_hours": definitions[0].window * step / 3600,
        "year_days": year_days,
        "periods": list(PERIODS),
        "variables": {
            variable.name: _one_variable(
                {row: found[number] for row, found in tallies.items()}, resamples, seed
            )
            for number, variable in enumerate(variables)
        },
    }


def _on_shared_days(whole: WholeRecords) -> dict[str, list[FieldSource]]:
    """Each row's members on the days of the year that `seasons.match` would choose."""
    gcm, _ = seasons.on_days_of(whole.gcm, [whole.reference_test])
    raywx, _ = seasons.on_days_of(whole.raywx, [whole.reference_test])
    reference, _ = seasons.on_days_of([whole.reference_test], gcm)
    floor, _ = seasons.on_days_of([whole.reference_train], reference)
    return {"gcm": gcm, "raywx": raywx, "floor": floor, "reference": reference}


def _one_variable(tallies: dict[str, StormTally], resamples: int, seed: int) -> dict[str, Any]:
    def draws(row: str) -> StormDraws:
        # The GCM and its corrections share their resamples of years.
        stream = {"reference": 1, "floor": 2}.get(row, 0)
        return StormDraws(tallies[row], resamples, np.random.default_rng([seed, stream]))

    reference = draws("reference")
    variable, frame = reference.tally.definition.variable, reference.tally.frame
    return {
        "kind": variable.kind,
        "units": variable.units,
        "frame": frame
        and {
            "lag_hours": frame.lag * frame.step / 3600,
            "poleward": frame.degrees[0].tolist(),
            "east": frame.degrees[1].tolist(),
        },
        "rows": {
            row: describe(reference if row == "reference" else draws(row), reference)
            for row in tallies
        },
    }
