"""NetCDF 4, read with h5py, so that local files and URLs are read by the same code."""

from functools import cached_property
from itertools import product
from math import prod
from typing import IO, Any

import h5py
import numpy as np

from raywx.data.reader.addresses import DAMAGED, Address
from raywx.data.reader.files import Contents, Index, MissingChunkError, Variable, plain
from raywx.data.reader.headers import SingleFile
from raywx.errors import InputError

_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_", "REFERENCE_LIST", "_Netcdf4", "_NC", "_nc3")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


class Netcdf4File(SingleFile):
    format = "netcdf4"

    def parse(self, stream: IO[bytes]) -> Contents:
        return _Netcdf4(stream, self.address)


class _Netcdf4(Contents):
    def __init__(self, stream: IO[bytes], address: Address) -> None:
        self._address = address
        self._complete: dict[str, bool] = {}
        try:
            self._file = h5py.File(stream, "r")
        except OSError as error:
            if "truncated" not in str(error):
                raise
            raise InputError(f"{address.name}: is truncated; {DAMAGED}") from error

    @property
    def attrs(self) -> dict[str, Any]:
        return _attributes(self._file)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        arrays = {n: a for n, a in self._file.items() if isinstance(a, h5py.Dataset)}
        # Asking HDF5 for the name behind a reference searches the whole file.
        names = {array.id: name for name, array in arrays.items()}
        variables = {}
        for name, array in arrays.items():
            if str(plain(array.attrs.get("NAME"))).startswith(_BARE_DIMENSION):
                continue
            scales = array.attrs.get("DIMENSION_LIST", [()] * array.ndim)
            dims = tuple(
                names.get(self._file[scale[0]].id, name) if len(scale) else name for scale in scales
            )
            chunks = array.chunks or (1,) * len(array.shape[:-2]) + array.shape[-2:]
            attrs = _attributes(array)
            variables[name] = Variable(name, dims, array.shape, chunks, array.dtype, attrs)
        return variables

    def read(self, name: str, index: Index) -> np.ndarray:
        array = self._file[name]
        pipeline = array.id.get_create_plist()
        filters = [pipeline.get_filter(i)[0] for i in range(pipeline.get_nfilters())]
        if all(h5py.h5z.filter_avail(code) for code in filters):
            return np.asarray(array[index])
        if not self._address.is_local:
            raise InputError(
                f"{self._address.name}: the compression of {name} can be read only from a local "
                "file; download it, or compress it with zlib"
            )
        # The NetCDF library ships the filters that h5py lacks, such as Zstandard.
        import netCDF4

        with netCDF4.Dataset(self._address.url) as dataset:
            dataset.set_auto_maskandscale(False)
            return np.asarray(dataset[name][index])

    def require_written(self, name: str, index: Index) -> None:
        array = self._file[name]
        if not array.chunks:
            return
        spans = zip(index, array.shape, array.chunks, strict=True)
        starts = [sorted({i // size * size for i in range(n)[part]}) for part, n, size in spans]
        if name not in self._complete:
            counts = (-(-n // size) for n, size in zip(array.shape, array.chunks, strict=True))
            self._complete[name] = array.id.get_num_chunks() == prod(counts)
        for corner in () if self._complete[name] else product(*starts):
            if array.id.get_chunk_info_by_coord(corner).byte_offset is None:
                raise MissingChunkError(
                    f"{self._address.name}: the chunk of {name} at {corner} was never written; "
                    f"{DAMAGED}"
                )

    def close(self) -> None:
        self._file.close()


def _attributes(node: h5py.HLObject) -> dict[str, Any]:
    values = {key: node.attrs[key] for key in node.attrs if not key.startswith(_BOOKKEEPING)}
    return {key: "" if isinstance(v, h5py.Empty) else plain(v) for key, v in values.items()}
