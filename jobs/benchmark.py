"""python jobs/benchmark.py --json FILE, on this machine or as a Ray job."""

import sys
from pathlib import Path

if __name__ == "__main__":
    # The benchmarks are not part of the installed package. They lie beside this folder.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from benchmarks.cli import main

    main()
