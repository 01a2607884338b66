"""NetCDF 3: the classic, 64-bit offset and 64-bit data formats.

The NetCDF library reads the lost end of a truncated file as zeros, and opens no URLs. The header
alone says where every value lies, which mends both.
"""

from math import prod
from typing import IO, Any

import numpy as np

from raywx.data.reader.addresses import DAMAGED
from raywx.data.reader.files import Contents, Index, SingleFile, Variable, plain
from raywx.errors import InputError

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))
# Records this small are read together with what lies between them.
_SMALL_RECORD = 2**15


class Netcdf3File(SingleFile):
    def _open(self) -> Contents:
        stream = self.address.open()
        try:
            return _Netcdf3(stream, self.name, self.size)
        except BaseException:
            stream.close()
            raise


class _Netcdf3(Contents):
    def __init__(self, stream: IO[bytes], name: str, size: int) -> None:
        self._stream, self._name, self._size = stream, name, size
        edition = self._bytes(4)[3]
        self._width = 8 if edition == 5 else 4
        records = self._count()
        dimensions = [(self._text(), self._count()) for _ in self._list()]
        self._attrs = self._attributes()
        self._variables: dict[str, Variable] = {}
        self._starts: dict[str, int] = {}
        slabs = {}
        for _ in self._list():
            variable = self._text()
            own = [dimensions[self._count()] for _ in range(self._count())]
            attrs, dtype = self._attributes(), self._type()
            self._count()
            self._starts[variable] = self._count(4 if edition == 1 else 8)
            dims, shape = tuple(d for d, _ in own), tuple(n or records for _, n in own)
            chunks = (1,) * len(shape[:-2]) + shape[-2:]
            self._variables[variable] = Variable(variable, dims, shape, chunks, dtype, attrs)
            if own and own[0][1] == 0:
                slabs[variable] = prod(shape[1:]) * dtype.itemsize
        # Each variable's share of a record is padded to four bytes, unless it is the only one.
        record = sum(n + (-n % 4 if len(slabs) > 1 else 0) for n in slabs.values())
        self._strides: dict[str, list[int]] = {}
        for v in self._variables.values():
            strides = [prod(v.shape[i + 1 :]) * v.dtype.itemsize for i in range(len(v.shape))]
            if v.name in slabs:
                strides[0] = record
            self._strides[v.name] = strides
            last = sum((n - 1) * stride for n, stride in zip(v.shape, strides, strict=True))
            if prod(v.shape) and self._starts[v.name] + last + v.dtype.itemsize > size:
                raise self._truncated()

    @property
    def attrs(self) -> dict[str, Any]:
        return self._attrs

    @property
    def variables(self) -> dict[str, Variable]:
        return self._variables

    def read(self, name: str, index: Index) -> np.ndarray:
        variable, strides = self._variables[name], self._strides[name]
        ranges = [range(n)[part] for n, part in zip(variable.shape, index, strict=True)]
        values = np.empty([len(r) for r in ranges], variable.dtype.newbyteorder("="))
        if not values.size:
            return values
        start = self._starts[name] + sum(r.start * s for r, s in zip(ranges, strides, strict=True))
        steps = [r.step * stride for r, stride in zip(ranges, strides, strict=True)]
        # Trailing dimensions are fetched in one piece for as long as little is skipped in them.
        outer, extent = len(steps), variable.dtype.itemsize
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

    def close(self) -> None:
        self._stream.close()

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
        return self._bytes(count + -count % 4)[:count]

    def _count(self, width: int | None = None) -> int:
        return int.from_bytes(self._bytes(width or self._width), "big")

    def _text(self) -> str:
        return self._padded(self._count()).decode(errors="replace")

    def _type(self) -> np.dtype:
        return np.dtype(">" + _TYPES[self._count(4)])

    def _list(self) -> range:
        self._count(4)
        return range(self._count())

    def _attributes(self) -> dict[str, Any]:
        attrs = {}
        for _ in self._list():
            name, dtype = self._text(), self._type()
            data = self._padded(self._count() * dtype.itemsize)
            attrs[name] = plain(data if dtype.kind == "S" else np.frombuffer(data, dtype))
        return attrs
