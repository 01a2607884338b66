"""An xarray Dataset, in memory or lazy, seen as a file. It is only ever read."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from raywx.config.secrets import bare_urls
from raywx.data.reader.files import Contents, File, Index, Variable, plain

if TYPE_CHECKING:
    import xarray as xr


class DatasetFile(File):
    def __init__(self, dataset: "xr.Dataset") -> None:
        self.dataset = dataset
        origin = dataset.encoding.get("source")
        self.path = bare_urls(origin) if isinstance(origin, str) else None
        self.name = f"the Dataset from {self.path}" if self.path else "the Dataset"
        self.version = None

    def _open(self) -> Contents:
        return _Dataset(self.dataset)


class _Dataset(Contents):
    def __init__(self, dataset: "xr.Dataset") -> None:
        self._dataset = dataset

    @property
    def attrs(self) -> dict[str, Any]:
        return {key: plain(value) for key, value in self._dataset.attrs.items()}

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return {str(name): _describe(str(name), v) for name, v in self._dataset.variables.items()}

    def read(self, name: str, index: Index) -> np.ndarray:
        return self._dataset.variables[name][index].values


def _describe(name: str, variable: "xr.Variable") -> Variable:
    attrs = {key: plain(value) for key, value in variable.attrs.items()}
    if "calendar" in variable.encoding:
        attrs["calendar"] = variable.encoding["calendar"]
    dims = tuple(str(dim) for dim in variable.dims)
    if variable.chunks:
        chunks = tuple(max(sizes) for sizes in variable.chunks)
    else:
        stored = {} if variable._in_memory else variable.encoding.get("preferred_chunks", {})
        chunks = tuple(int(np.max(stored.get(dim, 1))) for dim in dims)
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
    return Variable(name, dims, variable.shape, chunks, dtype, attrs)
