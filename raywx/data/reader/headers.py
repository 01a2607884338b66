"""A file's header and coordinates, read once so that describing it needs no more requests."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import IO, Any, ClassVar, Protocol

import numpy as np

from raywx.data.reader.addresses import Address, reading
from raywx.data.reader.files import Contents, File, Index, Inventory, Variable
from raywx.errors import InputError

# The most of one file's coordinates that is read before anything asks for it.
_COORDINATE_BYTES = 2**25


@dataclass
class Header:
    """All that a file says about itself, apart from the values of its fields."""

    format: str
    attrs: dict[str, Any]
    variables: dict[str, Variable]
    coordinates: dict[str, np.ndarray]
    # GRIB only: where each array's fields lie, as (time, member, level, 3).
    places: dict[str, np.ndarray] = field(default_factory=dict)


class Samples(Protocol):
    """Keeps the few fields that opening a source reads, such as its first and last."""

    def recall(self, file: "SingleFile", key: str, read: Callable[[], np.ndarray]) -> np.ndarray:
        """Return the values kept under `key`, or else those that `read` gives."""


def is_coordinate(variable: Variable) -> bool:
    """Whether an array looks like an axis, its bounds, or the valid times of forecasts."""
    if len(variable.shape) > 2 or prod(variable.shape) > 2**22:
        return False
    return len(variable.shape) < 2 or min(variable.shape) <= 2 or "since" in variable.text("units")


class SingleFile(File):
    """A format that keeps everything in one file. With a `header`, only fields are read from it."""

    format: ClassVar[str]
    # Whether a pickled copy keeps the header. Most formats can read theirs again cheaply.
    header_travels: ClassVar[bool] = False

    def __init__(self, address: Address, size: int, version: str) -> None:
        self.address, self.size = address, size
        self.name = self.path = address.name
        self.version = version
        self.header: Header | None = None
        self.samples: Samples | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"samples": None} | ({} if self.header_travels else {"header": None})

    @abstractmethod
    def parse(self, stream: IO[bytes]) -> Contents:
        """Read the file through `stream`, which the caller closes."""

    def read_header(self, stream: IO[bytes]) -> Header:
        with closing(self.parse(stream)) as contents:
            header = Header(self.format, contents.attrs, contents.variables, {})
            room = _COORDINATE_BYTES
            for name, variable in header.variables.items():
                size = prod(variable.shape) * variable.dtype.itemsize
                if is_coordinate(variable) and size <= room:
                    room -= size
                    # An array that cannot be decoded is an error only once something needs it.
                    with suppress(InputError, OSError, TypeError):
                        header.coordinates[name] = contents.coordinate(name)
        return header

    def inventory(self, name: str) -> Inventory | None:
        """Which of an array's fields are present. None if the format always holds them all."""
        return None

    def _open(self) -> Contents:
        # For a remote file this would cost a request, so it waits until a field is read.
        if self.address.is_local:
            fs, path = self.address.resolve()
            self.address.check_unchanged(fs.info(path), str(self.version))
        return _OpenedOnDemand(self)


class _OpenedOnDemand(Contents):
    """Answers from the header where it can, and opens the file itself only when it cannot."""

    def __init__(self, file: SingleFile) -> None:
        self._file, self._header, self._handles = file, file.header, ExitStack()

    @cached_property
    def _stored(self) -> Contents:
        file = self._file
        with reading(file.name):
            stream = self._handles.enter_context(file.address.open(str(file.version)))
            return self._handles.enter_context(closing(file.parse(stream)))

    @property
    def attrs(self) -> dict[str, Any]:
        return (self._header or self._stored).attrs

    @property
    def variables(self) -> dict[str, Variable]:
        return (self._header or self._stored).variables

    def read(self, name: str, index: Index) -> np.ndarray:
        if self._header and name in self._header.coordinates:
            return np.array(self._header.coordinates[name][index])
        return self._recall(f"{name}{index}", lambda: self._stored.read(name, index))

    def coordinate(self, name: str) -> np.ndarray:
        if self._header and name in self._header.coordinates:
            return self._header.coordinates[name].copy()
        return self._recall(name, lambda: self._stored.coordinate(name))

    def require_written(self, name: str, index: Index) -> None:
        # Values that were recalled have been checked before.
        if "_stored" in vars(self):
            self._stored.require_written(name, index)

    def _recall(self, key: str, read: Callable[[], np.ndarray]) -> np.ndarray:
        samples = self._file.samples
        return read() if samples is None else samples.recall(self._file, key, read)

    def inventory(self, name: str) -> Inventory | None:
        return self._file.inventory(name)

    def close(self) -> None:
        self._handles.close()
