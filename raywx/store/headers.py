"""Open many input files in parallel, and keep their headers in the run folder for a resume."""

import hashlib
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

import numpy as np

from raywx.config.sources import Source
from raywx.data.reader.addresses import Address, locate
from raywx.data.reader.files import File
from raywx.data.reader.formats import THREADS, FileFinder, Unopened, look_up
from raywx.data.reader.headers import Header, SingleFile
from raywx.errors import InputError
from raywx.store.header_format import Entry, read_entries, write_entries
from raywx.store.storage import Location

Item = TypeVar("Item")
Result = TypeVar("Result")

# Threads open fewer remote files than this in about the time that Ray takes to start.
MANY_FILES = 64
_FILES_PER_TASK = 2 * THREADS
# The most that is kept of fields. A resume reads any others again.
_SAMPLE_BYTES = 2**27


class TaskRunner(Protocol):
    """The part of a worker pool that opening needs."""

    def tasks(
        self, title: str | None, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]: ...


class HeaderCache:
    """The headers of one group of sources, kept in `headers/NAME.safetensors` of a run folder.

    A header is found by its file's URL, size and ETag or modification time, so a changed file is
    opened afresh. Zarr stores are never kept: nothing short of reading one shows it unchanged.

    Args:
        root: The run folder, which need not exist. Only `save` writes to it.
        name: The group's name. Saving replaces what was kept under it, and nothing else.
    """

    def __init__(self, root: Location, name: str = "inputs") -> None:
        self._root, self._name = root, name
        self._location = root / "headers" / f"{name}.safetensors"
        self._stored: dict[str, Entry] = {}
        self._used: dict[str, Entry] = {}
        self._changed, self._sample_bytes = False, 0
        self._addresses: dict[str, list[Address]] = {}
        self._found: dict[str, File | Unopened] = {}
        self._opened: list[SingleFile] = []

    def __reduce__(self) -> tuple[Any, ...]:
        # Workers have no use for the headers, and a plan that holds this cache has to stay small.
        return HeaderCache, (self._root, self._name)

    @contextmanager
    def opening(
        self, sources: Iterable[Source], pool: TaskRunner | None = None
    ) -> Iterator[FileFinder]:
        """Read the headers that the cache lacks, and yield a `find_files` for `open_source`.

        Nothing is raised here for an unreadable file. Its error comes when its source is opened.
        Fields that are read inside the `with` block are kept too, so do nothing there but open.

        Args:
            sources: The sources that will be opened. Any other is opened one file at a time.
            pool: Opens the files if at least `MANY_FILES` remote ones are not in the cache.
                Otherwise threads do, and Ray is not started.
        """
        self._stored = read_entries(self._location) | self._used
        try:
            self._read_ahead(list(sources), pool)
            yield self._find_files
        finally:
            for file in self._opened:
                file.samples = None
            self._addresses, self._found, self._opened = {}, {}, []

    def save(self) -> None:
        """Store the headers that were used, if any is new. Hold the run folder's lock first."""
        if self._changed:
            write_entries(self._location, self._used)
        self._stored, self._used, self._changed, self._sample_bytes = {}, {}, False, 0

    def _read_ahead(self, sources: list[Source], pool: TaskRunner | None) -> None:
        distinct = {_source_key(source): source for source in sources}
        located = _attempt(locate, list(distinct.items()))
        self._addresses = {
            key: found for key, found in zip(distinct, located, strict=True) if found
        }
        addresses = {_address_key(a): (key, a) for key, own in self._addresses.items() for a in own}
        looked_up = _attempt(look_up, list(addresses.values()))
        local: list[tuple[str, Unopened]] = []
        remote: list[tuple[str, Unopened]] = []
        for (key, (source, address)), found in zip(addresses.items(), looked_up, strict=True):
            if found:
                self._found[key] = found
            if isinstance(found, Unopened) and _file_key(found) not in self._stored:
                (local if address.is_local else remote).append((source, found))
        if pool is not None and len(remote) >= MANY_FILES:
            starts = range(0, len(remote), _FILES_PER_TASK)
            batches = [remote[start : start + _FILES_PER_TASK] for start in starts]
            headers = [h for batch in pool.tasks("open", _read_headers, batches) for h in batch]
        else:
            headers = _read_headers(remote)
        for (_, file), header in zip(remote + local, headers + _read_headers(local), strict=True):
            if header:
                self._add(file, header)

    def _add(self, file: Unopened, header: Header) -> None:
        self._stored[_file_key(file)] = Entry(header)
        self._changed |= _is_versioned(file)

    def _find_files(self, source: Source) -> Iterator[File]:
        # Whatever failed while reading ahead is tried again here, which raises its error.
        for address in self._addresses.get(_source_key(source)) or locate(source):
            found = self._found.get(_address_key(address)) or look_up(address)
            yield self._with_header(found) if isinstance(found, Unopened) else found

    def _with_header(self, found: Unopened) -> SingleFile:
        key = _file_key(found)
        if key not in self._stored:
            self._add(found, found.read_header())
        entry = self._stored[key]
        file = found.with_header(entry.header)
        if _is_versioned(found):
            if key not in self._used:
                self._used[key] = entry
                self._sample_bytes += sum(values.nbytes for values in entry.samples.values())
            # Reading a local field again costs no more than reading a copy of it.
            if not found.address.is_local:
                file.samples = self
                self._opened.append(file)
        return file

    def recall(self, file: SingleFile, key: str, read: Callable[[], np.ndarray]) -> np.ndarray:
        """Return the values kept of `file` under `key`, or else read them and keep them."""
        samples = self._used[_file_key(file)].samples
        if key in samples:
            return samples[key].copy()
        values = read()
        if self._sample_bytes + values.nbytes <= _SAMPLE_BYTES:
            samples[key], self._changed = values.copy(), True
            self._sample_bytes += values.nbytes
        return values


def _read_headers(files: list[tuple[str, Unopened]]) -> list[Header | None]:
    return _attempt(Unopened.read_header, files)


def _attempt(
    function: Callable[[Item], Result], items: Sequence[tuple[Hashable, Item]]
) -> list[Result | None]:
    """Apply `function` in threads to each (source, item), giving None where that fails.

    A source's remaining items are skipped once one has failed, so that a dead server is not waited
    for once for each file.
    """
    failed = set()

    def one(pair: tuple[Hashable, Item]) -> Result | None:
        source, item = pair
        try:
            return None if source in failed else function(item)
        except InputError:
            failed.add(source)
            return None

    threads = ThreadPoolExecutor(THREADS)
    try:
        return list(threads.map(one, items))
    finally:
        threads.shutdown(cancel_futures=True)


def _source_key(source: Source) -> str:
    return repr((source.path, source.storage_options))


def _address_key(address: Address) -> str:
    return repr((address.url, address.options))


def _file_key(file: Unopened | SingleFile) -> str:
    """The one key that is stored. It is a hash, because a URL's query may hold a token."""
    without_password = re.sub(r"(?<=://)[^/]*@", "", file.address.url)
    return hashlib.sha256(f"{without_password!a} {file.version}".encode()).hexdigest()[:32]


def _is_versioned(file: Unopened) -> bool:
    """False if the server gives only a size, which a changed file may well keep."""
    return not file.version.endswith(":")
