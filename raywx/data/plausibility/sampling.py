"""Choose the times to check when a record is too long to read."""

import numpy as np

from raywx.data.reader import MemberReader

# Enough consecutive times to show a frozen field, or four on each side of a change of file.
_WINDOW = 8


def sample(reader: MemberReader, share: float) -> MemberReader:
    """Short windows of a record that cost about `share` of reading it all.

    They include its start. Up to half of them lie where one file ends and the next begins, and the
    others are spread evenly up to its end.
    """
    count = len(reader.times)
    if share >= 1 or count <= _WINDOW:
        return reader
    # A window costs at least a whole chunk. A reduced record has several rows for each time.
    chunk = max(
        piece.rows_per_chunk * count // len(s.rows)
        for s in reader.streams.values()
        for piece in s.pieces
    )
    windows = max(int(share * count / (_WINDOW + chunk)), 1 + (2 * chunk < count))
    changes = np.zeros(count - 1, bool)
    for stream in reader.streams.values():
        changes |= np.diff(stream.owners[:: len(stream.owners) // count]) != 0
    joins = np.flatnonzero(changes) + 1
    joins = joins[np.linspace(0, len(joins) - 1, min(len(joins), windows // 2)).astype(int)]
    even = np.linspace(0, count - _WINDOW, max(windows - len(joins), min(windows, 2))).astype(int)
    starts = np.concatenate([even, joins - _WINDOW // 2])
    return reader.select(np.unique((starts[:, None] + np.arange(_WINDOW)).clip(0, count - 1)))
