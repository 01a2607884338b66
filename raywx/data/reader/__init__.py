"""Read users' files, in whatever form they come, as spherical harmonics on a time axis."""

from raywx.data.reader.conventions import Conventions
from raywx.data.reader.opening import open_source
from raywx.data.reader.record import MemberReader
from raywx.data.reader.survey import AbsentError

__all__ = ["AbsentError", "Conventions", "MemberReader", "open_source"]
