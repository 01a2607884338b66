"""Where raywx is better, where it is worse, and where the data cannot tell."""

from typing import Any

from raywx.evaluation.names import EQM_ROWS, ERRORS, RIVAL_LABELS, ROW_LABELS, STAGES

OUTCOMES = ("better", "worse", "cannot tell")


def judge(rows: dict[str, Any], differences: dict[str, Any]) -> dict[str, Any]:
    """Rival, then score: raywx against the raw GCM and against the better EQM for that score."""
    rivals = {"gcm": ["gcm"], "eqm": [row for row in EQM_ROWS if row in rows]}
    return {
        rival: {score: _finding(rows, differences, candidates, score) for score in ERRORS}
        for rival, candidates in rivals.items()
        if candidates
    }


def _finding(
    rows: dict[str, Any], differences: dict[str, Any], candidates: list[str], score: str
) -> dict[str, Any]:
    row = min(candidates, key=lambda name: rows[name][score]["value"] or 0)
    own, theirs, difference = rows["raywx"][score], rows[row][score], differences[row][score]
    outcome = "cannot tell"
    if not own["short"] and difference["low"] is not None:
        if difference["high"] < 0:
            outcome = "better"
        elif difference["low"] > 0:
            outcome = "worse"
    return {
        "outcome": outcome,
        "row": row,
        "ratio": own["value"] / theirs["value"] if theirs["value"] else None,
        "difference": difference,
        "short": own["short"],
    }


def sentences(verdict: dict[str, Any]) -> list[str]:
    """One plain sentence for each output and rival."""
    return [
        sentence(stage, rival, findings)
        for stage in reversed(STAGES)
        for rival, findings in verdict[stage].items()
    ]


def defeats(
    stage: str, row: str, rows: dict[str, Any], differences: dict[str, Any], where: str = ""
) -> list[str]:
    """A sentence if a method other than the two rivals is clearly better than raywx; else none."""
    lost = [s for s in ERRORS if _finding(rows, differences, [row], s)["outcome"] == "worse"]
    name = ROW_LABELS[row].partition(",")[0]
    return [f"{name}{where} is better than the {stage} output in {listed(lost)}."] if lost else []


def sentence(stage: str, rival: str, findings: dict[str, Any]) -> str:
    better, worse, unclear = (
        [score for score, finding in findings.items() if finding["outcome"] == outcome]
        for outcome in OUTCOMES
    )
    claims = [
        f"{word} in {listed(scores)}"
        for word, scores in (("better", better), ("worse", worse))
        if scores
    ]
    text = f"Against {RIVAL_LABELS[rival]}, the {stage} output is "
    if not claims:
        return text + "neither clearly better nor clearly worse in any score."
    text += ", and ".join(claims)
    return text + (f"; the data cannot tell in {listed(unclear)}." if unclear else ".")


def listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def tally(verdict: dict[str, Any]) -> str:
    """The full output against its strongest rival, in one line."""
    rival = "eqm" if "eqm" in verdict["full"] else "gcm"
    outcomes = [finding["outcome"] for finding in verdict["full"][rival].values()]
    better, worse, unclear = (outcomes.count(outcome) for outcome in OUTCOMES)
    if not better and not worse:
        return f"This data cannot tell the full output from {RIVAL_LABELS[rival]}."
    return (
        f"Of {len(outcomes)} scores, the full output beats {RIVAL_LABELS[rival]} in "
        f"{better or 'none'} and is worse in {worse or 'none'}"
        + (f"; in {unclear} the data cannot tell." if unclear else ".")
    )
