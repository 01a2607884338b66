"""The C allocator's settings, for the processes that raywx owns."""

import ctypes
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from glibc's malloc.h


def keep_freed_memory() -> None:
    """Have glibc reuse freed memory, unless the user has tuned it. Other systems are left alone.

    By default it maps every large array anew, and the system then clears each page on first use.
    For arrays that live for one step or one chunk, that takes as long as the work on them.
    """
    tuned = "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "") or any(
        name in os.environ for name in ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_")
    )
    if platform.libc_ver()[0] == "glibc" and not tuned:
        library = ctypes.CDLL(None)
        # Older versions refuse a threshold above 32 MB, so mapping is turned off altogether.
        library.mallopt(_M_MMAP_MAX, 0)
        library.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
