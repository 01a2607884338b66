"""From stored numbers to physical values: packing, signedness and the marks of missing data."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from raywx.data.reader.files import Contents, Variable

# Fill values are often undeclared: 1e20 in CMIP, 9.97e36 where NetCDF was never written to.
_HUGE = 1e19
# What NetCDF leaves in integers that were never written.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}


@dataclass(frozen=True)
class Packing:
    """A value is `stored * scale + offset`, unless `stored` is one of `fills`."""

    scale: float
    offset: float
    fills: tuple[float, ...]
    unsigned: bool

    @classmethod
    def from_variable(cls, variable: Variable) -> Self:
        attrs = variable.attrs
        marks = [m for key in ("_FillValue", "missing_value") for m in np.ravel(attrs.get(key, []))]
        return cls(
            scale=float(attrs.get("scale_factor", 1)),
            offset=float(attrs.get("add_offset", 0)),
            fills=tuple(sorted({float(mark) for mark in marks if abs(float(mark)) < _HUGE})),
            unsigned=variable.dtype.kind == "i" and variable.text("_Unsigned").lower() == "true",
        )

    def then(self, scale: float, offset: float) -> "Packing":
        """This packing followed by a change of units."""
        return Packing(self.scale * scale, self.offset * scale + offset, self.fills, self.unsigned)

    def missing(self, stored: np.ndarray) -> np.ndarray:
        """Which values of stored fields (..., lat, lon), or of a coordinate, are no data."""
        if stored.dtype.kind == "f":
            # A Python float is compared in the array's precision, as the fill value was stored.
            absent = ~(np.abs(stored) < min(_HUGE, float(np.finfo(stored.dtype).max)))
        else:
            absent = np.zeros(stored.shape, bool)
            unwritten = _UNWRITTEN.get(stored.dtype.str[1:])
            if unwritten is not None and not self.fills and stored.ndim >= 2:
                absent |= (stored == unwritten).all(axis=(-2, -1), keepdims=True)
        for fill in self.fills:
            absent |= stored == fill
        return absent

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        """Physical values. The result may be `stored` itself."""
        if self.unsigned:
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        if self.scale == 1 and self.offset == 0:
            return stored
        values = np.multiply(stored, self.scale, dtype=np.float64)
        if self.offset:
            values += self.offset
        return values


def coordinate_values(contents: Contents, coordinate: Variable) -> np.ndarray:
    """A numeric coordinate, flattened and unpacked."""
    values = Packing.from_variable(coordinate).unpack(
        np.ravel(contents.coordinate(coordinate.name))
    )
    return values.astype(np.float64)
