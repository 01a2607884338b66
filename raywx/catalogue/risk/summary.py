"""An assessment in brief: what its reader should know, risk.json, and the terminal's lines."""

import json
from typing import Any

import numpy as np
import pandas as pd

import raywx
from raywx.catalogue.risk.assessment import Assessment
from raywx.catalogue.risk.curves import CONFIDENCE

# A return period is rough if the catalogue is not this many times as long.
ROUGH_RATIO = 10
INTERVAL_NOTE = (
    f"The {CONFIDENCE:.0%} intervals carry the sampling error of the catalogue and of the short "
    "training records. They leave out the bias of the model, and any error in the exposure or the "
    "damage function"
)


def amount(value: float | None) -> str:
    """A loss to three significant digits, such as `12.3 million`."""
    if value is None or np.isnan(value):
        return "\N{EN DASH}"
    value = float(f"{value:.3g}")
    for size, name in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if size <= value < 1000 * size:
            return f"{value / size:.3g} {name}"
    return f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:.3g}"


def years_text(count: float) -> str:
    """Such as `1 year`, `2.5 years` or `10,000 years`."""
    number = f"{count:,.0f}" if count >= 100 else f"{count:.3g}"
    return "1 year" if number == "1" else f"{number} years"


def notes(result: Assessment) -> list[str]:
    """The limits of these figures, gravest first. The exposure's own notes are not among them."""
    inputs, years = result.inputs, result.losses.years
    store, record = inputs.store, inputs.store.record
    found = []
    if not record.complete:
        causes = "; ".join(record.failures[:3]) or "its job is still running, or was stopped"
        more = f"; and {len(record.failures) - 3} more" if record.failures[3:] else ""
        found.append(f"The catalogue is incomplete: {causes}{more}")
    found += [*record.warnings, *(step["description"] for step in record.subsample_steps)]
    if least := record.definition.min_severity:
        found.append(
            f"Events with a severity under {amount(least)} km² were not kept "
            "(catalogue.min_severity), so their losses are missing"
        )
    found += inputs.damage.notes(store.reference.threshold, inputs.exposure.values)
    if inputs.where is not None:
        found.append(
            f"Only the {len(years):,} of {record.years:,} years in which {inputs.where} count, so "
            "every figure is conditional on that"
        )
    if (beyond := years["beyond_training"].to_numpy() > 0).any():
        loss = result.losses.weight * result.losses.aggregate
        found.append(
            f"The GCM goes beyond the training range in {beyond.sum():,} of the {len(years):,} "
            f"years used here, which make up {loss[beyond].sum() / (loss.sum() or 1):.1%} of the "
            "average annual loss"
        )
    if not result.losses.aggregate.any():
        found.append("No event does any damage, so every loss is 0 and has no interval")
    elif years["gcm_year"].nunique() == 1:
        found.append("One GCM year shows no sampling error, so there are no intervals")
    if len(too_long := result.periods[result.periods > result.hazard.longest_period]):
        found.append(
            f"There are too few years ({result.hazard.longest_period:,.0f}) for return periods of "
            f"{years_text(too_long[0])} or more, so those are left empty"
        )
    return [note.rstrip(".") for note in dict.fromkeys(found)]


def summary_record(result: Assessment) -> dict[str, Any]:
    """The contents of risk.json. A figure that the years do not support is null."""
    inputs, losses = result.inputs, result.losses
    record, exposure, damage = inputs.store.record, inputs.exposure, inputs.damage
    return {
        "raywx": raywx.__version__,
        "catalogue": {
            "path": str(inputs.store.root),
            **record.model_dump(include={"key", "years", "definition", "provenance"}),
            "complete": record.complete,
        },
        "where": inputs.where,
        "years": len(losses.years),
        "gcm_years": losses.years["gcm_year"].nunique(),
        "events": int(losses.counts.sum()),
        "longest_period": round(result.hazard.longest_period, 2),
        "exposure": {
            "kind": exposure.kind,
            "description": exposure.description,
            "units": exposure.units,
            "value": float(exposure.values.sum()),
            "outside_value": exposure.outside_value,
        },
        "damage": {
            "description": damage.description,
            "is_index": damage.is_index,
            "measure": damage.measure,
            "coefficient": damage.coefficient,
            "table": None if damage.table is None else damage.table.T.tolist(),
        },
        "gust_factor": damage.gust_factor,
        "loss_units": inputs.loss_units,
        "confidence": CONFIDENCE,
        **{name: None if np.isnan(value) else value for name, value in result.aal.items()},
        "exceedance": _records(result.exceedance.loc[result.periods].reset_index()),
        "clustering": _records(result.clustering),
        "notes": [*exposure.notes, *notes(result), INTERVAL_NOTE],
    }


def terminal_summary(result: Assessment) -> str:
    """A few lines with the AAL, and the OEP and AEP at some return periods."""

    def with_interval(row: Any, name: str) -> str:
        value, low, high = (row[name + end] for end in ("", "_low", "_high"))
        return amount(value) + ("" if np.isnan(low) else f" ({amount(low)} to {amount(high)})")

    inputs, losses = result.inputs, result.losses
    table = result.exceedance.loc[result.periods].dropna(subset="oep")
    if inputs.periods is None:
        table = table[table.index.isin([10, 100, 200])]
    lines = [
        f"{years_text(len(losses.years))}, {losses.counts.sum():,} events. Losses "
        f"({inputs.loss_units}), with {CONFIDENCE:.0%} intervals that leave out model bias:",
        f"  {'average annual loss':<22}{with_interval(result.aal, 'aal')}",
    ]
    for name in ("oep", "aep"):
        for period in table.index:
            label = f"{name.upper()}, {years_text(period)}"
            lines.append(f"  {label:<22}{with_interval(table.loc[period], name)}")
    if inputs.damage.is_index:
        lines.append("These are an index, not money; see --damage and --damage-coefficient.")
    return "\n".join(lines)


def _records(table: pd.DataFrame) -> Any:
    return json.loads(table.to_json(orient="records", double_precision=15))
