"""Wavelet stores: one member's coefficients (center, variable, time) in Zarr.

A store is a group of *parts*, each a stretch of time. Parts follow the input's own chunks, so no
input chunk is read twice and no two writers meet. Within a part, chunks hold few centers, so a
shard reads little more than its own.
"""

import json
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from raywx.data.times import TimeAxis
from raywx.store.storage import FORMATS, Location

CHUNK_CENTERS = 64
_CHUNK_STEPS = 1024
_BUFFER_VALUES = 2**25
_REMOTE_READERS = 8


def center_chunks(count: int) -> list[slice]:
    """The ranges of centers that chunks hold. Parallel writers each take whole ones."""
    return [slice(i, min(i + CHUNK_CENTERS, count)) for i in range(0, count, CHUNK_CENTERS)]


def chunk_steps(centers: int, variables: int) -> int:
    """Time steps in a chunk: as many as keep a writer's buffer, over all centers, small."""
    return int(np.clip(_BUFFER_VALUES // (centers * variables), 16, _CHUNK_STEPS))


@dataclass(frozen=True)
class WaveletStore:
    location: Location
    times: TimeAxis
    centers: int
    variables: tuple[str, ...]
    parts: tuple[tuple[int, int], ...]

    def is_complete(self) -> bool:
        root = self.location / "zarr.json"
        if not root.exists():
            return False
        try:
            values = json.loads(root.read())["attributes"]
        except (ValueError, KeyError):
            raise root.damaged("it is not Zarr metadata") from None
        root.check_format("wavelets", values)
        return True

    def as_stored(self) -> "WaveletStore":
        """This store with the parts that it was written in, if it is complete."""
        if not self.is_complete():
            return self
        parts = json.loads((self.location / "zarr.json").read())["attributes"]["parts"]
        return replace(self, parts=tuple(map(tuple, parts)))

    def publish(self) -> None:
        """Mark the store complete. Until then, it has no root metadata and does not open."""
        attributes = {
            "kind": "wavelets",
            "format": FORMATS["wavelets"],
            "times": self.times.to_json(),
            "centers": self.centers,
            "variables": self.variables,
            "parts": self.parts,
        }
        root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        (self.location / "zarr.json").write(json.dumps(root).encode())
        (self.location / "written").remove()

    def unwritten(self) -> list[int]:
        written = set((self.location / "written").names())
        return [part for part in range(len(self.parts)) if self._mark(part) not in written]

    def create_part(self, part: int, steps: int) -> Any:
        """Create a part's empty array, with chunks of `steps` times."""
        start, stop = self.parts[part]
        with self._part(part).reaching("write"):
            return zarr.create_array(
                self._part(part).zarr_store(),
                shape=(self.centers, len(self.variables), stop - start),
                chunks=(CHUNK_CENTERS, len(self.variables), min(steps, stop - start)),
                dtype="float32",
                # A missing chunk then reads as NaN, and a torn one fails its checksum.
                fill_value=np.nan,
                compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
                dimension_names=("center", "variable", "time"),
                overwrite=True,
            )

    def write_part(self, part: int, batches: Iterable[np.ndarray]) -> None:
        """Write a part from consecutive batches (center, variable, time), a chunk at a time."""
        array = self.create_part(part, chunk_steps(self.centers, len(self.variables)))
        buffer = np.empty((*array.shape[:2], array.chunks[2]), np.float32)
        written = filled = 0
        for batch in batches:
            while batch.shape[2]:
                count = min(batch.shape[2], buffer.shape[2] - filled)
                buffer[..., filled : filled + count] = batch[..., :count]
                batch, filled = batch[..., count:], filled + count
                if filled == buffer.shape[2] or written + filled == array.shape[2]:
                    with self._part(part).reaching("write"):
                        array[..., written : written + filled] = buffer[..., :filled]
                    written, filled = written + filled, 0
        (self.location / "written" / self._mark(part)).write(b"")

    def write_centers(self, centers: slice, values: np.ndarray) -> None:
        """Write all times of one of `center_chunks`, to parts that exist."""
        for part, (start, stop) in enumerate(self.parts):
            with self._part(part).reaching("write"):
                zarr.open_array(self._part(part).zarr_store())[centers] = values[..., start:stop]

    def read(
        self, centers: np.ndarray | slice = slice(None), start: int = 0, stop: int | None = None
    ) -> np.ndarray:
        """Coefficients (center, variable, time)."""
        stop = len(self.times) if stop is None else stop
        count = len(np.arange(self.centers)[centers])
        result = np.empty((count, len(self.variables), stop - start), np.float32)

        def fetch(part: int) -> None:
            first, last = self.parts[part]
            low, high = max(start, first), min(stop, last)
            index = centers, slice(None), slice(low - first, high - first)
            values = self._part(part).read_zarr(index, self.location)
            result[..., low - start : high - start] = values

        wanted = [
            i for i, (a, b) in enumerate(self.parts) if max(start, a) < min(stop, b) and count
        ]
        # A long record has a hundred parts, and each costs two round trips to S3.
        with ThreadPoolExecutor(_REMOTE_READERS) as pool:
            list((map if self.location.is_local else pool.map)(fetch, wanted))
        return result

    def _part(self, part: int) -> Location:
        return self.location / f"part-{part:06d}"

    def _mark(self, part: int) -> str:
        return "{}-{}-{}".format(part, *self.parts[part])
