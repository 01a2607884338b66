"""How a command handles signals, warnings and a user's mistakes."""

import logging
import signal
import sys
import warnings
from collections.abc import Callable

from raywx.errors import RaywxError, RaywxWarning
from raywx.progress import log, show_log


def guarded(work: Callable[[], object]) -> None:
    """Run `work` as a command: a user's mistake is one line and exit code 1, not a traceback."""
    show_log()
    # `ray job stop` and most schedulers send SIGTERM; exiting normally releases the lock.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    # Zarr leaves its S3 sessions open at exit, which asyncio would report after the last line.
    logging.getLogger("asyncio").addFilter(
        lambda line: not line.getMessage().startswith("Unclosed")
    )
    shown = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *more: object) -> None:
        if issubclass(category, RaywxWarning):
            log.warning("%s", message)
        else:
            shown(message, category, *more)  # type: ignore[arg-type]

    warnings.showwarning = show  # type: ignore[assignment]
    try:
        work()
    except RaywxError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
