"""NetCDF 3: the classic, 64-bit offset and 64-bit data formats.

The NetCDF library reads the lost end of a truncated file as zeros, and opens no URLs. The header
says where every value lies, so reading it here fixes both.
"""

from functools import cached_property
from itertools import pairwise
from math import prod
from typing import IO, Any

import numpy as np

from raywx.data.reader.addresses import DAMAGED
from raywx.data.reader.files import Contents, Index, Variable, plain
from raywx.data.reader.headers import SingleFile, is_coordinate
from raywx.data.reader.remote import RemoteStream
from raywx.errors import InputError

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))
# Records this small are read together with what lies between them.
_SMALL_RECORD = 2**15
# A request to S3 takes about as long as a megabyte does to arrive. So a remote file's times are
# picked out of a few long reads if its records are up to this size, and fetched singly otherwise.
_SCANNED_RECORD = 2**20
_SCAN_BYTES = 2**25
# The tags that open the header's three kinds of list.
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
# Limits far above any real header, which keep a damaged one from taking much time or memory.
_LONGEST_HEADER, _LONGEST_LIST, _LONGEST_NAME, _MOST_DIMENSIONS = 2**24, 2**17, 2**12, 32


class Netcdf3File(SingleFile):
    format = "netcdf3"

    def parse(self, stream: IO[bytes]) -> Contents:
        return _Netcdf3(stream, self.name, self.size)


