"""What every file format is reduced to: named arrays, as stored, with their attributes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from raywx.data.reader.addresses import reading
from raywx.errors import InputError

Index = tuple[slice, ...]
# A damaged header can claim any length. A thousand years of hourly bounds are a quarter of this.
_LONGEST_COORDINATE = 2**26


class MissingChunkError(InputError):
    """Part of an array was never stored, or has been lost."""


@dataclass(frozen=True)
class Variable:
    """An array's description. `chunks` is the least that can be read along each dimension."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    # Why it cannot be used and how to fix that, if the file format already shows it.
    fault: str | None = None

    def text(self, attribute: str) -> str:
        return str(self.attrs.get(attribute, "")).strip()


@dataclass(frozen=True)
class Inventory:
    """The stored objects of one array: which are there, their shape, and a hash of them."""

    present: np.ndarray
    shape: tuple[int, ...]
    digest: str
    # What an absent object means: `empty` fields, `zeros`, or a `gap` in the times.
    absence: str


class Contents(ABC):
    """An open file."""

    @property
    @abstractmethod
    def attrs(self) -> dict[str, Any]:
        """The global attributes."""

    @property
    @abstractmethod
    def variables(self) -> dict[str, Variable]:
        """Every array, coordinates included."""

    @abstractmethod
    def read(self, name: str, index: Index) -> np.ndarray:
        """Values as they are stored: neither unpacked nor masked."""

    def read_sparse(self, name: str, index: Index) -> np.ndarray:
        """Like `read`, but an absent chunk is no error if it reads as missing values."""
        return self.read(name, index)

    def require_written(self, name: str, index: Index) -> None:  # noqa: B027
        """Raise MissingChunkError if `read` gave fill values for a chunk that was never written."""

    def coordinate(self, name: str) -> np.ndarray:
        """All values of a small array."""
        if (count := prod(self.variables[name].shape)) > _LONGEST_COORDINATE:
            raise ValueError(f"the coordinate {name} claims to have {count:,} values")
        return self.read(name, (slice(None),) * len(self.variables[name].dims))

    def inventory(self, name: str) -> Inventory | None:
        """None unless the array's chunks are separate objects that can be listed."""
        return None

    def close(self) -> None:  # noqa: B027 - not every format holds a handle
        """Release the file."""


class File(ABC):
    """A closed file, which can be pickled."""

    name: str
    # None for data that is in no file of its own.
    path: str | None
    # Changes with the content. None if a change shows only in the values themselves.
    version: str | None

    @abstractmethod
    def _open(self) -> Contents: ...

    @contextmanager
    def open(self) -> Iterator[Contents]:
        with reading(self.name):
            contents = self._open()
        with closing(contents):
            yield contents


def plain(value: Any) -> Any:
    """An attribute as text, a number or a list of them."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else value.tolist()
    if isinstance(value, list):
        return [plain(item) for item in value]
    return value.decode(errors="replace").rstrip("\0") if isinstance(value, bytes) else value
