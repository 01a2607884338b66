"""Regions as a config gives them: a box, or a name."""

import re
from typing import Any, Self

from pydantic import Field, model_validator

from raywx.config.section import Section
from raywx.config.typography import plain

NAMED_REGIONS = {"western-europe": {"lat": (35, 60), "lon": (-15, 20)}}
_GLOBE = re.compile(r"(the-)?(whole-)?(global|globe|world|earth)|worldwide|all|none|null")


def named_region(name: str) -> Any:
    """The box that a name stands for, None for the globe, or the name itself if it is unknown."""
    key = re.sub(r"[\s_]+", "-", plain(name).strip().lower())
    return None if _GLOBE.fullmatch(key) else NAMED_REGIONS.get(key, name)


class Bounds(Section):
    """A box of latitudes and longitudes, in degrees."""

    lat: tuple[float, float] = Field(description="`[south, north]`.")
    lon: tuple[float, float] = Field(
        description="`[west, east]`, going east: `[350, 20]` and `[-10, 20]` are the same."
    )

    @model_validator(mode="after")
    def _is_a_box(self) -> Self:
        if not -90 <= self.lat[0] < self.lat[1] <= 90:
            raise ValueError("lat must be [south, north], within -90 to 90")
        west, east = self.lon
        if west == east or abs(east - west) > 360 or max(abs(west), abs(east)) > 360:
            raise ValueError("lon must be [west, east], within -360 to 360 and at most 360 apart")
        return self
