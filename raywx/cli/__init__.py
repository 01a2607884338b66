"""The `raywx` command and the job scripts: arguments in, exit code out.

Each command imports what it needs when it runs, so that `--help` answers at once.
"""

from raywx.cli.commands import app
from raywx.cli.guard import guarded


def main() -> None:
    guarded(app)
