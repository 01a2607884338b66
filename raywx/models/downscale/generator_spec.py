"""Which centers of a fine level have a generative network, and what each one reads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raywx.config.training import Step2
from raywx.data.times import TimeAxis
from raywx.models.downscale.guides import Guides
from raywx.models.downscale.shaper import TERMS, NoiseShaper
from raywx.models.network_spec import NetworkSpec
from raywx.models.networks import ModuleNetwork, Network, Tcn
from raywx.models.stencils import CENTER, CORNERS, CROSS, stencil
from raywx.models.windows import CenteredWindows, Windows
from raywx.sphere.regions import Patch

# The coarser levels are smooth at this level's spacing, so their stencils are spread out.
_ABOVE = np.concatenate([CROSS, 2 * CROSS[1:], 2 * CORNERS])
_REST = 2 * CROSS
_RIDGE = np.concatenate([CROSS, CORNERS, 2 * CROSS[1:], 3 * CROSS[1:]])
_TRAINING_WINDOW = 32  # short windows give a batch more independent storms


@dataclass(frozen=True)
class GeneratorSpec(NetworkSpec):
    """One level of the generative Step 2. The networks sample what the ridge regression misses.

    A center's series are its guides, then the ridge regression's prediction. In a table, the
    features follow all centers' series, and the noise of the same centers comes last.

    Attributes:
        winds: The positions of vorticity and divergence, if the networks read the coarse wind.
    """

    settings: Step2
    winds: tuple[int, int] | None = None

    @property
    def patch(self) -> Patch:
        return self.layout.patches[self.levels.start]

    @property
    def first(self) -> int:
        """The number of the level's first center."""
        return self.layout.span(self.levels.start).start

    @cached_property
    def guides(self) -> Guides:
        return Guides(self.layout, self.levels.start, self.variables, self.winds)

    @property
    def channels(self) -> int:
        return self.guides.channels + self.variables

    @property
    def residual(self) -> bool:
        return False

    @cached_property
    def static(self) -> np.ndarray:
        """(center, input): the position on the sphere, in units of the region's size."""
        where = super().static[:, :3]
        return (where - where.mean(0)) / (where.std(0).max(initial=0) + np.float32(1e-6))

    @cached_property
    def network(self) -> NoiseShaper:
        reads = sum(len(offsets) * len(channels) for offsets, channels in self._reads)
        inputs = reads + 2 * sum(self._cycles) + 1 + self.static.shape[1]  # 1 is the smooth noise
        outputs = TERMS * self.variables
        if self.settings.network is not None:
            return NoiseShaper(ModuleNetwork(self.settings.network, inputs, outputs))
        return NoiseShaper(self._built_in(inputs))

    @property
    def windows_on_dates(self) -> bool:
        return not self.network.finite_memory

    def cut(self, members: list[tuple[TimeAxis, np.ndarray | None]]) -> Windows:
        steps = self.window if self.windows_on_dates else _TRAINING_WINDOW
        return CenteredWindows.around(members, steps, self.network.burn_in, self.network.lookahead)

    def rows(self, owned: slice, loaded_centers: np.ndarray) -> np.ndarray:
        def of(offsets: np.ndarray, channels: range, width: int) -> np.ndarray:
            around = self.first + stencil(self.patch, self.centers[owned] - self.first, offsets)
            rows = np.searchsorted(loaded_centers, around)[..., None] * width + np.array(channels)
            return rows.reshape(len(around), -1)

        series = [of(*read, self.channels) for read in self._reads if read[1]]
        features = len(loaded_centers) * self.channels + np.arange(2 * sum(self._cycles))
        count = self.variables
        smooth = of(CENTER, range(count, count + 1), count + 1)
        noise = features[-1] + 1 + np.hstack([smooth, of(CROSS, range(count), count + 1)])
        return np.concatenate([*series, np.tile(features, (len(noise), 1)), noise], axis=1)

    def ridge_inputs(self, guides: np.ndarray) -> np.ndarray:
        """The series that the ridge regression reads, given guides (center, channel, time)."""
        return guides[:, : self.variables]

    @cached_property
    def ridge_cones(self) -> np.ndarray:
        """(center, member of its cone), for all the level's centers and numbered within it."""
        return stencil(self.patch, np.arange(len(self.patch)), _RIDGE)

    @property
    def _reads(self) -> list[tuple[np.ndarray, range]]:
        """Each stencil, with the channels that are read on it."""
        count, guides = self.variables, self.guides.channels
        return [
            (_ABOVE, range(count)),
            (_REST, range(count, 2 * count)),
            (CENTER, range(2 * count, guides)),
            (CROSS, range(guides, guides + count)),
        ]

    def _cones(self) -> np.ndarray:
        return self.first + stencil(self.patch, self.centers - self.first, _ABOVE)

    def _built_in(self, inputs: int) -> Network:
        return Tcn(inputs, TERMS * self.variables, self.settings.channels, self.settings.blocks)

    @property
    def _cycles(self) -> tuple[int, int]:
        return 1, 1
