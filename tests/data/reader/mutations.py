"""Seeded damage to a file, and the property that any file is read or refused in one line."""

import tracemalloc
import warnings

import numpy as np

from raywx.errors import RaywxError

_COUNTS = [0, 1, 2**15, 2**24, 2**31 - 1, 2**31, 2**32 - 1]


def mutations(data, offsets, count, seed):
    """Copies of `data` that are cut short, or have a byte or a count changed at some offset."""
    random = np.random.default_rng(seed)
    for case in range(count):
        changed, at = bytearray(data), int(random.choice(offsets))
        if case % 4 == 0:
            del changed[at if case % 8 else int(random.integers(len(data))) :]
        elif case % 4 == 1:
            changed[at] = int(random.integers(256))
        elif case % 4 == 2:
            changed[at] ^= 1 << int(random.integers(8))
        else:
            changed[at : at + 4] = int(random.choice(_COUNTS)).to_bytes(4, "big")
        yield bytes(changed)


def outcomes(read, path, files):
    """For each file's bytes, what `read(path)` returns, or None if it refuses them properly."""
    results = []
    tracemalloc.start()
    try:
        for data in files:
            path.write_bytes(data)
            try:
                with warnings.catch_warnings(action="ignore"):
                    results.append(read(path))
            except RaywxError as error:
                message = str(error)
                results.append(None)
            else:
                continue
            assert message.startswith(str(path))
            assert "\n" not in message
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()
    return results
