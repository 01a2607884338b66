"""From a member's files to its wavelet coefficients, in bounded memory and without torch."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from raywx.data.boxes import box_coefficients
from raywx.data.plausibility import ValueScreen
from raywx.data.reader import MemberReader
from raywx.sphere.regions import Layout
from raywx.store import summaries
from raywx.store.wavelets import WaveletStore


def coefficients(
    reader: MemberReader, layout: Layout, first: int = 0, screen: ValueScreen | None = None
) -> Iterator[np.ndarray]:
    """Consecutive batches (center, variable, time) of the member's times from `first` on."""
    if reader.domain:
        return box_coefficients(reader, layout, first, screen)
    batches = reader.harmonics(first, len(reader.times), 2**layout.fine_level, screen)
    return map(layout.sample, batches)


@dataclass(frozen=True)
class PrepareTask:
    """One part of a store. `reader` has only this part's times, which keeps the task small."""

    reader: MemberReader
    layout: Layout
    store: WaveletStore
    index: int


def prepare_part(part: PrepareTask) -> None:
    """Write a part and the summary of its values, which the driver judges."""
    screen = ValueScreen(part.reader, part.layout.coarse_level)
    part.store.write_part(part.index, coefficients(part.reader, part.layout, screen=screen))
    if len(part.store.parts) == 1:  # its summary is the whole store's, and needs no file of its own
        part.store.publish(screen.summary.to_json())
    else:
        summaries.write_part(part.store, part.index, screen.summary)
