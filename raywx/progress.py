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
    """A time span as text, in seconds, minutes or hours."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


@contextmanager
def progress(title: str, total: int, done: int = 0) -> Iterator[Advance]:
    """Show the progress of a piece of work, and log its duration at the end.

    Args:
        title: The work's name.
        total: How many items it has.
        done: How many were finished before this call.

    Yields:
        A function to call with the number of items finished so far, and a remark.
    """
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
        # The rate is measured from the first result on, to leave out the workers' start-up.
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