class _Netcdf3(Contents):
    """A *record* holds one step along the unlimited dimension, of each variable that has it."""

    def __init__(self, stream: IO[bytes], name: str, size: int) -> None:
        self._stream, self._name, self._size = stream, name, size
        stream.seek(0)
        edition = self._bytes(4)[3]
        self._width = 8 if edition == 5 else 4
        self._records = self._count()
        if self._records == 256**self._width - 1:
            raise InputError(
                f"{name}: does not state how many times it holds, so it was never closed or is "
                f"damaged; write it again, or {DAMAGED}"
            )
        dimensions = [(self._text(), self._count()) for _ in self._list(_DIMENSIONS)]
        self._attrs = self._attributes()
        self._variables: dict[str, Variable] = {}
        self._starts: dict[str, int] = {}
        # The bytes that each record variable takes in one record.
        self._slabs: dict[str, int] = {}
        for _ in self._list(_VARIABLES):
            self._add_variable(dimensions, offset_width=4 if edition == 1 else 8)
        # Each variable's share of a record is padded to four bytes, unless it is the only one.
        slabs = self._slabs.values()
        self._record_bytes = sum(n + (-n % 4 if len(slabs) > 1 else 0) for n in slabs)
        self._check_layout(header_end=stream.tell())

    def _add_variable(self, dimensions: list[tuple[str, int]], offset_width: int) -> None:
        name, rank = self._text(), self._count()
        self._require(name not in self._variables, "two variables have one name")
        self._require(rank <= _MOST_DIMENSIONS, f"a variable has {rank:,} dimensions")
        numbers = [self._count() for _ in range(rank)]
        self._require(all(n < len(dimensions) for n in numbers), "a dimension is undefined")
        dims, lengths = (
            tuple(dimensions[n][0] for n in numbers),
            [dimensions[n][1] for n in numbers],
        )
        # A length of zero marks the unlimited dimension.
        self._require(all(lengths[1:]), "the unlimited dimension is not the first")
        attrs, dtype = self._attributes(), self._type()
        self._count()  # The variable's size, which overflows for large ones.
        self._starts[name] = self._count(offset_width)
        shape = tuple(n or self._records for n in lengths)
        chunks = (1,) * len(shape[:-2]) + shape[-2:]
        self._variables[name] = Variable(name, dims, shape, chunks, dtype, attrs)
        if lengths and not lengths[0]:
            self._slabs[name] = prod(shape[1:]) * dtype.itemsize

    def _check_layout(self, header_end: int) -> None:
        """Refuse a file that is shorter than its header says, or whose variables overlap."""
        spans, record_spans = [(0, header_end)], []
        for name, variable in self._variables.items():
            start = self._starts[name]
            if name not in self._slabs:
                spans.append((start, start + prod(variable.shape) * variable.dtype.itemsize))
            elif self._records:
                record_spans.append((start, start + self._slabs[name]))
        if record_spans:
            first, end = min(record_spans)[0], max(stop for _, stop in record_spans)
            spans.append((first, end + (self._records - 1) * self._record_bytes))
        if max(stop for _, stop in spans) > self._size:
            raise self._truncated()
        if record_spans and self._records > 1:
            self._require(end <= first + self._record_bytes, "its records overlap")
        for group in (spans, record_spans):
            apart = all(a[1] <= b[0] for a, b in pairwise(sorted(group)))
            self._require(apart, "its variables overlap")

    @property
    def attrs(self) -> dict[str, Any]:
        return self._attrs

    @property
    def variables(self) -> dict[str, Variable]:
        return self._variables

    def read(self, name: str, index: Index) -> np.ndarray:
        variable = self._variables[name]
        itemsize, shape = variable.dtype.itemsize, variable.shape
        strides = [prod(shape[axis + 1 :]) * itemsize for axis in range(len(shape))]
        if name in self._slabs:
            strides[0] = self._record_bytes
        ranges = [range(n)[part] for n, part in zip(variable.shape, index, strict=True)]
        values = np.empty([len(r) for r in ranges], variable.dtype.newbyteorder("="))
        if not values.size:
            return values
        start = self._starts[name] + sum(r.start * s for r, s in zip(ranges, strides, strict=True))
        steps = [r.step * stride for r, stride in zip(ranges, strides, strict=True)]
        # Trailing dimensions are fetched in one piece for as long as little is skipped in them.
        outer, extent = len(steps), itemsize
        while outer and (
            values.shape[outer - 1] == 1 or steps[outer - 1] <= max(2 * extent, _SMALL_RECORD)
        ):
            outer -= 1
            extent += (values.shape[outer] - 1) * steps[outer]
        for position in np.ndindex(values.shape[:outer]):
            self._stream.seek(start + sum(i * s for i, s in zip(position, steps, strict=False)))
            values[position] = np.ndarray(
                values.shape[outer:], variable.dtype, self._bytes(extent), strides=steps[outer:]
            )
        return values

    def coordinate(self, name: str) -> np.ndarray:
        if name in self._slabs and name in self._record_coordinates:
            return self._record_coordinates[name]
        return super().coordinate(name)

    @cached_property
    def _record_coordinates(self) -> dict[str, np.ndarray]:
        """A remote file's times, their bounds and the like, read in one pass over the records.

        Every value is read. Inferring them from the first and last would miss a repeated,
        misplaced or unwritten time between those.
        """
        variables = [v for name in self._slabs if is_coordinate(v := self._variables[name])]
        if not isinstance(self._stream, RemoteStream) or not variables or not self._records:
            return {}
        found = {v.name: np.empty(v.shape, v.dtype.newbyteorder("=")) for v in variables}
        stride = self._record_bytes
        together = _SCAN_BYTES // stride if stride <= _SCANNED_RECORD else 1
        # Coordinates with a long field between them are fetched apart.
        groups: list[list[Variable]] = []
        for v in sorted(variables, key=lambda v: self._starts[v.name]):
            start = self._starts[v.name]
            if not groups or start - self._starts[groups[-1][0].name] > _SCANNED_RECORD:
                groups.append([])
            groups[-1].append(v)
        for group in groups:
            origin, last = self._starts[group[0].name], group[-1].name
            width = self._starts[last] + self._slabs[last] - origin
            for first in range(0, self._records, together):
                count = min(together, self._records - first)
                data = self._stream.fetch(origin + first * stride, (count - 1) * stride + width)
                for v in group:
                    shape = count, prod(v.shape[1:])
                    offset, strides = self._starts[v.name] - origin, (stride, v.dtype.itemsize)
                    values = np.ndarray(shape, v.dtype, data, offset, strides)
                    found[v.name][first : first + count] = values.reshape(count, *v.shape[1:])
        return found

    def _require(self, condition: bool, fault: str) -> None:
        if not condition:
            raise InputError(f"{self._name}: has a corrupt NetCDF header: {fault}; {DAMAGED}")

    def _truncated(self) -> InputError:
        return InputError(
            f"{self._name}: is truncated: its header describes more than its {self._size:,} "
            f"bytes; {DAMAGED}"
        )

    def _bytes(self, count: int) -> bytes:
        data = self._stream.read(min(count, self._size))
        if len(data) < count:
            raise self._truncated()
        return data

    def _padded(self, count: int) -> bytes:
        end = self._stream.tell() + count
        if end > self._size:
            raise self._truncated()
        self._require(end <= _LONGEST_HEADER, f"it is longer than {_LONGEST_HEADER >> 20} MiB")
        return self._bytes(count + -count % 4)[:count]

    def _count(self, width: int | None = None) -> int:
        return int.from_bytes(self._bytes(width or self._width), "big")

    def _text(self) -> str:
        length = self._count()
        self._require(0 < length <= _LONGEST_NAME, f"a name has {length:,} characters")
        return self._padded(length).decode(errors="replace")

    def _type(self) -> np.dtype:
        code = self._count(4)
        self._require(code in _TYPES, f"there is no data type {code}")
        return np.dtype(">" + _TYPES[code])

    def _list(self, expected_tag: int) -> range:
        tag, count = self._count(4), self._count()
        self._require(tag == expected_tag or not count, "a list is of the wrong kind")
        self._require(count <= _LONGEST_LIST, f"a list has {count:,} entries")
        return range(count)

    def _attributes(self) -> dict[str, Any]:
        attrs = {}
        for _ in self._list(_ATTRIBUTES):
            name, dtype = self._text(), self._type()
            data = self._padded(self._count() * dtype.itemsize)
            attrs[name] = plain(data if dtype.kind == "S" else np.frombuffer(data, dtype))
        return attrs
