"""`python -m raywx` is the `raywx` command."""

from raywx.cli import main

main()
