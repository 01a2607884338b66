"""One array (center, variable, time) as Zarr shards, which are read by byte ranges.

A Zarr shard is one stored object that holds many chunks. It is called an *object* here, because
"shard" means a worker's share of the centers everywhere else in raywx.

Chunks are not compressed, so each has the same size and its offset can be computed. A read then
needs neither the array's metadata nor the object's index, and fetches adjacent chunks in one
request. zarr 3.1.6 would fetch both, and then each chunk in turn. It can still open these arrays.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import google_crc32c
import numpy as np

# These four numbers fix where every value lies, so changing one makes a new stored format.
CHUNK_CENTERS = 64
CHUNK_STEPS = 1024
BUFFER_VALUES = 2**25  # the most that a writer collects before it stores them
OBJECT_VALUES = 2**24

_REQUEST_BYTES = 2**23  # bounds the memory that a read needs besides its result
_CHECKSUM_BYTES = 4


@dataclass(frozen=True)
class Request:
    """Adjacent chunks of one object: its key, their bytes, and each one's first center and time."""

    key: str
    start: int
    stop: int
    corners: list[tuple[int, int]]


@dataclass(frozen=True)
class Sharding:
    """The shapes (center, variable, time) of an array, of its objects and of their chunks.

    Within an object, chunks run through time first, so a center's series is one range of bytes.
    """

    shape: tuple[int, int, int]
    object: tuple[int, int, int]
    chunk: tuple[int, int, int]

    @classmethod
    def from_shape(cls, shape: tuple[int, int, int], by_centers: bool) -> "Sharding":
        """Choose the largest objects that a writer can fill in bounded memory.

        Args:
            shape: The array's (center, variable, time).
            by_centers: Whether each writer has one chunk of centers at all times. Otherwise a
                writer has all centers, and goes forward in time.
        """
        centers, variables, steps = shape
        width = min(centers, CHUNK_CENTERS)
        buffered = max(BUFFER_VALUES // ((width if by_centers else centers) * variables), 16)
        object_steps = _even_share(steps, buffered)
        length = _even_share(object_steps, CHUNK_STEPS)
        object_steps = length * _count(object_steps, length)
        most = 1 if by_centers else max(OBJECT_VALUES // (width * variables * object_steps), 1)
        object_centers = width * _even_share(_count(centers, width), most)
        return cls(shape, (object_centers, variables, object_steps), (width, variables, length))

    def keys(self) -> list[str]:
        """The keys of all objects."""
        starts = (range(0, self.shape[axis], self.object[axis]) for axis in (0, 2))
        return [self._key(center, step) for center, step in product(*starts)]

    def encode(self, values: np.ndarray, center: int, step: int) -> Iterator[tuple[str, bytes]]:
        """Yield the key and content of each object in `values`, which start at `center`, `step`."""
        for i in range(0, len(values), self.object[0]):
            for t in range(0, values.shape[2], self.object[2]):
                piece = values[i : i + self.object[0], :, t : t + self.object[2]]
                yield self._key(center + i, step + t), self._encode_object(piece)

    def requests(self, centers: np.ndarray, start: int, stop: int) -> list[Request]:
        """The byte ranges that hold `centers` at the times from `start` to `stop`."""
        (width, _, length), size = self.chunk, self._chunk_bytes
        chunks: dict[str, list[tuple[int, int, int]]] = {}
        for center in (np.unique(centers // width) * width).tolist():
            for step in range(start - start % length, stop, length):
                row, column = center % self.object[0] // width, step % self.object[2] // length
                offset = self._index_bytes + (row * self._grid[1] + column) * size
                chunks.setdefault(self._key(center, step), []).append((offset, center, step))
        requests = []
        for key, found in chunks.items():
            runs: list[tuple[int, list[tuple[int, int]]]] = []
            end = None
            for offset, center, step in found:
                if offset != end or offset - runs[-1][0] >= _REQUEST_BYTES:
                    runs.append((offset, []))
                runs[-1][1].append((center, step))
                end = offset + size
            requests += [Request(key, at, at + len(run) * size, run) for at, run in runs]
        return requests

    def decode(self, request: Request, content: bytes) -> list[np.ndarray] | None:
        """The chunks in a request's bytes, or None if they are cut short or fail a checksum."""
        if len(content) != request.stop - request.start:
            return None
        chunks = []
        for stored in np.frombuffer(content, np.uint8).reshape(-1, self._chunk_bytes):
            data, checksum = stored[:-_CHECKSUM_BYTES], stored[-_CHECKSUM_BYTES:]
            if _checksum(data) != checksum.tobytes():
                return None
            chunks.append(data.view("<f4").reshape(self.chunk))
        return chunks

    def metadata(self) -> dict[str, Any]:
        """The array's Zarr 3 metadata."""
        codecs = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
        sharding = {
            "chunk_shape": self.chunk,
            "codecs": codecs,
            "index_codecs": codecs,
            "index_location": "start",
        }
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": "float32",
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.object}},
            "chunk_key_encoding": {"name": "default"},
            "fill_value": "NaN",
            "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
            "dimension_names": ("center", "variable", "time"),
        }

    @property
    def _grid(self) -> tuple[int, int]:
        """An object's number of chunks along the centers and along time."""
        return self.object[0] // self.chunk[0], self.object[2] // self.chunk[2]

    @property
    def _chunk_bytes(self) -> int:
        return 4 * self.chunk[0] * self.chunk[1] * self.chunk[2] + _CHECKSUM_BYTES

    @property
    def _index_bytes(self) -> int:
        return 16 * self._grid[0] * self._grid[1] + _CHECKSUM_BYTES

    def _key(self, center: int, step: int) -> str:
        return f"c/{center // self.object[0]}/0/{step // self.object[2]}"

    def _encode_object(self, values: np.ndarray) -> bytes:
        (width, _, length), (rows, columns) = self.chunk, self._grid
        index = np.full((rows * columns, 2), self._chunk_bytes, "<u8")
        index[:, 0] = self._index_bytes + np.arange(rows * columns) * self._chunk_bytes
        content = [index.tobytes(), _checksum(index.tobytes())]
        for i, t in product(range(0, rows * width, width), range(0, columns * length, length)):
            piece = values[i : i + width, :, t : t + length]
            chunk = np.full(self.chunk, np.nan, "<f4")
            chunk[: len(piece), :, : piece.shape[2]] = piece
            data = chunk.tobytes()
            content += [data, _checksum(data)]
        return b"".join(content)


def _count(total: int, size: int) -> int:
    """How many pieces of `size` cover `total`."""
    return -(-total // size)


def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal pieces that cover `total`, none of them larger than `most`."""
    return _count(total, _count(total, most))


def _checksum(data: bytes | np.ndarray) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(_CHECKSUM_BYTES, "little")
