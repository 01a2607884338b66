import os
import platform
import subprocess
import sys

import pytest

SCRIPT = """
import resource
from raywx.execution.allocator import keep_freed_memory

keep_freed_memory()
for _ in range(2):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    bytearray(b"x") * 2**26
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_freed_pages_are_reused_unless_the_user_has_tuned_glibc():
    def faults(**settings):
        plain = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
        return int(subprocess.check_output([sys.executable, "-c", SCRIPT], env=plain | settings))

    assert faults() < 16 < faults(MALLOC_MMAP_THRESHOLD_="131072")
