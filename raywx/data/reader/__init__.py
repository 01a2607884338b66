"""Read users' files, in whatever form they come, as spherical harmonics on a time axis."""

from raywx.data.reader.opening import open_source
from raywx.data.reader.record import Record

__all__ = ["Record", "open_source"]
