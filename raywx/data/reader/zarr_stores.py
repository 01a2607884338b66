"""Zarr 2 and 3, with an absent chunk as an error and not as the fill value."""

import asyncio
import base64
import dataclasses
import hashlib
import re
import warnings
from collections.abc import AsyncIterator, Iterable
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from raywx.data.reader.addresses import DAMAGED, Address, version
from raywx.data.reader.files import (
    Contents,
    File,
    Index,
    Inventory,
    MissingChunkError,
    Variable,
)

# Listing more objects than this, a thousand to a request, would make opening slow.
LISTING_LIMIT = 200_000
_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")


class ZarrFile(File):
    def __init__(self, address: Address, info: dict[str, Any]) -> None:
        self.address = address
        self.name = self.path = address.name
        self.version = version(info)
        self.format = 3 if info["name"].endswith("zarr.json") else 2

    def _open(self) -> Contents:
        return _Zarr(self.address, self.format)


class _ReadOnlyStore(Store):
    """Any fsspec file system as a store. If `strict`, asking for an absent chunk raises."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, address: Address, strict: bool) -> None:
        super().__init__(read_only=True)
        self.address, self.strict = address, strict
        self.fs, self.root = address.resolve()

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        start = end = None
        if isinstance(byte_range, RangeByteRequest):
            start, end = byte_range.start, byte_range.end
        elif isinstance(byte_range, OffsetByteRequest):
            start = byte_range.offset
        elif byte_range is not None:
            start = -byte_range.suffix
        try:
            data = await asyncio.to_thread(
                self.fs.cat_file, f"{self.root}/{key}", start=start, end=end
            )
        except (FileNotFoundError, NotADirectoryError, KeyError):
            if self.strict and not key.endswith(_METADATA):
                raise MissingChunkError(
                    f"{self.address.name}: the chunk {key} is missing; {DAMAGED}"
                ) from None
            return None
        return prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.fs.isfile, f"{self.root}/{key}")

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for path in await asyncio.to_thread(self.fs.find, f"{self.root}/{prefix}"):
            yield path.removeprefix(f"{self.root}/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = f"{self.root}/{prefix}".rstrip("/")
        for path in await asyncio.to_thread(self.fs.ls, folder, detail=False):
            yield path.rstrip("/").rpartition("/")[2]


class _Zarr(Contents):
    def __init__(self, address: Address, zarr_format: Any) -> None:
        self._address, self._format = address, zarr_format
        self._strict, self._lenient = (_ReadOnlyStore(address, s) for s in (True, False))
        self._arrays: dict[str, zarr.Array] = {}
        # Variables share their coordinates, and each read of one costs requests.
        self._coordinates: dict[str, np.ndarray] = {}

    @cached_property
    def _group(self) -> zarr.Group:
        # Consolidated metadata can be stale, so it is used only where it saves requests.
        consolidated = False if self._address.is_local else None
        return zarr.open_group(
            self._lenient, mode="r", zarr_format=self._format, use_consolidated=consolidated
        )

    @property
    def attrs(self) -> dict[str, Any]:
        return dict(self._group.attrs)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        with warnings.catch_warnings():
            # Zarr warns of every stray file, and of codecs that its specification lacks.
            warnings.simplefilter("ignore", UserWarning)
            self._arrays |= dict(self._group.arrays())
        return {name: _describe(name, array) for name, array in sorted(self._arrays.items())}

    def _array(self, name: str) -> zarr.Array:
        if name not in self._arrays:
            self._arrays[name] = zarr.open_array(
                self._lenient, path=name, mode="r", zarr_format=self._format
            )
        return self._arrays[name]

    def read(self, name: str, index: Index) -> np.ndarray:
        array = self._array(name)
        path = zarr.storage.StorePath(self._strict, name)
        if array.shards is None or array.dtype.kind not in "fiu":
            return _values(array.metadata, path, index)
        # The store is never asked for a chunk that is absent from within a shard. To find one, read
        # with a rare fill value, and see whether those values change with the fill value.
        limits = np.finfo(array.dtype) if array.dtype.kind == "f" else np.iinfo(array.dtype)
        rare = array.dtype.type(limits.max - 7)
        values = _values(dataclasses.replace(array.metadata, fill_value=rare), path, index)
        suspects = values == rare
        if suspects.any() and (np.asarray(array[index])[suspects] != rare).any():
            raise MissingChunkError(
                f"{self._address.name}: a chunk is missing from a shard of {name}; {DAMAGED}"
            )
        return values

    def read_sparse(self, name: str, index: Index) -> np.ndarray:
        array = self._array(name)
        return np.asarray(array[index]) if _fill_marks_missing(array) else self.read(name, index)

    def coordinate(self, name: str) -> np.ndarray:
        if name not in self._coordinates:
            self._coordinates[name] = self._read_coordinate(name)
        return self._coordinates[name].copy()

    def _read_coordinate(self, name: str) -> np.ndarray:
        array = self._array(name)
        # Zarr leaves out a chunk that holds only the fill value, such as a lone time or member 0.
        if prod(array.chunks) == 1 and not _fill_marks_missing(array):
            return np.asarray(array[...])
        return super().coordinate(name)

    def inventory(self, name: str) -> Inventory | None:
        array = self._array(name)
        shape = array.shards or array.chunks
        counts = [-(-n // size) for n, size in zip(array.shape, shape, strict=True)]
        if prod(counts) > LISTING_LIMIT or self._address.is_web:
            return None
        folder = f"{self._strict.root}/{name}"
        present, digest = np.zeros(counts, bool), hashlib.sha256()
        for path, info in sorted(self._strict.fs.find(folder, detail=True).items()):
            key = path.removeprefix(folder).strip("/")
            digest.update(f"{key}={version(info)};".encode())
            if re.fullmatch(r"(c[./])?\d+([./]\d+)*", key) and info["size"]:
                place = tuple(int(number) for number in re.findall(r"\d+", key))
                if len(place) == len(counts) and all(np.less(place, counts)):
                    present[place] = True
        absence = "empty" if _fill_marks_missing(array) else "zeros"
        return Inventory(present, shape, digest.hexdigest(), absence)


def _values(metadata: Any, path: zarr.storage.StorePath, index: Index) -> np.ndarray:
    return np.asarray(zarr.Array(zarr.AsyncArray(metadata, path))[index])


def _fill_marks_missing(array: zarr.Array) -> bool:
    """Whether the fill value means missing data. Zero, Zarr's default, is an ordinary value."""
    return array.dtype.kind in "fiu" and array.fill_value is not None and array.fill_value != 0


def _describe(name: str, array: zarr.Array) -> Variable:
    attrs: dict[str, Any] = dict(array.attrs)
    dims = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None)
    fault = None
    if not dims and array.ndim:
        dims = [f"{name}_{axis}" for axis in range(array.ndim)]
        fault = "has no dimension names; write the store with xarray's `to_zarr`, which adds them"
    declared = attrs.pop("_FillValue", None)
    if isinstance(declared, str) and array.dtype.kind == "f":
        # xarray writes the eight bytes of a float in base 64, since JSON has no NaN.
        packed = declared.endswith("=")
        declared = np.frombuffer(base64.b64decode(declared), "<f8")[0] if packed else declared
    fills = [] if declared is None or array.dtype.kind not in "fiu" else [declared]
    fills += [array.fill_value] if _fill_marks_missing(array) else []
    if fills:
        attrs["_FillValue"] = [float(fill) for fill in fills]
    return Variable(name, tuple(dims or ()), array.shape, array.chunks, array.dtype, attrs, fault)
