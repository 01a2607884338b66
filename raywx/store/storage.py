"""Files and folders on disk or behind an fsspec URL, written atomically and read with checks."""

import errno
import json
import os
import re
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import safetensors.numpy

from raywx.config.secrets import without_secrets
from raywx.errors import ConfigError, DamageError, RaywxError, StorageError

# The version of each stored format. docs/formats.md describes them.
FORMATS = {
    "run": 1,
    "model": 2,
    "wavelets": 2,
    "arrays": 1,
    "checkpoint": 1,
    "training": 1,
    "lock": 1,
    "sweep": 1,
    "apply": 1,
    "output": 1,
    "scores": 1,
    "headers": 1,
    "catalogue": 1,
    "risk": 1,
    "export": 1,
}
_S3_OPTIONS = {
    # Other processes write to the same folder, so a cached listing would be out of date.
    "use_listings_cache": False,
    # s3fs does not retry a broken download on its concurrent path, which also costs a HEAD a file.
    "max_concurrency": 1,
    "config_kwargs": {"retries": {"max_attempts": 4, "mode": "standard"}, "read_timeout": 60},
}
_VARIABLE = re.compile(r"\$(?:([A-Za-z_]\w*)|\{([A-Za-z_]\w*)\})")


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL. It holds no connection, so it can be sent to any worker."""

    url: str

    @classmethod
    def from_path(cls, path: str | os.PathLike[str]) -> "Location":
        """The location of a path or URL as a user gives it, with `~` and `$NAME` expanded.

        A `$` in the name of a file or folder that exists is left as it is.

        Raises:
            ConfigError: If the path names an environment variable that is unset or empty.
        """
        return cls._from_expanded(_expand_variables(os.fspath(path)))

    @classmethod
    def _from_expanded(cls, text: str) -> "Location":
        text = text.removeprefix("file://")
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    def __str__(self) -> str:
        return without_secrets(self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return self.url.rsplit("/", 1)[-1]

    @property
    def parent(self) -> "Location":
        return Location(self.url.rsplit("/", 1)[0])

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this location or lies inside it."""
        a, b = (os.path.realpath(x.url) if x.is_local else x.url for x in (self, other))
        return f"{b}/".startswith(f"{a.rstrip('/')}/")

    @property
    def _options(self) -> dict[str, Any]:
        return _S3_OPTIONS if self.url.startswith(("s3://", "s3a://")) else {}

    @contextmanager
    def reaching(self, verb: str) -> Iterator[tuple[Any, str]]:
        """Yield the file system and the path, and turn a failure to `verb` into a StorageError."""
        try:
            found = fsspec.core.url_to_fs(self.url, **self._options)
        except (ImportError, ValueError) as error:
            raise StorageError(f"{self}: cannot {verb}: {error}") from error
        try:
            yield found
        except RaywxError:
            raise
        except Exception as error:
            remote = type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp"))
            if not remote and not isinstance(error, OSError):
                raise
            cause = " ".join(str(getattr(error, "strerror", None) or error).split())
            if missing := isinstance(error, FileNotFoundError):
                cause = "it, or its folder or bucket, does not exist"
            raise (DamageError if missing else StorageError)(
                f"{self}: cannot {verb}: {cause or type(error).__name__}; fix that and run the "
                "same command again"
            ) from error

    def exists(self) -> bool:
        with self.reaching("look") as (fs, path):
            try:
                fs.info(path)  # `fs.exists` may take a refusal or an outage for "no"
            except (FileNotFoundError, NotADirectoryError):
                return False
            return True

    def is_folder(self) -> bool:
        with self.reaching("look") as (fs, path):
            return fs.isdir(path)

    def names(self) -> list[str]:
        """The sorted names in this folder. A folder that does not exist has none."""
        with self.reaching("list") as (fs, path):
            try:
                entries = [entry.rstrip("/") for entry in fs.ls(path, detail=False)]
            except FileNotFoundError:
                return []
            return sorted(entry.rsplit("/", 1)[-1] for entry in entries if entry != path)

    def files(self) -> list[str]:
        """The relative paths of all files in this folder and below it."""
        with self.reaching("list") as (fs, path):
            return [file[len(path) + 1 :] for file in fs.find(path)]

    def read_range(self, start: int, stop: int) -> bytes:
        """The bytes from `start` to `stop`. There are fewer if the file is too short or missing."""
        with self.reaching("read") as (fs, path):
            try:
                return fs.cat_file(path, start=start, end=stop)
            except OSError as error:
                # s3fs reports a range that starts past the end as an invalid argument.
                past_end = error.errno == errno.EINVAL and fs.size(path) <= start
                if past_end or isinstance(error, FileNotFoundError):
                    return b""
                raise

    def read(self) -> bytes:
        with self.reaching("read") as (fs, path):
            return fs.cat_file(path)

    def write(self, content: bytes, *, exclusive: bool = False) -> bool:
        """Write atomically. With `exclusive`, leave an existing file alone and return False."""
        with self.reaching("write") as (fs, path):
            try:
                if self.is_local:
                    _write_local(Path(path), content, exclusive)
                else:
                    fs.pipe_file(path, content, mode="create" if exclusive else "overwrite")
            except OSError:
                # S3 reports a lost race in more than one way.
                if exclusive and self.exists():
                    return False
                raise
            return True

    def remove(self) -> None:
        with self.reaching("remove") as (fs, path), suppress(FileNotFoundError):
            if self.is_local:
                fs.rm(path, recursive=True)
            elif files := fs.find(path):
                fs.rm(files)

    def move(self, target: "Location") -> None:
        """Move a file or a folder. If this is interrupted, calling it again finishes it."""
        with self.reaching("move") as (fs, path):
            goal = fs._strip_protocol(target.url)
            if self.is_local:
                os.makedirs(os.path.dirname(goal), exist_ok=True)
                if os.path.lexists(path):
                    os.replace(path, goal)
            elif files := fs.find(path):
                fs.copy(files, [goal + file[len(path) :] for file in files])
                fs.rm(files)

    def zarr_store(self) -> Any:
        import zarr.storage

        if self.is_local:
            return zarr.storage.LocalStore(self.url)
        return zarr.storage.FsspecStore.from_url(self.url, storage_options=self._options)

    def read_zarr(
        self, index: tuple[Any, ...], remade: "Location", valid: np.ndarray | bool = True
    ) -> np.ndarray:
        """Read `index` of the Zarr array here, which belongs to the store `remade`.

        The array's fill value must be NaN, so that a missing chunk is detected. Only where
        `valid`, which broadcasts to the result, is false may a value be NaN.
        """
        import zarr

        with self.reaching("read"):
            try:
                array = zarr.open_array(self.zarr_store(), mode="r", zarr_format=3)
                values = np.asarray(array.oindex[index])
            except (ValueError, RuntimeError):  # a failed checksum, or missing metadata
                values = np.array(np.nan)
        if (~np.isfinite(values) & valid).any():
            raise self.lost_chunk(remade)
        return values

    def lost_chunk(self, store: "Location") -> StorageError:
        """The error for a bad chunk here, in a `store` that raywx can make again."""
        return StorageError(
            f"{self}: a chunk is missing or half-written; delete {store} and run the same "
            "command again"
        )

    def write_record(
        self, kind: str, values: Mapping[str, Any], *, exclusive: bool = False
    ) -> bool:
        """Write a JSON record, stamped with its format's version."""
        text = json.dumps({"kind": kind, "format": FORMATS[kind], **values}, indent=1)
        return self.write(f"{text}\n".encode(), exclusive=exclusive)

    def read_record(self, kind: str) -> dict[str, Any]:
        try:
            values = json.loads(self.read())
        except ValueError:
            raise self.damaged("it is not JSON") from None
        self.check_format(kind, values)
        return {key: value for key, value in values.items() if key not in ("kind", "format")}

    def write_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Write named arrays as safetensors, with a checksum. Nothing is pickled."""
        plain = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
        stamp = {"kind": "arrays", "format": FORMATS["arrays"], "crc32": _checksum(plain)}
        self.write(safetensors.numpy.save(plain, metadata={"raywx": json.dumps(stamp)}))

    def read_arrays(self) -> dict[str, np.ndarray]:
        content = self.read()
        try:
            header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
            stamp = json.loads(header["__metadata__"]["raywx"])
            self.check_format("arrays", stamp)
            arrays = safetensors.numpy.load(content)
        except (ValueError, KeyError, safetensors.SafetensorError):
            raise self.damaged("it is cut short or is not raywx's") from None
        if _checksum(arrays) != stamp["crc32"]:
            raise self.damaged("its checksum is wrong")
        return arrays

    def check_format(self, kind: str, stamp: Any) -> None:
        version = stamp.get("format") if isinstance(stamp, dict) else None
        if not isinstance(version, int) or stamp.get("kind") != kind:
            raise self.damaged(f"it is not a raywx {kind} record")
        if version > FORMATS[kind]:
            raise StorageError(
                f"{self}: has {kind} format {version}, newer than the {FORMATS[kind]} that this "
                "raywx reads; upgrade raywx"
            )

    def damaged(self, cause: str) -> DamageError:
        return DamageError(f"{self}: is damaged: {cause}; restore it, or use a new run_dir")


def _expand_variables(path: str) -> str:
    def exists(text: str) -> bool:
        with suppress(StorageError):  # "$BUCKET", for one, is not a valid name on S3
            return Location._from_expanded(text).exists()
        return False

    def value(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        if not os.environ.get(name):
            raise ConfigError(
                f"{without_secrets(path)}: the environment variable {name} is not set; set it, "
                "or write the path out"
            )
        return os.environ[name]

    if not _VARIABLE.search(path) or exists(path):
        return path
    done: list[str] = []
    for name in path.split("/"):
        literal = not _VARIABLE.search(name) or exists("/".join([*done, name]))
        done.append(name if literal else _VARIABLE.sub(value, name))
    return "/".join(done)


def _write_local(path: Path, content: bytes, exclusive: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        (os.link if exclusive else os.replace)(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _checksum(arrays: Mapping[str, np.ndarray]) -> int:
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].reshape(-1).view(np.uint8).data, total)
    return total
