"""Open a source's files, telling each one's format from its first bytes rather than its name."""

import posixpath
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from raywx.config.sources import Source
from raywx.data.reader.addresses import DAMAGED, Address, locate, reading, version
from raywx.data.reader.files import File
from raywx.data.reader.headers import Header, SingleFile
from raywx.errors import InputError

# Opening a remote file is mostly waiting. Each thread may hold a read of some tens of megabytes.
THREADS = 8
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_FILE_SUFFIXES = (".nc", ".nc4", ".cdf", ".grib", ".grib2", ".grb", ".grb2")

FileFinder = Callable[[Source], Iterable[File]]


@dataclass(frozen=True)
class Unopened:
    """A file that exists, and of which nothing has been read yet."""

    address: Address
    size: int
    version: str

    def read_header(self) -> Header:
        name = self.address.name
        with reading(name), self.address.open(self.version) as stream:
            return self._as(_format_of(stream.read(1024), name)).read_header(stream)

    def with_header(self, header: Header) -> SingleFile:
        file = self._as(header.format)
        file.header = header
        return file

    def _as(self, format: str) -> SingleFile:
        # Each format's library is imported only when it is needed.
        kind: type[SingleFile]
        if format == "netcdf3":
            from raywx.data.reader.netcdf3 import Netcdf3File as kind
        elif format == "netcdf4":
            from raywx.data.reader.netcdf4 import Netcdf4File as kind
        else:
            from raywx.data.reader.grib import GribFile as kind
        return kind(self.address, self.size, self.version)


def list_files(source: Source) -> Iterator[File]:
    """The files that a source names. Remote ones are opened ahead, in threads."""
    addresses = locate(source)
    if all(address.is_local for address in addresses):
        yield from map(identify, addresses)
        return
    threads = ThreadPoolExecutor(THREADS)
    try:
        yield from threads.map(identify, addresses)
    finally:
        threads.shutdown(cancel_futures=True)


def identify(address: Address) -> File:
    """The Zarr store at an address, or the file there with its header."""
    found = look_up(address)
    return found.with_header(found.read_header()) if isinstance(found, Unopened) else found


def look_up(address: Address) -> File | Unopened:
    """The Zarr store at an address, or the size and version of the file there."""
    with reading(address.name):
        fs, path = address.resolve()
        absent: FileNotFoundError | None = None
        try:
            info = fs.info(path)
        except FileNotFoundError as error:
            # A web server need not know a store's folder, only the files in it.
            if not address.is_web:
                raise
            info, absent = {}, error
        # A web server calls every address a file, a folder's listing too.
        doubtful = address.is_web and "?" not in path and not path.endswith(_FILE_SUFFIXES)
        if info.get("type") != "file" or doubtful:
            for marker in ("zarr.json", ".zgroup"):
                if fs.isfile(f"{path}/{marker}"):
                    from raywx.data.reader.zarr_stores import ZarrFile

                    return ZarrFile(address, fs.info(f"{path}/{marker}"))
        if absent:
            # fsspec reports a refused or broken connection as a missing file too.
            cause = absent.__cause__
            raise cause if cause and getattr(cause, "status", None) != 404 else absent
        if info["type"] == "directory":
            raise InputError(
                f"{address.name}: is a folder but no Zarr group; name the store's root, or the "
                f"files in it, such as {address.name}/*{_usual_suffix(fs, path)}"
            )
        if info["size"] is None:
            raise InputError(
                f"{address.name}: the server does not state its size, so it cannot be read in "
                "parts; download it"
            )
        return Unopened(address, info["size"], version(info))


def _usual_suffix(fs: Any, folder: str) -> str:
    suffixes = Counter(posixpath.splitext(path)[1] for path in fs.ls(folder, detail=False))
    known = [suffix for suffix, _ in suffixes.most_common() if suffix in (*_FILE_SUFFIXES, ".zarr")]
    return known[0] if known else "" if suffixes else ".nc"


def _format_of(head: bytes, name: str) -> str:
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return "netcdf3"
    # HDF5 may begin at byte 512, as a tar archive's first file does, which would hide the others.
    is_tar = head[257:262] == b"ustar"
    if not is_tar and b"\x89HDF\r\n\x1a\n" in (head[:8], head[512:520]):
        return "netcdf4"
    if head.startswith(_ARCHIVES):
        raise InputError(f"{name}: is a compressed archive; unpack it first")
    # A bulletin header may come before the first GRIB message.
    start = head.find(b"GRIB")
    if start >= 0 and head[start + 7 : start + 8] in (b"\x01", b"\x02"):
        return "grib"
    if is_tar:
        raise InputError(f"{name}: is a tar archive; unpack it first")
    if len(head) < 8:
        raise InputError(f"{name}: is empty or truncated; {DAMAGED}")
    raise InputError(
        f"{name}: is not NetCDF, Zarr or GRIB; check the path, or if a download failed, repeat it"
    )
