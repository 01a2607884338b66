"""Check that the files of one source come from one run of one model."""

import re
import warnings
from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations

from raywx.data.reader.survey import Finding
from raywx.data.times import in_periods
from raywx.errors import InputError, RaywxWarning

_CMIP_NAME = re.compile(
    r"[^_]+_[^_]+_(?P<model>[^_]+)_(?P<experiment>[^_]+)_(?P<member>r\d+i\d+p\d+(?:f\d+)?)[_.]"
)
_REMEDY = "give each run as its own source, with all of its variables"


@dataclass(frozen=True)
class _Label:
    """A model's, member's or experiment's name. File names are less sure than attributes."""

    text: str
    sure: bool


@dataclass(frozen=True)
class _Run:
    model: _Label
    member: _Label
    experiment: _Label
    # CESM's name for a run, which changes from a historical run to its scenario.
    case: _Label
    parent_member: str
    parent_experiment: str


def _run_of(finding: Finding) -> _Run:
    def attribute(*keys: str) -> str:
        return next(
            (str(finding.file_attrs[k]).strip() for k in keys if k in finding.file_attrs), ""
        )

    named = _CMIP_NAME.match(finding.piece.file.name.rpartition("/")[2])

    def label(part: str, stated: str) -> _Label:
        return _Label(stated or (named[part] if named else ""), bool(stated))

    member = attribute("variant_label", "driving_model_ensemble_member")
    if not member and (number := attribute("realization", "realization_index")):
        start, physics = attribute("initialization_method"), attribute("physics_version")
        member = f"r{number}i{start or 1}p{physics or 1}"
    return _Run(
        label("model", attribute("source_id", "model_id")),
        label("member", member),
        label("experiment", attribute("experiment_id")),
        _Label(attribute("case"), sure=False),
        attribute("parent_variant_label", "parent_experiment_rip"),
        attribute("parent_experiment_id"),
    )


def check_one_run(findings: dict[str, list[Finding]], period: tuple[str, str] | None) -> None:
    """Refuse files that surely come from different runs, and warn of those that may.

    A historical run and the scenario that continues it are one run.
    """
    runs: dict[_Run, list[tuple[str, Finding]]] = defaultdict(list)
    for key, found in findings.items():
        for finding in found:
            runs[_run_of(finding)].append((key, finding))
    if len(runs) == 1:
        return
    used = {run: [(k, f) for k, f in found if _is_used(f, period)] for run, found in runs.items()}
    doubts = []
    for (first, ours), (second, theirs) in combinations([r for r in used.items() if r[1]], 2):
        if conflict := _conflict(first, second, _share_times(ours, theirs)):
            part, sure = conflict
            a, b = ours[0][1].piece, theirs[0][1].piece
            text = (
                f"{b.file.name}: {b.variable} is from the {part} {getattr(second, part).text}, but "
                f"{a.variable} in {a.file.name} is from {getattr(first, part).text}"
            )
            if sure:
                raise InputError(f"{text}; {_REMEDY}")
            doubts.append(f"{text}; unless they are one run, {_REMEDY}")
    if doubts:
        warnings.warn(doubts[0], RaywxWarning, stacklevel=2)


def _is_used(finding: Finding, period: tuple[str, str] | None) -> bool:
    if period is None:
        return len(finding.seconds) > 0
    return bool(in_periods(finding.seconds, finding.calendar, [period]).any())


def _share_times(*sides: list[tuple[str, Finding]]) -> bool:
    """Whether two runs supply different variables for the same stretch of time."""
    keys = [{key for key, _ in side} for side in sides]
    start = max(min(finding.seconds.min() for _, finding in side) for side in sides)
    stop = min(max(finding.seconds.max() for _, finding in side) for side in sides)
    return keys[0] != keys[1] and bool(start <= stop)


def _conflict(a: _Run, b: _Run, simultaneous: bool) -> tuple[str, bool] | None:
    """The part in which two runs differ, and whether they are then surely not one."""

    def differ(x: _Label, y: _Label) -> bool:
        # File names replace the dots and brackets in a model's name.
        plain = {re.sub(r"[\W_]", "", label.text.lower()) for label in (x, y)}
        return len(plain - {""}) > 1

    if differ(a.model, b.model):
        return "model", a.model.sure and b.model.sure
    if simultaneous and differ(a.case, b.case):
        return "case", False
    other_experiment = differ(a.experiment, b.experiment)
    continues = other_experiment and not simultaneous
    if differ(a.member, b.member):
        branched = a.member.text == b.parent_member or b.member.text == a.parent_member
        if not (continues and branched):
            return "member", a.member.sure and b.member.sure and not continues
    if not other_experiment:
        return None
    if simultaneous:
        return "experiment", a.experiment.sure and b.experiment.sure
    follows = any(
        "hist" in x.experiment.text.lower() or x.experiment.text == y.parent_experiment
        for x, y in ((a, b), (b, a))
    )
    return None if follows else ("experiment", False)
