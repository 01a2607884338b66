"""Reading the events and annual maxima of some of a catalogue's years, a piece at a time."""

from collections.abc import Iterator

import numpy as np

from raywx.catalogue import tables
from raywx.catalogue.store import CatalogueStore
from raywx.progress import progress


def events_of_years(store: CatalogueStore, ids: np.ndarray, title: str) -> Iterator[tables.Events]:
    """The events of the years with these ids. No piece is empty. `title` labels the progress."""
    with progress(title, len(store.record.parts)) as advance:
        for done, part in enumerate(store.record.parts, 1):
            years = tables.read_table(store.root / "events" / part.name, ["year"])["year"]
            wanted = np.isin(years.to_numpy(), ids)
            if wanted.any():
                events = tables.read_part(store.root, part)
                yield events if wanted.all() else events.select(wanted)
            advance(done, "")


def maxima_of_years(store: CatalogueStore, mask: np.ndarray, title: str) -> Iterator[np.ndarray]:
    """The annual maxima (year, lat, lon) of the years for which `mask` is true."""
    with progress(title, len(mask)) as advance:
        for start in range(0, len(mask), store.maxima.chunk_years):
            rows = slice(start, min(start + store.maxima.chunk_years, len(mask)))
            if mask[rows].any():
                yield store.maxima.read((rows,))[mask[rows]]
            advance(rows.stop, "")
