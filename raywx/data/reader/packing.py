"""From stored numbers to physical values: packing, signedness and the marks of missing data."""

from dataclasses import dataclass, replace
from math import inf
from typing import Self

import numpy as np

from raywx.data.reader.files import Contents, Variable

# Fill values are often undeclared: 1e20 in CMIP, 9.97e36 where NetCDF was never written to.
_HUGE = 1e19
# What NetCDF leaves in integers that were never written.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}


@dataclass(frozen=True)
class Packing:
    """A value is `stored * scale + offset`, unless `stored` is in `fills` or outside `valid`."""

    scale: float
    offset: float
    fills: tuple[float, ...]
    unsigned: bool
    valid: tuple[float, float] | None = None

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

    @classmethod
    def from_field(cls, variable: Variable) -> Self:
        """Like `from_variable`, with the valid range. A coordinate's is too often out of date."""
        packing = cls.from_variable(variable)
        return replace(packing, valid=_valid_range(variable, packing))

    def then(self, scale: float, offset: float) -> "Packing":
        """This packing followed by a change of units."""
        return replace(self, scale=self.scale * scale, offset=self.offset * scale + offset)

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
        if self.valid:
            numbers = self.signed(stored)
            absent |= (numbers < self.valid[0]) | (numbers > self.valid[1])
        return absent

    def signed(self, stored: np.ndarray) -> np.ndarray:
        """The stored numbers with their true sign."""
        return stored.view(stored.dtype.str.replace("i", "u")) if self.unsigned else stored

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        """Physical values. The result may be `stored` itself."""
        stored = self.signed(stored)
        if self.scale == 1 and self.offset == 0:
            return stored
        values = np.multiply(stored, self.scale, dtype=np.float64)
        if self.offset:
            values += self.offset
        return values


def _numbers(variable: Variable, key: str) -> list[float]:
    values = np.ravel(variable.attrs.get(key, []))
    return values.tolist() if values.dtype.kind in "fiu" else []


def _valid_range(variable: Variable, packing: Packing) -> tuple[float, float] | None:
    """The limits of the stored numbers, from `valid_range`, `valid_min` or `valid_max`."""
    ends = _numbers(variable, "valid_range")
    if len(ends) != 2:
        ends = [*_numbers(variable, "valid_min"), -inf][:1] + [
            *_numbers(variable, "valid_max"),
            inf,
        ][:1]
    stated = [end for end in ends if abs(end) < _HUGE]
    if not stated or not packing.scale:
        return None
    whole, largest = all(isinstance(end, int) for end in stated), max(map(abs, stated))
    is_packed, is_float = (packing.scale, packing.offset) != (1, 0), variable.dtype.kind == "f"
    # xarray unpacks 16-bit data but keeps its packed range, which then says nothing.
    if is_float and not is_packed and whole and 1000 < largest < 2**16:
        return None
    if packing.unsigned and whole:
        ends = [end % 256**variable.dtype.itemsize if -inf < end < 0 else end for end in ends]
    low, high = (
        end if abs(end) < _HUGE else far for end, far in zip(ends, (-inf, inf), strict=True)
    )
    if low >= high:
        return None
    if is_packed and _is_unpacked_range(variable, packing, low, high, whole):
        low, high = sorted((end - packing.offset) / packing.scale for end in (low, high))
    # A value at the limit may have been rounded past it.
    slack = 1e-6 * largest if is_float else 0.5
    return low - slack, high + slack


def _is_unpacked_range(
    variable: Variable, packing: Packing, low: float, high: float, whole: bool
) -> bool:
    """CF states a valid range in packed numbers, but NCEP states it in physical ones."""
    if actual := _numbers(variable, "actual_range"):
        packed = [(value - packing.offset) / packing.scale for value in actual]
        fits = [all(low <= value <= high for value in values) for values in (actual, packed)]
        if fits[0] != fits[1]:
            return fits[0]
    spans_the_type = -(2**15) <= low <= -32000 and 32000 <= high < 2**15
    return variable.dtype.kind != "f" and not whole and not spans_the_type


def coordinate_values(contents: Contents, coordinate: Variable) -> np.ndarray:
    """A numeric coordinate, flattened and unpacked."""
    values = Packing.from_variable(coordinate).unpack(
        np.ravel(contents.coordinate(coordinate.name))
    )
    return values.astype(np.float64)
