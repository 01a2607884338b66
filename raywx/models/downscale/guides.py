"""What the generator reads of the coarser levels: their fields at a fine level's own centers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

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
    def _synthesis(self) -> Synthesis:
        patch = self.layout.patches[self.level]
        return Synthesis(self.layout, patch.lat, patch.lon, self.winds)

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Map the coarser levels (center, variable, time) to (center, channel, time)."""
        span, count = self.layout.span(self.level - 1), self.variables
        above = self._synthesis.level(self.level - 1, coefficients[span])
        rest = self._synthesis(coefficients[: span.start]) if span.start else np.zeros_like(above)
        rest[:, count:] += above[:, count:]
        return np.concatenate([above[:, :count], rest], axis=1)
