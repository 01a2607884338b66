"""The settings of a storm catalogue."""

import re
from collections.abc import Mapping
from typing import ClassVar, Literal

from pydantic import Field, field_validator

from raywx.config.regions import Bounds
from raywx.config.section import InputPath, OutputPath, Section
from raywx.config.sources import Sources

# The columns that every catalogue's table of years has. No climate index may take their names.
YEAR_COLUMNS = (
    *("year", "weight", "source", "path", "member", "realisation", "calendar_year", "calendar"),
    *("start", "end", "gcm_year", "beyond_training", "outside_seasons", "events"),
    *("worst_severity", "total_severity"),
)


class ClimateIndex(Section):
    """A number for each year, from the GCM's own fields before any correction."""

    variable: str = Field(description="A variable in the GCM's files. It need not be modelled.")
    box: Bounds | None = Field(None, description="The box to average over. Default: the globe.")
    minus: Bounds | None = Field(None, description="A second box, whose mean is subtracted.")
    months: list[int] = Field([], description="Months to average, from 1 to 12. Default: all.")
    baseline: tuple[int, int] | float | None = Field(
        None,
        description="Makes it a warming level: its running mean less this value, or less its "
        "mean over the calendar years `[first, last]`.",
    )
    running_years: int = Field(20, ge=1, description="Years in a warming level's running mean.")

    @field_validator("months")
    @classmethod
    def _are_months(cls, months: list[int]) -> list[int]:
        if not set(months) <= set(range(1, 13)):
            raise ValueError("months run from 1 to 12")
        return months


class Catalogue(Section):
    """A catalogue of years, events, footprints and annual maxima."""

    aliases: ClassVar[Mapping[str, str]] = {"realizations": "realisations"}

    gcm: Sources = Field([], description="The long GCM runs. Default: `gcm.test`.")
    out: OutputPath | None = Field(
        None, description="The catalogue's folder or URL. Default: `catalogue` in the run folder."
    )
    realisations: int = Field(1, ge=1, description="Draws of the fine scales for each GCM year.")
    variable: str = Field("wind_speed", description="The output variable that makes an event.")
    extreme: Literal["high", "low"] = Field("high", description="Which of its tails is the hazard.")
    quantile: float = Field(
        0.98,
        gt=0.5,
        lt=1,
        description="The reference's quantile that is each point's threshold, counted towards the "
        "extreme: with `low`, 0.98 is the 2nd percentile.",
    )
    window_hours: float = Field(
        72,
        gt=0,
        le=2400,
        description="The length of an event's footprint, and the least time between two events. "
        "Rain is summed over it.",
    )
    min_severity: float = Field(0, ge=0, description="Weaker events are not stored.")
    first_month: int = Field(1, ge=1, le=12, description="The month in which a year starts.")
    last_month: int | None = Field(
        None, ge=1, le=12, description="The month in which it ends. Default: after twelve months."
    )
    max_missing: float = Field(
        0, ge=0, le=0.1, description="The share of its times that a year may lack and still count."
    )
    indices: dict[str, ClimateIndex] = Field(
        {}, description="Climate indices to find for each year, by name."
    )
    index_table: InputPath | None = Field(
        None, description="A CSV file of your own climate indices, with a column `year`."
    )
    keep_fields: bool = Field(False, description="Also store every field, which is far larger.")
    workers: int | None = Field(None, ge=1, description="Ray workers. Default: `shards`.")
    gpus: float | None = Field(
        None,
        ge=0,
        le=1,
        description="GPUs for each worker; 0 uses any CPU pool. Default: `resources.gpus`.",
    )
    stretch_years: int | None = Field(
        None,
        ge=1,
        description="GCM years that a worker takes at a time. It changes no result. Default: up "
        "to 24, by the size of the grid.",
    )

    @field_validator("indices")
    @classmethod
    def _usable_names(cls, indices: dict[str, ClimateIndex]) -> dict[str, ClimateIndex]:
        for name, index in indices.items():
            if (
                name in YEAR_COLUMNS
                or name.endswith("_annual")
                or not re.fullmatch(r"[^\W\d]\w*", name)
            ):
                raise ValueError(
                    f"{name[:60]!r} cannot name an index; use a word of letters and digits that "
                    "the table of years does not have, such as nao"
                )
            if index.baseline is None and index.running_years != 20:
                raise ValueError(f"{name}: running_years is for a warming level; add `baseline`")
        return indices
