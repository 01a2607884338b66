"""Progress: a bar with the time left on a terminal, and plain log lines anywhere else."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("raywx")
_SECONDS_BETWEEN_LINES = 15

Advance = Callable[[int, str], None]


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


@contextmanager
def progress(title: str, total: int, done: int = 0) -> Iterator[Advance]:
    """Yields a function that takes the count done so far and a remark."""
    began = time.monotonic()
    on_terminal = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
    with _bar(title, total, done) if on_terminal else _lines(title, total) as advance:
        yield advance
    log.info("%s: done in %s", title, duration(time.monotonic() - began))


@contextmanager
def _bar(title: str, total: int, done: int) -> Iterator[Advance]:
    from rich import progress as rich
    from rich.console import Console

    columns = (
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.MofNCompleteColumn(),
        rich.TimeRemainingColumn(),
        rich.TextColumn("{task.fields[remark]}", markup=False),
    )
    console = Console(stderr=True)
    with rich.Progress(*columns, console=console, transient=True, speed_estimate_period=900) as bar:
        task = bar.add_task(title, total=total, completed=done, remark="")
        yield lambda count, remark: bar.update(task, completed=count, remark=remark)


@contextmanager
def _lines(title: str, total: int) -> Iterator[Advance]:
    last = time.monotonic()
    first: tuple[float, int] | None = None

    def advance(count: int, remark: str) -> None:
        nonlocal last, first
        now = time.monotonic()
        # The pace counts from the first result, which also had to wait for the workers' start.
        first = first or (now, count)
        if now - last >= _SECONDS_BETWEEN_LINES and count < total:
            parts = [f"{count}/{total}"]
            if count - first[1] >= 2:
                left = (now - first[0]) * (total - count) / (count - first[1])
                parts.append(f"{duration(left)} left")
            log.info("%s: %s", title, ", ".join(filter(None, [*parts, remark])))
            last = now

    yield advance


class _Stderr(logging.Handler):
    """Looks up stderr for each line, so that lines land above a live bar."""

    def emit(self, record: logging.LogRecord) -> None:
        level = "warning: " if record.levelno >= logging.WARNING else ""
        print(
            f"{time.strftime('%H:%M:%S')} {level}{record.getMessage()}", file=sys.stderr, flush=True
        )


def show_log() -> None:
    """Send raywx's log to stderr. Commands call this; the library leaves logging alone."""
    log.handlers[:] = [_Stderr()]
    log.setLevel(logging.INFO)
    log.propagate = False
