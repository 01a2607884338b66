"""The summaries of a member's values, kept with its wavelet store.

An unfinished store has one file for each written part. A complete store has their sum in its root
metadata, unless it is older than the checks of values.
"""

from concurrent.futures import ThreadPoolExecutor

from raywx.data.plausibility import Summary
from raywx.store.storage import Location
from raywx.store.wavelets import WaveletStore

_READERS = 10  # each file costs a round trip to S3


def _file(store: WaveletStore, part: int) -> Location:
    return store.location / "summaries" / "{:08d}-{:08d}.json".format(*store.parts[part])


def write_part(store: WaveletStore, part: int, summary: Summary) -> None:
    _file(store, part).write_record("wavelets", summary.to_json())


def add_parts(store: WaveletStore) -> Summary:
    """The sum of the parts' summaries, once all are written. Parts in format 1 have none."""
    files, total = [_file(store, part) for part in store.new_parts()], Summary()
    with ThreadPoolExecutor(_READERS) as pool:
        for first in range(0, len(files), _READERS):
            total = sum(pool.map(_read, files[first : first + _READERS]), total)
    return total


def _read(file: Location) -> Summary:
    try:
        return Summary.from_json(file.read_record("wavelets"))
    except ValueError:
        raise file.damaged("it is not a summary of values") from None


def unfinished_parts(store: WaveletStore) -> list[int]:
    """The parts that lack any of their objects, or their summary."""
    names = set((store.location / "summaries").names())
    lacking = {part for part in store.new_parts() if _file(store, part).name not in names}
    return sorted(lacking.union(store.unwritten()))


def remove_parts(store: WaveletStore) -> None:
    """Remove the parts' summaries of a complete store."""
    if (store.location / "summaries").exists():
        (store.location / "summaries").remove()


def read_whole(store: WaveletStore) -> Summary:
    """A complete store's summary."""
    try:
        return Summary.from_json((store.attributes() or {}).get("values", {}))
    except ValueError:
        raise (store.location / "zarr.json").damaged("its summary of values is not valid") from None
