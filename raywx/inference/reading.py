"""From a GCM member's files to its coarse levels on a device, in one pass and bounded memory."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from raywx.data.boxes import box_coefficients
from raywx.data.plausibility import ValueScreen, compared_level
from raywx.data.reader import MemberReader
from raywx.data.reader.survey import FROM_WINDS, WINDS
from raywx.models.analysis import DeviceAnalysis
from raywx.models.operations import download, upload
from raywx.sphere.regions import Layout


class ForwardReader:
    """Reads a member's coefficients. Each range must start no earlier than the last.

    Args:
        reader: The member.
        layout: The coarse levels.
        screen: Raises InputError as soon as the reading meets values that are surely wrong.
        device: Where global fields are transformed. Boxes are transformed on the host.
    """

    def __init__(
        self, reader: MemberReader, layout: Layout, screen: ValueScreen, device: torch.device
    ) -> None:
        self._reader, self._layout, self._screen, self._device = reader, layout, screen, device
        self._buffered: list[Tensor] = []

    def read(self, start: int, stop: int) -> Tensor:
        """Return the coefficients (center, variable, time) between two indices."""
        if not self._buffered:
            self._batches, self._first, self._last = self._from(start), start, start
        while self._last < stop:
            self._buffered.append(next(self._batches))
            self._last += self._buffered[-1].shape[-1]
        self._screen.check()
        # Only the range is joined. Arrays whose size drifts would each need new room in the heap.
        inside, after, first = [], [], self._first
        for part in self._buffered:
            low, high = (max(index - first, 0) for index in (start, stop))
            inside.append(part[..., low:high])
            after += [part[..., high:]] if high < part.shape[-1] else []
            first += part.shape[-1]
        self._buffered, self._first = [torch.cat(inside, -1), *after], start
        return self._buffered[0]

    def _from(self, first: int) -> Iterator[Tensor]:
        reader, layout, screen = self._reader, self._layout, self._screen
        if reader.domain:
            for batch in box_coefficients(reader, layout, first, screen):
                yield upload(batch, self._device)
            return
        limit = min(2**layout.fine_level, reader.band_limit)
        analysis = DeviceAnalysis(layout, limit, self._device)
        checked = min(2 ** compared_level(layout.coarse_level), limit)
        # On a CPU, large batches would outlive a chunk's arrays and leave gaps in their heap.
        shrink = 4 if self._device.type == "cpu" else 1
        for streams in reader.select(slice(first, None)).fields(screen, shrink):
            projected = {}
            for key, runs in streams.items():
                parts = [
                    analysis.project(reader.modelled(key, values), piece.globe(), key in WINDS)
                    for piece, values in runs
                ]
                projected[key] = torch.cat(parts, -1)
            found = {}
            if WINDS[0] in projected:
                derived = analysis.winds(*map(projected.pop, WINDS))
                for name, spectrum in zip(FROM_WINDS, derived, strict=True):
                    found[name] = spectrum * reader.derived_scales.get(name, 1)
            found |= {key: analysis.scalar(values) for key, values in projected.items()}
            spectra = [found[variable] for variable in reader.units]
            largest = download(torch.stack([spectrum[:checked, :checked] for spectrum in spectra]))
            largest = largest[:, *np.triu_indices(checked)]
            screen.see_harmonics((largest[:, :, 0] + 1j * largest[:, :, 1]).transpose(2, 0, 1))
            yield analysis.coefficients(spectra)
