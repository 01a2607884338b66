"""From a member's files to its wavelet coefficients, in bounded memory and without torch."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from raywx.data.reader import MemberReader
from raywx.sphere.regions import Layout
from raywx.store.wavelets import WaveletStore


def coefficients(record: MemberReader, layout: Layout, first: int = 0) -> Iterator[np.ndarray]:
    """Consecutive batches (center, variable, time) of the record's times from `first` on."""
    return map(layout.sample, record.harmonics(first, len(record.times), 2**layout.fine_level))


@dataclass(frozen=True)
class Part:
    """One part of a store. `record` has its times alone, so that a task stays small."""

    record: MemberReader
    layout: Layout
    store: WaveletStore
    index: int


def prepare_part(part: Part) -> None:
    part.store.write_part(part.index, coefficients(part.record, part.layout))


class ForwardReader:
    """A member's coefficients, read once, for ranges that only move forward."""

    def __init__(self, record: MemberReader, layout: Layout) -> None:
        self._from = partial(coefficients, record, layout)
        self._held: list[np.ndarray] = []

    def read(self, start: int, stop: int) -> np.ndarray:
        if not self._held:
            self._batches, self._first, self._last = self._from(start), start, start
        while self._last < stop:
            self._held.append(next(self._batches))
            self._last += self._held[-1].shape[-1]
        self._held = [np.concatenate(self._held, axis=-1)[..., start - self._first :]]
        self._first = start
        return self._held[0][..., : stop - start]
