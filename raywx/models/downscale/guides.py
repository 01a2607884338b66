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
    def _everywhere(self) -> "GuideWriter":
        centers = len(self.layout.patches[self.level])
        return GuideWriter(self, np.ones((centers, self.channels), bool))

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Map the coarser levels (center, variable, time) to (center, channel, time)."""
        coarser = coefficients[: self.layout.span(self.level).start].astype("f4", copy=False)
        guides = torch.zeros(len(self.layout.patches[self.level]), self.channels, coarser.shape[2])
        self._everywhere.add(by_level(self.layout, coarser, guides.device), guides, guides)
        return guides.numpy()


class GuideWriter:
    """Computes guides on any device, each on the smallest box that holds the centers that need it.

    Args:
        guides: What to compute.
        needed: Which (center, channel) are needed.
    """

    def __init__(self, guides: Guides, needed: np.ndarray) -> None:
        patch, count, last = guides.layout.patches[guides.level], guides.variables, guides.level - 1
        self._shape, self._parts = patch.shape, []
        for levels, channels, place in (
            (range(last, last + 1), range(count), slice(count)),
            (range(last), range(count), slice(count, 2 * count)),
            (range(last + 1), range(count, count + 2), slice(2 * count, None)),
        ):
            if (used := needed[:, place].any(1).reshape(patch.shape)).any():
                rings, columns = (slice(axis.min(), axis.max() + 1) for axis in np.nonzero(used))
                plain = Synthesis(guides.layout, patch.lat[rings], patch.lon[columns], guides.winds)
                self._parts.append(
                    (levels, channels, (rings, columns, place), DeviceSynthesis(plain))
                )

    def add(self, levels: Levels, out: Tensor, onto: Tensor) -> None:
        """Write to `out` (center, channel, time) `onto` plus some coarser levels' part."""
        target, base = out.unflatten(0, self._shape), onto.unflatten(0, self._shape)
        for sources, channels, box, synthesis in self._parts:
            if some := {level: levels[level] for level in sources if level in levels}:
                synthesis.write(some, channels, target[box], base[box])
            elif out is not onto:
                target[box] = base[box]
