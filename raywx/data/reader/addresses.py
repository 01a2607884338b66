"""Paths, globs and URLs: where files are, how they are named in messages, and why they fail."""

import difflib
import inspect
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import IO, Any, cast

import fsspec
from fsspec.spec import AbstractBufferedFile

from raywx.config.secrets import bare_urls
from raywx.config.sources import Source
from raywx.data.reader.remote import BLOCK_BYTES, RemoteStream
from raywx.errors import InputError, RaywxError

_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "CRC")
# The storage options that every fsspec file system takes.
_COMMON_OPTIONS = {
    "batch_size",
    "listings_expiry_time",
    "max_paths",
    "skip_instance_cache",
    "use_listings_cache",
}
_ANONYMOUS = {"s3": "anon: true", "s3a": "anon: true", "gs": "token: anon", "gcs": "token: anon"}
DAMAGED = "download or copy it again"


def version(info: dict[str, Any]) -> str:
    """A file's size with its ETag or modification time, which change when its content does."""
    mark = next((info[key] for key in (*_VERSION_KEYS, "created") if info.get(key)), "")
    return f"{info.get('size')}:{mark}"


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever a file system or a decoder raises into one line about the file `name`."""
    try:
        yield
    except (RaywxError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{name}: no such file; check the path") from error
    except Exception as error:
        detail = bare_urls(" ".join(str(error).split()))[:200] or type(error).__name__
        raise InputError(f"{name}: cannot be read ({detail}); {_remedy(name, error)}") from error


def _remedy(name: str, error: Exception) -> str:
    if isinstance(error, ImportError):
        return "install the package that it needs"
    refused = getattr(error, "status", None) in (401, 403)
    if refused or isinstance(error, PermissionError) or "Credentials" in type(error).__name__:
        if option := _ANONYMOUS.get(name.partition("://")[0]):
            return f"check your access, or set `storage_options: {{{option}}}` for public data"
        return "check your access"
    if "://" not in name:
        return f"it may be truncated or corrupt, so {DAMAGED}"
    if isinstance(error, TypeError) and "unexpected keyword argument" in str(error):
        return "remove that key from `storage_options`"
    return f"check the connection and `storage_options`, or if it is damaged, {DAMAGED}"


@dataclass(frozen=True)
class Address:
    """An input file or store, with the user's storage options. It can be pickled."""

    url: str = field(repr=False)
    options: dict[str, Any] = field(repr=False)

    @property
    def name(self) -> str:
        return bare_urls(self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def is_s3(self) -> bool:
        return self.url.startswith(("s3://", "s3a://"))

    def resolve(self) -> tuple[fsspec.AbstractFileSystem, str]:
        """The file system, and the path within it."""
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        self._check_options()
        options = dict(self.options)
        if self.is_s3:
            # s3fs retries throttling and broken connections, but leaves other 5xx to botocore.
            retries = {"retries": {"mode": "standard", "max_attempts": 4}}
            options["config_kwargs"] = retries | options.get("config_kwargs", {})
            options.setdefault("use_listings_cache", False)
            # s3fs does not retry a broken download that it has split into concurrent parts.
            options.setdefault("max_concurrency", 1)
        try:
            return fsspec.url_to_fs(self.url, **options)
        except (TypeError, ValueError) as error:
            cause = bare_urls(" ".join(str(error).split()))
            raise InputError(
                f"{self.name}: {cause}; check the URL and `storage_options`"
            ) from error

    def _check_options(self) -> None:
        """Refuse unknown keys here, since s3fs and aiohttp fail on them late and obscurely."""
        if not self.options or "::" in self.url or not (self.is_s3 or self.is_web):
            return
        protocol = self.url.partition("://")[0]
        known = _known_options("s3" if self.is_s3 else "http")
        # fsspec also takes options that are nested under the protocol's name.
        for key in sorted(set(self.options) - known - {protocol}):
            close = difflib.get_close_matches(key, known, n=1, cutoff=0.75)
            close += sorted(name for name in known if key.startswith(name) or name.startswith(key))
            fix = f"did you mean {close[0]}?" if close else f"use {', '.join(sorted(known))}"
            raise InputError(f"{self.name}: `storage_options` has the unknown key {key}; {fix}")

    def open(self, expected_version: str) -> IO[bytes]:
        """Open the file for reading, unless it has changed since `expected_version` was taken."""
        fs, path = self.resolve()
        stream: Any
        if self.is_local:
            stream = open(path, "rb")  # noqa: SIM115 - the caller closes it
        else:
            stream = fs.open(path, "rb", block_size=BLOCK_BYTES, cache_type="none")
            # An archive's file system closes the archive once nothing refers to it.
            stream.owner = fs
        try:
            # s3fs has just asked for the details, and ties each later request to their ETag.
            info = stream.details if self.is_s3 else fs.info(path)
            self.check_unchanged(info, expected_version)
        except BaseException:
            stream.close()
            raise
        if isinstance(stream, AbstractBufferedFile) and info["size"]:
            return cast(IO[bytes], RemoteStream(stream, info["size"]))
        return stream

    def check_unchanged(self, info: dict[str, Any], expected_version: str) -> None:
        if version(info) != expected_version:
            raise InputError(
                f"{self.name}: changed while it was being read; run again once it is complete"
            )


@cache
def _known_options(protocol: str) -> frozenset[str]:
    """The arguments of a file system, and of the function to which it passes all others."""
    takers: list[Any] = [fsspec.get_filesystem_class(protocol).__init__]
    if protocol == "s3":
        from aiobotocore.session import AioSession

        takers.append(AioSession.__init__)
    else:
        from aiohttp import ClientSession

        takers.append(ClientSession._request)
    names = {name for taker in takers for name in inspect.signature(taker).parameters}
    return frozenset(names - {"self", "kwargs", "storage_options"} | _COMMON_OPTIONS)


def locate(source: Source) -> list[Address]:
    """The files and stores of a source, each once, in the order of their names."""
    found: dict[str, Address] = {}
    for pattern in source.path:
        pattern = pattern.removeprefix("file://")
        if "://" not in pattern:
            pattern = os.path.abspath(os.path.expanduser(pattern))
        given = Address(pattern.rstrip("/"), source.storage_options)
        with reading(given.name):
            found |= {url: Address(url, source.storage_options) for url in _matches(given)}
    return [found[url] for url in sorted(found)]


def _matches(pattern: Address) -> list[str]:
    fs, path = pattern.resolve()
    is_glob = "*" in path.partition("?")[0] if pattern.is_web else re.search(r"[*?\[]", path)
    if not is_glob or fs.exists(path):
        return [pattern.url]
    # A folder with brackets in its name is more likely than a character class in a folder.
    paths = fs.glob(path) or fs.glob(path.replace("[", "[[]"))
    # Hidden files and GRIB indexes often lie among the data files.
    paths = [p for p in paths if not re.search(r"(^|/)\.[^/]*$|\.idx$", p)]
    if not paths:
        raise InputError(f"{pattern.name}: no file matches; check the path")
    if pattern.is_local or pattern.is_web:
        return paths
    # In a chain such as zip://*.nc::s3://bucket/a.zip, the first link with a path was expanded.
    head, _, tail = pattern.url.partition("://")
    first_link, link, rest = tail.partition("::")
    authority = first_link.removesuffix(path) if first_link.endswith(path) else ""
    return [f"{head}://{authority}{match}{link}{rest}" for match in paths]
