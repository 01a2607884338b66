"""Decides where raywx is significantly better or worse than a baseline, and says so in words.

The result is stored under `verdict` in scores.json.
"""

from typing import Any

from raywx.evaluation.names import (
    BASELINE_LABELS,
    EQM_ROWS,
    ERRORS,
    OUTCOME_LABELS,
    ROW_LABELS,
    STAGES,
)


def compare(rows: dict[str, Any], differences: dict[str, Any]) -> dict[str, Any]:
    """By baseline and score: raywx against the raw GCM, and against the better EQM."""
    baselines = {"gcm": ["gcm"], "eqm": [row for row in EQM_ROWS if row in rows]}
    return {
        baseline: {score: _finding(rows, differences, candidates, score) for score in ERRORS}
        for baseline, candidates in baselines.items()
        if candidates
    }


def sentences(findings: dict[str, Any]) -> list[str]:
    """One sentence for each stage and baseline, from each stage's result of `compare`."""
    return [
        sentence(stage, baseline, by_score)
        for stage in reversed(STAGES)
        for baseline, by_score in findings[stage].items()
    ]


def sentence(stage: str, baseline: str, by_score: dict[str, Any]) -> str:
    better, worse, inconclusive = _by_outcome(by_score)
    claims = [
        f"{word} in {_listed(scores)}"
        for word, scores in (("better", better), ("worse", worse))
        if scores
    ]
    text = f"Against {BASELINE_LABELS[baseline]}, the {stage} output is "
    if not claims:
        return text + "neither clearly better nor clearly worse in any score."
    text += ", and ".join(claims) + "."
    if inconclusive:
        text += f" The result is inconclusive in {_listed(inconclusive)}."
    return text


def sentence_if_better(
    stage: str, row: str, rows: dict[str, Any], differences: dict[str, Any], where: str = ""
) -> list[str]:
    """A sentence if the method `row` is significantly better than raywx in any score."""
    scores = [s for s in ERRORS if _finding(rows, differences, [row], s)["outcome"] == "worse"]
    if not scores:
        return []
    name = ROW_LABELS[row].partition(",")[0]
    return [f"{name}{where} is better than the {stage} output in {_listed(scores)}."]


def overview(findings: dict[str, Any]) -> str:
    """One line on the full output against EQM, or against the raw GCM if EQM was not run."""
    baseline = "eqm" if "eqm" in findings["full"] else "gcm"
    label, by_score = BASELINE_LABELS[baseline], findings["full"][baseline]
    better, worse, inconclusive = map(len, _by_outcome(by_score))
    if not better and not worse:
        return f"The test data shows no clear difference between the full output and {label}."
    return (
        f"Of {len(by_score)} scores, the full output is better than {label} in "
        f"{better or 'none'} and worse in {worse or 'none'}"
        + (f"; the result is inconclusive in {inconclusive}." if inconclusive else ".")
    )


def _finding(
    rows: dict[str, Any], differences: dict[str, Any], candidates: list[str], score: str
) -> dict[str, Any]:
    """raywx against whichever of the candidate rows has the lowest error in this score."""
    row = min(candidates, key=lambda name: rows[name][score]["value"] or 0)
    ours, theirs, difference = rows["raywx"][score], rows[row][score], differences[row][score]
    outcome = "cannot tell"
    if not ours["short"] and difference["low"] is not None:
        if difference["high"] < 0:
            outcome = "better"
        elif difference["low"] > 0:
            outcome = "worse"
    return {
        "outcome": outcome,
        "row": row,
        "ratio": ours["value"] / theirs["value"] if theirs["value"] else None,
        "difference": difference,
        "short": ours["short"],
    }


def _by_outcome(by_score: dict[str, Any]) -> list[list[str]]:
    """The scores that are better, those that are worse, and those that are inconclusive."""
    return [
        [score for score, finding in by_score.items() if finding["outcome"] == outcome]
        for outcome in OUTCOME_LABELS
    ]


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
