"""Build a C kernel on first use, and keep it in a cache for the user's later processes."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from raywx.progress import log

_SOURCES = Path(__file__).with_name("kernels")
# No -ffast-math: the kernels rely on NaN comparing false and on the order of their sums.
_FLAGS = ("-O2", "-std=gnu11", "-ffp-contract=fast", "-fno-strict-aliasing", "-fPIC", "-shared")
_TIMEOUT_SECONDS = 120


def load_kernel(name: str) -> ctypes.CDLL | None:
    """Return the library built from `kernels/<name>.c`, or None where torch must do the work.

    `RAYWX_NO_COMPILE=1` turns the kernels off. `CC` names the compiler, and may add flags.
    """
    if os.environ.get("RAYWX_NO_COMPILE", "0") not in ("", "0"):
        return None
    return _load(name, os.environ.get("CC") or "cc")


@functools.cache
def _load(name: str, compiler: str) -> ctypes.CDLL | None:
    try:
        native = "-mcpu=native" if platform.machine() in ("arm64", "aarch64") else "-march=native"
        command = [*shlex.split(compiler), *_FLAGS, native]
        filename = f"{name}-{_fingerprint(command)}.so"
        for folder in _cache_folders():
            try:
                return _load_from(folder / filename, name, command)
            except OSError:
                continue  # Read-only, full, or mounted without the right to execute.
        with tempfile.TemporaryDirectory(prefix="raywx-") as scratch:
            return _load_from(Path(scratch) / filename, name, command)
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        lines = (getattr(error, "stderr", None) or b"").decode(errors="replace").splitlines()
        log.warning(
            "The %s code runs in plain torch, which is slower on a CPU: `%s` could not build its "
            "kernel (%s). Install gcc or clang, or set RAYWX_NO_COMPILE=1 to silence this.",
            name,
            compiler,
            next((line for line in lines if "error" in line), error),
        )
        return None


def _fingerprint(command: list[str]) -> str:
    """Hash all that decides the machine code, since unlike machines may share a home folder."""
    # The predefined macros name the compiler's version and each instruction set of this CPU.
    macros = _run([*command, "-dM", "-E", "-x", "c", os.devnull])
    digest = hashlib.sha256(repr((command, sorted(macros.splitlines()))).encode())
    for source in sorted(_SOURCES.glob("*.[ch]")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


def _cache_folders() -> Iterator[Path]:
    """Yield the folders for built kernels that nobody else can write to."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    user = os.getuid()
    for folder in (cache / "raywx" / "kernels", Path(tempfile.gettempdir()) / f"raywx-{user}"):
        if not folder.is_absolute():
            continue
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.lstat()
        except OSError:
            continue
        if status.st_uid == user and not status.st_mode & 0o022:
            yield folder


def _load_from(path: Path, name: str, command: list[str]) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(path))
    except OSError:
        # Built aside and renamed, so that another process never loads half a file.
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            built = Path(scratch) / path.name
            _run([*command, str(_SOURCES / f"{name}.c"), "-o", str(built)])
            built.replace(path)
        return ctypes.CDLL(str(path))


def _run(command: list[str]) -> bytes:
    return subprocess.run(command, capture_output=True, check=True, timeout=_TIMEOUT_SECONDS).stdout
