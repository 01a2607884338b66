"""One job at a time in a run folder, on disk or on S3.

A job holds the highest-numbered file in `lock/` and keeps rewriting it. To take over from a dead
job, another creates the next number, which only one of several contenders can do.
"""

import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

import psutil

from raywx.errors import StorageError
from raywx.progress import log
from raywx.store.storage import Location

BEAT_SECONDS = 5.0
_BEATS_BEFORE_DEAD = 8


def _machine() -> str:
    """Identify this machine and process namespace, since containers may share a host name."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')} {psutil.boot_time():.0f}"
    return socket.gethostname()


def is_alive(holder: dict[str, Any]) -> bool | None:
    """Whether a lock's holder still runs; None if it is on another machine."""
    if holder["released"]:
        return False
    if holder["machine"] != _machine():
        return None
    try:
        process = psutil.Process(holder["pid"])
        return process.status() != psutil.STATUS_ZOMBIE and process.create_time() == holder["born"]
    except psutil.NoSuchProcess:
        return False


class Lock:
    def __init__(self, run: Location) -> None:
        self._run, self._folder = run, run / "lock"
        self._lost, self._stop = False, threading.Event()

    def _numbers(self) -> list[int]:
        return sorted(int(name[:-5]) for name in self._folder.names() if name[:-5].isdigit())

    def _file(self, number: int) -> Location:
        return self._folder / f"{number:08d}.json"

    def holder(self) -> tuple[int, dict[str, Any] | None]:
        """The highest number, and what its job wrote there."""
        numbers = self._numbers()
        return (numbers[-1], self._file(numbers[-1]).read_record("lock")) if numbers else (0, None)

    @contextmanager
    def held(self, command: str) -> Iterator[Self]:
        self.acquire(command)
        try:
            yield self
        finally:
            self.release()

    def acquire(self, command: str) -> None:
        number, holder = self.holder()
        if holder and self._is_held(number, holder):
            raise StorageError(
                f"{self._run}: is in use by `{holder['command']}` (process {holder['pid']} on "
                f"{holder['machine'].split()[0]}); wait for it, or use another run_dir"
            )
        self._number = number + 1
        self._record = {
            "command": command,
            "machine": _machine(),
            "pid": os.getpid(),
            "born": psutil.Process().create_time(),
            "released": False,
        }
        if not self._write(exclusive=True) or self._numbers()[-1] != self._number:
            raise StorageError(
                f"{self._run}: another job has just started in it; use another run_dir"
            )
        # The previous file stays, since another job may have listed it and be about to read it.
        for old in self._numbers()[:-2]:
            self._file(old).remove()
        self._heartbeat = threading.Thread(target=self._beat, daemon=True)
        self._heartbeat.start()

    def _is_held(self, number: int, holder: dict[str, Any]) -> bool:
        if (alive := is_alive(holder)) is not None:
            return alive
        # Two machines' clocks may differ, so watch the file for a change and ignore its time.
        wait = BEAT_SECONDS * _BEATS_BEFORE_DEAD
        log.info(
            "%s was last used from another machine; watching it for up to %.0f s", self._run, wait
        )
        for _ in range(4 * _BEATS_BEFORE_DEAD):
            time.sleep(BEAT_SECONDS / 4)
            if (now := self.holder()) != (number, holder):
                return not (now[1] and now[1]["released"])
        return False

    def _write(self, exclusive: bool = False) -> bool:
        record = {**self._record, "time": time.time()}
        return self._file(self._number).write_record("lock", record, exclusive=exclusive)

    def _beat(self) -> None:
        while not self._lost and not self._stop.wait(BEAT_SECONDS):
            with suppress(StorageError):  # the job's own reads and writes report a lasting outage
                self._lost = max(self._numbers(), default=0) != self._number
                if not self._lost:
                    self._write()

    def check(self) -> None:
        if self._lost:
            raise StorageError(
                f"{self._run}: was removed, or taken over by another job; this one stops"
            )

    def release(self) -> None:
        self._stop.set()
        self._heartbeat.join()
        self._record["released"] = True
        with suppress(StorageError):
            if not self._lost:
                self._write()
