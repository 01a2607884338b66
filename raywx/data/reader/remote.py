"""Read a remote file with few requests."""

import io
from typing import IO, Any

# Headers are read in many small pieces. s3fs's own read-ahead of 50 MB would fetch whole files.
BLOCK_BYTES = 2**18
_KEPT_BYTES = 2**23


class RemoteStream(io.RawIOBase):
    """Serves small reads from the blocks of bytes fetched last, and large ones by one request.

    fsspec's read-ahead keeps one block, so HDF5, which jumps back and forth, fetches the same bytes
    many times. Its block cache makes one request for each block of a large read.
    """

    def __init__(self, unbuffered: IO[bytes], size: int) -> None:
        self._file, self._size, self._position = unbuffered, size, 0
        self._block_bytes = BLOCK_BYTES
        self._blocks: dict[int, bytes] = {}

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        start = self._position
        stop = self._size if size is None or size < 0 else min(start + size, self._size)
        if stop <= start:
            return b""
        if stop - start >= self._block_bytes:
            data = self.fetch(start, stop - start)
        else:
            origins = range(start - start % self._block_bytes, stop, self._block_bytes)
            data = b"".join(self._block(at)[max(start - at, 0) : stop - at] for at in origins)
        self._position += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)

    def fetch(self, start: int, count: int) -> bytes:
        """Return exactly these bytes, from the kept blocks or else by one request."""
        offset = start % self._block_bytes
        kept = self._blocks.get(start - offset, b"")
        if offset + count <= len(kept):
            return kept[offset : offset + count]
        self._file.seek(start)
        return self._file.read(count)

    def expect_scan(self) -> None:
        """Fetch large blocks from now on, because the whole file is about to be read in order."""
        if self._size > self._block_bytes:
            self._block_bytes, self._blocks = _KEPT_BYTES, {}

    def _block(self, origin: int) -> bytes:
        data = self._blocks.pop(origin, None) or self.fetch(origin, self._block_bytes)
        self._blocks[origin] = data
        if len(self._blocks) > max(2, _KEPT_BYTES // self._block_bytes):
            del self._blocks[next(iter(self._blocks))]
        return data

    def close(self) -> None:
        self._blocks.clear()
        self._file.close()
        super().close()
