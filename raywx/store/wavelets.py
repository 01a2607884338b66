"""Wavelet stores: one member's coefficients (center, variable, time) in Zarr.

A store is a group of *parts*, each a range of times. Parts follow the input's own chunks, so no
input chunk is read twice and no two writers share an object. A part is stored as a few large
objects (see `sharding`). Each is written atomically, so an object that exists is finished.

Format 1 stored every chunk as an object of its own. Such parts are still read, never written.
"""

import json
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from raywx.data.times import TimeAxis
from raywx.store.sharding import (
    BUFFER_VALUES,
    CHUNK_CENTERS,
    CHUNK_STEPS,
    OBJECT_VALUES,
    Request,
    Sharding,
)
from raywx.store.storage import FORMATS, Location

__all__ = ["CHUNK_CENTERS", "WaveletStore", "center_chunks", "chunk_steps"]

_PART_STEPS = 4096  # longer parts would leave too few tasks to prepare in parallel
_REMOTE_READERS = 10  # the size of botocore's connection pool


def center_chunks(count: int) -> list[slice]:
    """The ranges of centers that chunks hold. Parallel writers each take whole ones."""
    return [slice(i, min(i + CHUNK_CENTERS, count)) for i in range(0, count, CHUNK_CENTERS)]


def chunk_steps(centers: int, variables: int) -> int:
    """The time steps to aim for in one part.

    A part of many centers is as long as a writer's buffer. A part of few centers is made longer
    than one chunk, so that it still fills a large object.
    """
    buffered = int(np.clip(BUFFER_VALUES // (centers * variables), 16, CHUNK_STEPS))
    return max(buffered, min(OBJECT_VALUES // (centers * variables), _PART_STEPS))


@dataclass(frozen=True)
class WaveletStore:
    """Where a member's coefficients are stored, and how. Call `as_stored` before using one.

    Attributes:
        location: The store's folder.
        times: The member's times.
        centers: The number of centers.
        variables: The variables' names.
        parts: Each part's (start, stop) on the time axis.
        by_centers: Whether the store is filled by `write_centers`, not by `write_part`.
        format_1_parts: The (number, start, stop) of each part that is stored in format 1.
    """

    location: Location
    times: TimeAxis
    centers: int
    variables: tuple[str, ...]
    parts: tuple[tuple[int, int], ...]
    _: KW_ONLY
    by_centers: bool = False
    format_1_parts: tuple[tuple[int, int, int], ...] = ()

    def is_complete(self) -> bool:
        return self.attributes() is not None

    def as_stored(self) -> "WaveletStore":
        """This store, with the parts and the format of whatever is already written."""
        if (stored := self.attributes()) is None:
            return self._with_format_1_marks()
        parts = tuple(map(tuple, stored["parts"]))
        if stored["format"] == 1:
            numbered = tuple((number, start, stop) for number, (start, stop) in enumerate(parts))
            return replace(self, parts=parts, format_1_parts=numbered)
        old = tuple(map(tuple, stored["format_1_parts"]))
        return replace(self, parts=parts, by_centers=stored["by_centers"], format_1_parts=old)

    def publish(self, values: dict[str, Any] | None = None) -> None:
        """Mark the store complete. Until then, it has no root metadata and does not open.

        Args:
            values: The summary of the input's values, if the store holds an input.
        """
        self._remove_leftovers()
        attributes = {
            "kind": "wavelets",
            "format": FORMATS["wavelets"],
            "times": self.times.to_json(),
            "centers": self.centers,
            "variables": self.variables,
            "parts": self.parts,
            "by_centers": self.by_centers,
            "format_1_parts": self.format_1_parts,
        } | ({"values": values} if values else {})
        arrays = {self._folder(p).name: self._sharding(p).metadata() for p in self.new_parts()}
        root = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": attributes,
            # The parts' metadata stands here alone, which saves an object for each of them.
            "consolidated_metadata": {
                "kind": "inline",
                "must_understand": False,
                "metadata": arrays,
            },
        }
        (self.location / "zarr.json").write(json.dumps(root).encode())

    def unwritten(self) -> list[int]:
        """The parts that lack any of their objects."""
        files = set(self.location.files())
        return [part for part in self.new_parts() if not files.issuperset(self._files(part))]

    def object_count(self) -> int:
        """The objects that the finished store has in format 2, with its root metadata."""
        return 1 + sum(len(self._sharding(part).keys()) for part in range(len(self.parts)))

    def write_part(self, part: int, batches: Iterable[np.ndarray]) -> None:
        """Write a part from consecutive batches (center, variable, time), in bounded memory."""
        sharding = self._sharding(part)
        buffer = np.empty((*sharding.shape[:2], sharding.object[2]), np.float32)
        written = filled = 0
        for batch in batches:
            while batch.shape[2]:
                count = min(batch.shape[2], buffer.shape[2] - filled)
                buffer[..., filled : filled + count] = batch[..., :count]
                batch, filled = batch[..., count:], filled + count
                if filled == buffer.shape[2] or written + filled == sharding.shape[2]:
                    self._write(part, buffer[..., :filled], 0, written)
                    written, filled = written + filled, 0
        if written + filled != sharding.shape[2]:
            raise ValueError(f"got {written + filled} times for a part of {sharding.shape[2]}")

    def write_centers(self, centers: slice, values: np.ndarray) -> None:
        """Write all times of one of `center_chunks`, in objects that no other chunk shares."""
        whole = slice(centers.start, min(centers.start + CHUNK_CENTERS, self.centers))
        if not self.by_centers or centers != whole or centers.start % CHUNK_CENTERS:
            raise ValueError(f"{centers} would share an object with another writer")
        for part, (start, stop) in enumerate(self.parts):
            self._write(part, values[..., start:stop], centers.start, 0)

    def read(
        self, centers: np.ndarray | slice = slice(None), start: int = 0, stop: int | None = None
    ) -> np.ndarray:
        """Read some centers' coefficients.

        Args:
            centers: The centers, in any order.
            start: The first position on the time axis.
            stop: The position after the last. By default, the end.

        Returns:
            The coefficients (center, variable, time).

        Raises:
            StorageError: If a chunk is missing, cut short, corrupt or out of reach.
        """
        stop = len(self.times) if stop is None else stop
        chosen = np.arange(self.centers)[centers]
        result = np.empty((len(chosen), len(self.variables), stop - start), np.float32)
        numbers = {(first, last): number for number, first, last in self.format_1_parts}
        rows = _rows_by_chunk(chosen)
        fetches: list[Callable[[], None]] = []
        for part, (first, last) in enumerate(self.parts):
            low, high = max(start, first), min(stop, last)
            if low >= high or not len(chosen):
                continue
            out, steps = result[..., low - start : high - start], slice(low - first, high - first)
            if (first, last) in numbers:
                fetches.append(partial(self._fetch_old, numbers[first, last], centers, steps, out))
            else:
                requests = self._sharding(part).requests(chosen, steps.start, steps.stop)
                fetches += [partial(self._fetch, part, r, rows, steps, out) for r in requests]
        if self.location.is_local or len(fetches) < 2:
            for fetch in fetches:
                fetch()
        else:
            # A long record has a hundred parts, and each costs a round trip to S3.
            with ThreadPoolExecutor(_REMOTE_READERS) as pool:
                list(pool.map(lambda fetch: fetch(), fetches))
        return result

    def _fetch(
        self,
        part: int,
        request: Request,
        rows: dict[int, tuple[np.ndarray, np.ndarray]],
        steps: slice,
        out: np.ndarray,
    ) -> None:
        """Copy a request's values into `out`, which stands for the part's times `steps`."""
        file = self._folder(part) / request.key
        chunks = self._sharding(part).decode(request, file.read_range(request.start, request.stop))
        if chunks is None:
            raise file.lost_chunk(self.location)
        for (center, step), chunk in zip(request.corners, chunks, strict=True):
            in_result, in_chunk = rows[center]
            low, high = max(steps.start, step), min(steps.stop, step + chunk.shape[2])
            values = chunk[in_chunk, :, low - step : high - step]
            if not np.isfinite(values).all():
                raise file.lost_chunk(self.location)
            out[in_result, :, low - steps.start : high - steps.start] = values

    def _fetch_old(
        self, number: int, centers: np.ndarray | slice, steps: slice, out: np.ndarray
    ) -> None:
        array = self.location / _format_1_name(number)
        out[:] = array.read_zarr((centers, slice(None), steps), self.location)

    def _write(self, part: int, values: np.ndarray, center: int, step: int) -> None:
        for key, content in self._sharding(part).encode(values, center, step):
            (self._folder(part) / key).write(content)

    def attributes(self) -> dict[str, Any] | None:
        """The root's attributes, or None if the store is not complete."""
        root = self.location / "zarr.json"
        if not root.exists():
            return None
        try:
            values = json.loads(root.read())["attributes"]
        except (ValueError, KeyError, TypeError):
            raise root.damaged("it is not Zarr metadata") from None
        root.check_format("wavelets", values)
        return dict(values)

    def _with_format_1_marks(self) -> "WaveletStore":
        """Keep the parts that an interrupted format-1 writer marked as finished in `written/`."""
        marks = [name.split("-") for name in (self.location / "written").names()]
        old = sorted((int(m[0]), int(m[1]), int(m[2])) for m in marks if m[0].isdigit())
        if not old:
            return self
        planned = {edge for span in self.parts for edge in span}
        edges = {edge for edge in planned if not any(a < edge < b for _, a, b in old)}
        edges |= {edge for _, *span in old for edge in span}
        return replace(self, parts=tuple(pairwise(sorted(edges))), format_1_parts=tuple(old))

    def _remove_leftovers(self) -> None:
        """Remove what interrupted writers left: drafts, and parts that were cut differently."""
        wanted = {file for part in self.new_parts() for file in self._files(part)}
        kept = {"zarr.json", "written", "summaries"}
        kept |= {_format_1_name(number) for number, _, _ in self.format_1_parts}
        current = {self._folder(part).name for part in self.new_parts()}
        leftovers = set()
        for file in self.location.files():
            if (folder := file.partition("/")[0]) not in kept and file not in wanted:
                leftovers.add(file if folder in current else folder)
        for name in sorted(leftovers):
            (self.location / name).remove()

    def new_parts(self) -> list[int]:
        """The parts that are stored, or are to be stored, in format 2."""
        old = {(start, stop) for _, start, stop in self.format_1_parts}
        return [part for part, span in enumerate(self.parts) if span not in old]

    def _sharding(self, part: int) -> Sharding:
        start, stop = self.parts[part]
        shape = self.centers, len(self.variables), int(stop - start)
        return Sharding.from_shape(shape, self.by_centers)

    def _folder(self, part: int) -> Location:
        # The name holds the range, so a part that was cut differently is never taken for this one.
        return self.location / "times-{:08d}-{:08d}".format(*self.parts[part])

    def _files(self, part: int) -> list[str]:
        keys = self._sharding(part).keys()
        return [f"{self._folder(part).name}/{key}" for key in keys]


def _format_1_name(number: int) -> str:
    return f"part-{number:06d}"


def _rows_by_chunk(centers: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each chunk's first center: positions in `centers`, and those centers' rows in it."""
    order = np.argsort(centers, kind="stable")
    firsts, starts = np.unique(centers[order] // CHUNK_CENTERS * CHUNK_CENTERS, return_index=True)
    groups = zip(firsts.tolist(), np.split(order, starts)[1:], strict=True)
    return {first: (positions, centers[positions] - first) for first, positions in groups}
