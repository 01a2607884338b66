"""What the generator reads of the coarser levels: their fields at a fine level's own centers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from raywx.models.synthesis import DeviceSynthesis, Levels, by_level
from raywx.sphere.regions import Layout
from raywx.sphere.rings import Synthesis


@dataclass(frozen=True)
class Guides:
    """The channels are the next coarser level's field, the sum of all others, and the wind.

    Unlike a cone of coefficients, these look the same from every center, and they hold nothing
    that synthesis would remove.

    Attributes:
        layout: All centers of the run.
        level: The fine level.
        variables: The number of variables.
        winds: The positions of vorticity and divergence among the variables, or None for no wind.
    """

    layout: Layout
    level: int
    variables: int
    winds: tuple[int, int] | None

    @property
    def channels(self) -> int:
        return 2 * self.variables + (2 if self.winds else 0)

    @cached_property
    def _synthesis(self) -> DeviceSynthesis:
        patch = self.layout.patches[self.level]
        return DeviceSynthesis(Synthesis(self.layout, patch.lat, patch.lon, self.winds))

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Map the coarser levels (center, variable, time) to (center, channel, time)."""
        coarser = coefficients[: self.layout.span(self.level).start].astype("f4", copy=False)
        guides = torch.zeros(len(self.layout.patches[self.level]), self.channels, coarser.shape[2])
        self.add(by_level(self.layout, coarser, guides.device), guides, guides)
        return guides.numpy()

    def add(self, levels: Levels, out: Tensor, onto: Tensor) -> None:
        """Write to `out` (center, channel, time) `onto` plus some coarser levels' part."""
        count, last = self.variables, self.level - 1
        for sources, channels, place in (
            ([j for j in levels if j == last], range(count), slice(count)),
            ([j for j in levels if j < last], range(count), slice(count, 2 * count)),
            ([*levels] if self.winds else [], range(count, count + 2), slice(2 * count, None)),
        ):
            if sources:
                some = {level: levels[level] for level in sources}
                self._synthesis(some, channels, out[:, place], onto[:, place])
            elif out is not onto:
                out[:, place] = onto[:, place]
