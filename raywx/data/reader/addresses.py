"""Paths, globs and URLs: where files are, how they are named in messages, and why they fail."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any

import fsspec

from raywx.config.secrets import bare_urls
from raywx.config.sources import Source
from raywx.errors import InputError, RaywxError

# Headers are read in many small pieces; s3fs's own read-ahead of 50 MB would fetch whole files.
_READ_AHEAD = 2**18
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "CRC")
DAMAGED = "download or copy it again"


def version(info: dict[str, Any]) -> str:
    """What a listing says of a file that changes with its content."""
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
        if isinstance(error, ImportError):
            mend = "install the package that it needs"
        elif isinstance(error, PermissionError) or "Credentials" in type(error).__name__:
            mend = "check your access"
            if "://" in name:
                mend += ", or set `storage_options: {anon: true}` for public data"
        elif "://" in name:
            mend = f"check the connection and `storage_options`, or if it is damaged, {DAMAGED}"
        else:
            mend = f"it may be truncated or corrupt, so {DAMAGED}"
        raise InputError(f"{name}: cannot be read ({detail}); {mend}") from error


@dataclass(frozen=True)
class Address:
    """An input file or store, with the user's storage options. It can go to another process."""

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

    def resolve(self) -> tuple[fsspec.AbstractFileSystem, str]:
        """The file system, and the path within it."""
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        options = dict(self.options)
        if self.url.startswith(("s3://", "s3a://")):
            # s3fs retries throttling and broken connections, but leaves other 5xx to botocore.
            retries = {"retries": {"mode": "standard", "max_attempts": 4}}
            options["config_kwargs"] = retries | options.get("config_kwargs", {})
            options.setdefault("use_listings_cache", False)
        try:
            return fsspec.url_to_fs(self.url, **options)
        except (TypeError, ValueError) as error:
            cause = bare_urls(" ".join(str(error).split()))
            raise InputError(
                f"{self.name}: {cause}; check the URL and `storage_options`"
            ) from error

    def open(self) -> IO[bytes]:
        if self.is_local:
            return open(self.url, "rb")
        fs, path = self.resolve()
        stream = fs.open(path, "rb", block_size=_READ_AHEAD)
        # An archive's file system closes the archive once nothing refers to it.
        stream.owner = fs
        return stream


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
    # Hidden files and GRIB indexes lie beside data without being data.
    paths = [p for p in paths if not re.search(r"(^|/)\.[^/]*$|\.idx$", p)]
    if not paths:
        raise InputError(f"{pattern.name}: no file matches; check the path")
    if pattern.is_local or pattern.is_web:
        return paths
    # In a chain such as zip://*.nc::s3://bucket/a.zip, the first link with a path was expanded.
    head, _, tail = pattern.url.partition("://")
    own, link, rest = tail.partition("::")
    authority = own.removesuffix(path) if own.endswith(path) else ""
    return [f"{head}://{authority}{match}{link}{rest}" for match in paths]
