"""Where the data is: sources, periods, and their roles in a run."""

import datetime
import re
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from raywx.config.section import InputPattern, Section, as_list
from raywx.config.typography import plain

_DATE = re.compile(
    r"(\d{1,7})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d))?)?(?:Z|\+00:00)?)?)?)?"
)
_TWO_DATES = re.compile(r"(\d{4}(?:-\d\d){0,2}) *(?:[-,;/: ]|to|\.\.) *(\d{4}(?:-\d\d){0,2})")
_FIRST = (0, 1, 1, 0, 0, 0)
_LAST = (0, 12, 31, 23, 59, 59)


def date_fields(date: str) -> tuple[int, ...]:
    """The (year, month, day, hour, minute, second) that `date` spells out, as far as it goes."""
    match = _DATE.fullmatch(date)
    fields = tuple(int(part) for part in match.groups() if part is not None) if match else ()
    if not fields or any(not _FIRST[i] <= fields[i] <= _LAST[i] for i in range(1, len(fields))):
        raise ValueError(f"{date[:60]!r} is not a date; write 2001, 2001-03 or 2001-03-15T06:00")
    return fields


def period_bounds(period: tuple[str, str]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The first and last second of a period, as six date fields that compare in any calendar."""
    first, last = (date_fields(date) for date in period)
    return first + _FIRST[len(first) :], last + _LAST[len(last) :]


def _period(value: Any) -> tuple[str, str]:
    ends = value if isinstance(value, list | tuple) else [value, value]
    if len(ends) != 2:
        raise ValueError("a period is [first, last], such as [2001-01-01, 2010-12-31]")
    if any(isinstance(end, list | tuple | dict) for end in ends):
        raise ValueError("each end of a period is one date, as in [2001-01-01, 2010-12-31]")
    first, last = (
        end.isoformat() if isinstance(end, datetime.date) else plain(str(end)).strip()
        for end in ends
    )
    if pair := _TWO_DATES.fullmatch(first[:100]):
        raise ValueError(f"a period needs brackets and a comma; write [{pair[1]}, {pair[2]}]")
    start, stop = period_bounds((first, last))
    if start > stop:
        raise ValueError(f"the period [{first}, {last}] ends before it starts; swap its ends")
    return first, last


def _periods(value: Any) -> Any:
    """Accept one bare period where a list of them is expected."""
    if not isinstance(value, list | tuple):
        return [value]
    bare = len(value) == 2 and not any(isinstance(item, list | tuple) for item in value)
    return [value] if bare else value


Period = Annotated[tuple[str, str], BeforeValidator(_period)]
Periods = Annotated[list[Period], BeforeValidator(_periods)]


class Source(Section):
    """One data set. A bare path, glob or URL stands for `{path: ...}`."""

    path: Annotated[list[InputPattern], BeforeValidator(as_list)] = Field(
        min_length=1, description="A path, glob or fsspec URL, or a list of them."
    )
    names: dict[str, str] = Field(
        {}, description="For each variable (or `u`, `v`), its name in the files."
    )
    units: dict[str, str] = Field(
        {}, description="The true units of a variable, where the files' are missing or wrong."
    )
    vertical_level: str | float | None = Field(
        None, description="The level to read, such as `850 hPa`, `85000 Pa` or `sigma 0.95`."
    )
    period: Period | None = Field(None, description="The times to read. Default: all.")
    member: int | None = Field(
        None, ge=0, description="The ensemble member to read, counted from 0. Default: all."
    )
    storage_options: dict[str, Any] = Field(
        {},
        description="fsspec's options for a URL, such as `{anon: true}` or `{endpoint_url: ...}`.",
    )

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str | list) else value


Sources = Annotated[list[Source], BeforeValidator(as_list)]


class Gcm(Section):
    """The runs of the climate model to correct. A source holds one or more ensemble members."""

    train: Sources = Field(min_length=1, description="Members to train on.")
    validation: Sources = Field(
        [], description="Members to validate on. Default: parts of `train`."
    )
    test: Sources = Field([], description="Members to generate from and to score.")


class Reference(Section):
    """The data that is taken as the truth, usually a reanalysis."""

    source: Source = Field(description="The data set.")
    train: Periods = Field(min_length=1, description="Periods to train on, both ends included.")
    validation: Periods = Field(
        [], description="Periods to validate on. Default: parts of `train`."
    )
    test: Periods = Field([], description="Periods to score against.")
    aggregate: bool = Field(
        True,
        description="If the GCM holds means, sums, maxima or minima over its time step, compute "
        "the same from a reference with a shorter time step.",
    )

    @model_validator(mode="after")
    def _roles_do_not_overlap(self) -> Self:
        roles = ("train", "validation", "test")
        periods = sorted((period_bounds(p), role, p) for role in roles for p in getattr(self, role))
        latest: dict[str, tuple[tuple[int, ...], tuple[str, str]]] = {}
        for (start, end), role, period in periods:
            for other_role, (other_end, other) in latest.items():
                if other_role != role and start <= other_end:
                    pairs = {role: period, other_role: other}
                    a, b = (f"{r} period [{', '.join(pairs[r])}]" for r in roles if r in pairs)
                    raise ValueError(
                        f"the {a} overlaps the {b}; periods include both ends, so move one of them"
                    )
            latest[role] = max(latest.get(role, (end, period)), (end, period))
        return self
