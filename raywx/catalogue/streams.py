"""Writing files that are too large to hold in memory, and folders that must be new."""

import os
import tempfile
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from raywx.errors import StorageError
from raywx.store.storage import Location


@contextmanager
def drafted(file: Location) -> Iterator[Path]:
    """Yield a local path to write to. It becomes `file` only if the block succeeds."""
    with file.reaching("write") as (fs, path):
        folder = Path(path).parent if file.is_local else Path(tempfile.gettempdir())
        folder.mkdir(parents=True, exist_ok=True)
        draft = folder / f".raywx-{uuid.uuid4().hex}.partial"
        try:
            yield draft
            (os.replace if file.is_local else fs.put_file)(str(draft), path)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def streamed(file: Location) -> Iterator[IO[bytes]]:
    """Like `drafted`, but yield the open file."""
    with drafted(file) as draft, draft.open("wb") as stream:
        yield stream


@contextmanager
def new_folder(folder: Location) -> Iterator[None]:
    """Reserve a folder that is absent or empty, and empty it again if the block fails.

    Raises:
        StorageError: If something is there already, or another command is writing there.
    """
    marker = folder / "UNFINISHED"
    is_taken = folder.exists() and (not folder.is_folder() or folder.names())
    note = b"raywx is writing this folder, or was killed while it did.\n"
    if is_taken or not marker.write(note, exclusive=True):
        state = "holds an unfinished result" if marker.exists() else "already exists"
        raise StorageError(f"{folder}: {state}; name a new folder, or delete this one")
    try:
        yield
    except BaseException:
        # The marker goes last, so that it stays if this is interrupted too.
        for name in set(folder.names()) - {marker.name}:
            (folder / name).remove()
        marker.remove()
        raise
    marker.remove()


def uninterrupted(write: Callable[..., None], *arguments: object) -> None:
    """Call `write`, and let it finish before Ctrl-C takes effect.

    Zarr writes in background threads, which would otherwise outlast `new_folder`'s cleanup.
    """
    with ThreadPoolExecutor(1) as thread:
        # The pool does not wait for a thread that Ctrl-C caught while starting, so start it idle.
        thread.submit(lambda: None).result()
        thread.submit(write, *arguments).result()
