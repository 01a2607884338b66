"""How input files' headers are stored: a JSON index and raw bytes, in one safetensors file."""

import hashlib
import json
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from raywx.data.reader.files import Variable, plain
from raywx.data.reader.headers import Header
from raywx.errors import StorageError
from raywx.store.storage import FORMATS, Location

_STAMP = {"kind": "headers", "format": FORMATS["headers"]}


@dataclass
class Entry:
    """What is kept of one input file: its header, and the fields that opening it read."""

    header: Header
    samples: dict[str, np.ndarray] = field(default_factory=dict)


def write_entries(location: Location, entries: dict[str, Entry]) -> None:
    """Write the entries. Equal arrays, such as the files' latitudes, are stored once."""
    blobs: dict[str, np.ndarray] = {}

    def described(array: np.ndarray) -> dict[str, Any]:
        description = {"dtype": array.dtype.str, "shape": array.shape}
        if array.dtype.hasobject:
            return description | {"values": [plain(value) for value in array.flat]}
        data = array.tobytes()
        digest = hashlib.sha256(data).hexdigest()[:32]
        blobs.setdefault(digest, np.frombuffer(data, np.uint8))
        return description | {"bytes": digest}

    files = {}
    for key, entry in entries.items():
        header = entry.header
        groups = header.coordinates, header.places, entry.samples
        files[key] = {
            "format": header.format,
            "attrs": header.attrs,
            "variables": [vars(v) | {"dtype": v.dtype.str} for v in header.variables.values()],
            "arrays": [
                {name: described(a) for name, a in group.items() if not a.dtype.names}
                for group in groups
            ],
        }
    text = json.dumps(_STAMP | {"files": files}, default=_number_or_null)
    location.write_arrays(blobs | {"index": np.frombuffer(zlib.compress(text.encode()), np.uint8)})


def _number_or_null(value: Any) -> float | None:
    """For attributes that JSON lacks: long doubles, and HDF5's references, which nothing reads."""
    return float(value) if isinstance(value, np.floating) else None


def read_entries(location: Location) -> dict[str, Entry]:
    """The stored entries; none if the file is absent, damaged or of another format version."""
    try:
        blobs = location.read_arrays()
        index = json.loads(zlib.decompress(blobs["index"].tobytes()))
        if any(index[key] != value for key, value in _STAMP.items()):
            return {}
        return {key: _entry(stored, blobs) for key, stored in index["files"].items()}
    except (StorageError, KeyError, TypeError, ValueError, zlib.error):
        return {}


def _entry(stored: dict[str, Any], blobs: dict[str, np.ndarray]) -> Entry:
    def array(description: dict[str, Any]) -> np.ndarray:
        if "values" in description:
            values = np.fromiter(description["values"], object)
        else:
            values = np.frombuffer(blobs[description["bytes"]].data, description["dtype"])
        return values.reshape(description["shape"])

    variables = {}
    for v in stored["variables"]:
        axes = {key: tuple(v[key]) for key in ("dims", "shape", "chunks")}
        variables[v["name"]] = Variable(**v | axes | {"dtype": np.dtype(v["dtype"])})
    coordinates, places, samples = (
        {name: array(description) for name, description in group.items()}
        for group in stored["arrays"]
    )
    return Entry(Header(stored["format"], stored["attrs"], variables, coordinates, places), samples)
