"""Read users' files, in whatever form they come, as spherical harmonics on a time axis."""

from raywx.data.reader.opening import open_source
from raywx.data.reader.reading import Reading
from raywx.data.reader.record import Record
from raywx.data.reader.survey import AbsentError

__all__ = ["AbsentError", "Reading", "Record", "open_source"]
