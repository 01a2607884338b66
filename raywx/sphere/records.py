"""Small records of arrays, which can be compared, hashed and kept in a JSON file."""

import base64
import hashlib
import io
import json
import zlib
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator


def _to_text(array: np.ndarray) -> str:
    stream = io.BytesIO()
    np.save(stream, np.ascontiguousarray(array), allow_pickle=False)
    return base64.b64encode(zlib.compress(stream.getvalue())).decode()


def _from_text(value: Any) -> np.ndarray:
    if isinstance(value, np.ndarray):
        return value
    try:
        return np.asarray(np.load(io.BytesIO(zlib.decompress(base64.b64decode(value)))))
    except (zlib.error, TypeError, EOFError) as error:
        raise ValueError("an array cannot be decoded") from error


# In JSON this is a NumPy file, compressed and written in base 64.
Array = Annotated[np.ndarray, PlainValidator(_from_text), PlainSerializer(_to_text)]


class Record:
    """The base of frozen dataclasses (with `eq=False`) that are equal if their contents are."""

    __dataclass_fields__: Any

    def _contents(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def digest(self) -> str:
        def plain(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
            return value.digest if isinstance(value, Record) else vars(value)

        return hashlib.sha256(json.dumps(self._contents(), default=plain).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Record) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached, which keeps a task small."""
        return self._contents()
