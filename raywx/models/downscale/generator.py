"""The trained generative Step 2, which samples each fine level from the samples above it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from raywx.data.times import TimeAxis
from raywx.models.arrays import select
from raywx.models.downscale.downscaler import Key, Standardizer
from raywx.models.downscale.generator_spec import GeneratorSpec
from raywx.models.downscale.linear_level import LinearLevel
from raywx.models.downscale.sampler import LevelSampler
from raywx.models.network_spec import Networks
from raywx.models.operations import Array, download, upload
from raywx.models.synthesis import by_level


@dataclass(frozen=True)
class Generator:
    """Each mapping is by wavelet level. It is called as a `Downscaler` is.

    Attributes:
        units: The reference's mean and scale at each center.
        specs: The geometry of the levels to generate.
        linear: Their linear parts.
        networks: Their networks. A level without any has Gaussian noise of a constant size.
    """

    units: Standardizer
    specs: Mapping[int, GeneratorSpec]
    linear: Mapping[int, LinearLevel]
    networks: Mapping[int, Networks]

    has_ridge = has_noise = True

    @property
    def history(self) -> int:
        """Steps before a time that its output may depend on."""
        return sum(self.specs[level].history for level in self.networks) - self.lookahead

    @property
    def lookahead(self) -> int:
        """Steps after a time that its output depends on."""
        return sum(self.specs[level].network.lookahead for level in self.networks)

    def __call__(
        self, coarse: Array, times: TimeAxis, keys: Sequence[Key | None], device: torch.device
    ) -> Iterator[np.ndarray]:
        """All levels (center, variable, time) for each key. None leaves the noise out."""
        coarse = upload(coarse, device)
        for fine in self.fine_levels(coarse, times, keys):
            yield download(torch.cat([coarse, *fine.values()]))

    def fine_levels(
        self, coarse: Tensor, times: TimeAxis, keys: Sequence[Key | None]
    ) -> Iterator[dict[int, Tensor]]:
        """For each key, each fine level's (center, variable, time), on the device of `coarse`."""
        pieces = [
            self._unbroken(coarse[..., start:stop], times[start:stop], keys)
            for start, stop in times.unbroken()
        ]
        if len(pieces) == 1:
            yield from pieces[0]
            return
        for found in zip(*pieces, strict=True):
            yield {level: torch.cat([piece[level] for piece in found], -1) for level in self.specs}

    def _unbroken(
        self, coarse: Tensor, times: TimeAxis, keys: Sequence[Key | None]
    ) -> Iterator[dict[int, Tensor]]:
        device = coarse.device
        samplers = {
            level: self._sampler(level, device).given(by_level(spec.layout, coarse, device), times)
            for level, spec in self.specs.items()
        }
        for key in keys:
            fine: dict[int, Tensor] = {}
            for level, sample in samplers.items():
                fine[level] = sample(fine, key)
            yield fine

    @cached_property
    def _samplers(self) -> dict[tuple[int, torch.device], LevelSampler]:
        return {}

    def _sampler(self, level: int, device: torch.device) -> LevelSampler:
        if (level, device) not in self._samplers:
            spec, networks = self.specs[level], self.networks.get(level)
            weights = networks.weights if networks else None
            units = select(self.units, spec.layout.span(level))
            sampler = LevelSampler(spec, self.linear[level], weights, units, device)
            self._samplers[level, device] = sampler
        return self._samplers[level, device]
