"""From the evidence of a run to the content of scores.json."""

from collections.abc import Callable
from typing import Any

from raywx.config.schema import Evaluate
from raywx.evaluation import seasons, verdict
from raywx.evaluation.evidence import Evidence
from raywx.evaluation.grid import Grid
from raywx.evaluation.names import STAGES
from raywx.evaluation.subsets import cropped
from raywx.evaluation.table import Table


def score(
    evidence: Evidence, settings: Evaluate, seed: int, log: Callable[[str], None]
) -> dict[str, Any]:
    """Every score with its interval, and the verdict, as strict JSON values."""
    result: dict[str, Any] = {"format": 1, "title": evidence.title, "verdict": {}}
    for stage in STAGES:
        log(f"Scoring the {stage} output")
        matched = seasons.match(cropped(getattr(evidence, stage), slice(evidence.modelled)))
        table = Table(matched, Grid(evidence.lat, evidence.lon), settings.bootstrap, seed).fill([])
        result[stage] = table.rows()
        result["verdict"][stage] = verdict.judge(result[stage], table.differences())
    result["verdict"]["sentences"] = verdict.sentences(result["verdict"])
    result["notes"] = [*evidence.notes, *matched.notes]
    return result
