"""Where the data is: sources, periods, and their roles in a run."""

import datetime
import re
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator


class Section(BaseModel):
    """A part of the config. Unknown keys and non-finite numbers are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


_DATE = re.compile(
    r"(\d{1,7})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d))?)?(?:Z|\+00:00)?)?)?)?"
)
_FIRST = (0, 1, 1, 0, 0, 0)
_LAST = (0, 12, 31, 23, 59, 59)


def date_fields(date: str) -> tuple[int, ...]:
    """The (year, month, day, hour, minute, second) that `date` spells out, as far as it goes."""
    match = _DATE.fullmatch(date)
    fields = tuple(int(part) for part in match.groups() if part is not None) if match else ()
    if not fields or any(not _FIRST[i] <= fields[i] <= _LAST[i] for i in range(1, len(fields))):
        raise ValueError(f"{date!r} is not a date; write 2001, 2001-03 or 2001-03-15T06:00")
    return fields


def period_bounds(period: tuple[str, str]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The first and last second of a period, as six date fields that compare in any calendar."""
    first, last = (date_fields(date) for date in period)
    return first + _FIRST[len(first) :], last + _LAST[len(last) :]


def _period(value: Any) -> tuple[str, str]:
    ends = value if isinstance(value, list | tuple) else [value, value]
    if len(ends) != 2:
        raise ValueError("a period is [first, last], such as [2001-01-01, 2010-12-31]")
    first, last = (e.isoformat() if isinstance(e, datetime.date) else str(e).strip() for e in ends)
    start, stop = period_bounds((first, last))
    if start > stop:
        raise ValueError(f"the period [{first}, {last}] ends before it starts")
    return first, last


def _periods(value: Any) -> Any:
    """Accept one bare period where a list of them is expected."""
    if not isinstance(value, list | tuple):
        return [value]
    bare = len(value) == 2 and not any(isinstance(item, list | tuple) for item in value)
    return [value] if bare else value


def as_list(value: Any) -> Any:
    """Accept one item where a list of them is expected."""
    return value if isinstance(value, list | tuple) else [value]


Period = Annotated[tuple[str, str], BeforeValidator(_period)]
Periods = Annotated[list[Period], BeforeValidator(_periods)]


class Source(Section):
    """One data set. A bare path, glob or URL stands for `{path: ...}`."""

    path: Annotated[list[str], BeforeValidator(as_list)] = Field(
        min_length=1, description="A path, glob or fsspec URL, or a list of them."
    )
    names: dict[str, str] = Field(
        {}, description="Config variable (or `u`, `v`) to its name in the files."
    )
    units: dict[str, str] = Field(
        {}, description="Config variable (or `u`, `v`) to its units, in place of the files' own."
    )
    vertical_level: str | float | None = Field(
        None, description="Such as `850 hPa`, `85000 Pa` or `sigma 0.95`."
    )
    period: Period | None = Field(None, description="`[first, last]`, both included.")
    member: int | None = Field(
        None, ge=0, description="Position along the files' member dimension. Default: all."
    )
    storage_options: dict[str, Any] = Field(
        {}, description="Passed to fsspec, such as `{anon: true}` or `{endpoint_url: ...}`."
    )

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str | list) else value


Sources = Annotated[list[Source], BeforeValidator(as_list)]


class Gcm(Section):
    """The biased model's runs. Each source is one member, or one for each that it holds."""

    train: Sources = Field(min_length=1, description="Members to train on.")
    validation: Sources = Field([], description="Default: blocks set aside from `train`.")
    test: Sources = Field([], description="Members to generate from and to score.")


class Reference(Section):
    """The reanalysis, or whatever stands for the truth."""

    source: Source = Field(description="The data set.")
    train: Periods = Field(min_length=1, description="Periods to train on, both ends included.")
    validation: Periods = Field([], description="Default: blocks set aside from `train`.")
    test: Periods = Field([], description="Periods to score against.")
    aggregate: bool = Field(
        True, description="Reduce a finer reference to the GCM's means, sums, maxima or minima."
    )

    @model_validator(mode="after")
    def _roles_are_apart(self) -> Self:
        roles = [(r, p) for r in ("train", "validation", "test") for p in getattr(self, r)]
        for i, (role, period) in enumerate(roles):
            for other_role, other in roles[:i]:
                a, b = period_bounds(period), period_bounds(other)
                if role != other_role and a[0] <= b[1] and b[0] <= a[1]:
                    raise ValueError(
                        f"the {other_role} period [{', '.join(other)}] overlaps the {role} period "
                        f"[{', '.join(period)}]; periods include both ends, so move one of them"
                    )
        return self
