"""Tell a file's format from its first bytes, since names often do not."""

from collections.abc import Callable, Iterable

from raywx.config.sources import Source
from raywx.data.reader.addresses import DAMAGED, Address, locate, reading
from raywx.data.reader.files import File
from raywx.data.reader.netcdf3 import Netcdf3File
from raywx.errors import InputError

_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"BZh", b"\xfd7zXZ")

FileFinder = Callable[[Source], Iterable[File]]


def list_files(source: Source) -> Iterable[File]:
    """The files that a source names, each identified when it is reached."""
    return map(identify, locate(source))


def identify(address: Address) -> File:
    """The file or store at a address. Each format's library is imported only when needed."""
    name = address.name
    with reading(name):
        fs, path = address.resolve()
        try:
            info = fs.info(path)
        except FileNotFoundError:
            # A web server need not know a store's folder, only the files in it.
            if not address.is_web:
                raise
            info = {}
        if info.get("type") != "file" or (address.is_web and "?" not in path):
            for marker in ("zarr.json", ".zgroup"):
                if fs.isfile(f"{path}/{marker}"):
                    from raywx.data.reader.zarr_stores import ZarrFile

                    return ZarrFile(address, fs.info(f"{path}/{marker}"))
        if not info:
            raise FileNotFoundError(path)
        if info["type"] == "directory":
            raise InputError(
                f"{name}: is a folder but no Zarr group; name the store's root, or the files "
                f"in it, such as {name}/*.nc"
            )
        with address.open() as stream:
            head = stream.read(1024)
        if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return Netcdf3File(address, info)
        if b"\x89HDF\r\n\x1a\n" in (head[:8], head[512:520]):
            from raywx.data.reader.netcdf4 import Netcdf4File

            return Netcdf4File(address, info)
        if head.startswith(_ARCHIVES):
            raise InputError(f"{name}: is a compressed archive; unpack it first")
        start = head.find(b"GRIB")
        if start >= 0 and head[start + 7 : start + 8] in (b"\x01", b"\x02"):
            from raywx.data.reader.grib import GribFile

            return GribFile(address, info)
    if len(head) < 8:
        raise InputError(f"{name}: is empty or truncated; {DAMAGED}")
    raise InputError(
        f"{name}: is not NetCDF, Zarr or GRIB; check the path, or if a download failed, repeat it"
    )
