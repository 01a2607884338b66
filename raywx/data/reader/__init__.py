"""Read users' files, in whatever form they come, as spherical harmonics on a time axis."""

from raywx.data.reader.conventions import Conventions
from raywx.data.reader.matching import match_reference, refuse_monthly
from raywx.data.reader.opening import open_source
from raywx.data.reader.record import MemberReader
from raywx.data.reader.survey import AbsentError

__all__ = [
    "AbsentError",
    "Conventions",
    "MemberReader",
    "match_reference",
    "open_source",
    "refuse_monthly",
]
