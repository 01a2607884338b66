"""Which centers have networks and what each one reads. Training and inference share this."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch

from raywx.config.training import Step1, Step2
from raywx.data.times import TimeAxis
from raywx.models.climatology import cycles
from raywx.models.networks import Inputs, Lstm, Network, Tcn
from raywx.models.windows import WINDOW, Windows
from raywx.sphere import cones as stencils
from raywx.sphere.regions import Layout

_POSITIONS = 5


def cone_rows(cones: np.ndarray, held: np.ndarray, variables: int, features: int) -> np.ndarray:
    """Rows (center, input) of a table that holds the sorted centers `held`, then some features."""
    rows = np.searchsorted(held, cones)[..., None] * variables + np.arange(variables)
    extra = np.tile(len(held) * variables + np.arange(features), (len(cones), 1))
    return np.concatenate([rows.reshape(len(cones), -1), extra], axis=1)


def table(series: np.ndarray, features: np.ndarray) -> np.ndarray:
    """(row, time) from series (center, variable, time) and features (feature, time)."""
    return np.concatenate([series.reshape(-1, series.shape[-1]), features])


@dataclass(frozen=True)
class NetworkSpec:
    """A center's output is its own series plus its network's increment.

    In Step 1 that series is the start's; in Step 2 it is the ridge prediction, or zero.
    """

    layout: Layout
    variables: int
    settings: Step1 | Step2
    levels: range

    @cached_property
    def centers(self) -> np.ndarray:
        return self.layout.near(self.levels, self.settings.halo)

    @cached_property
    def cones(self) -> np.ndarray:
        """(center, member of the cone)"""
        if isinstance(self.settings, Step1):
            return stencils.debias_cones(self.layout, self.centers)
        level = self.levels.start
        above = stencils.downscale_cones(self.layout, level)
        above = above[self.centers - self.layout.span(level).start]
        return np.column_stack([self.centers, above]) if self.settings.closed_form else above

    @cached_property
    def static(self) -> np.ndarray:
        """(center, input): a shared network is told where it is."""
        where = stencils.positions(self.layout, self.centers)
        return where[:, : _POSITIONS if self.settings.share_weights else 0]

    @cached_property
    def groups(self) -> np.ndarray:
        """Which set of weights each center uses."""
        if self.settings.share_weights:
            return np.unique(self.layout.level[self.centers], return_inverse=True)[1]
        return np.arange(len(self.centers))

    @property
    def _cycles(self) -> tuple[int, int]:
        if isinstance(self.settings, Step1):
            return int(self.settings.seasonal), 0
        return int(self.settings.closed_form), int(self.settings.closed_form)

    @cached_property
    def network(self) -> Network:
        inputs = self.cones.shape[1] * self.variables + 2 * sum(self._cycles) + self.static.shape[1]
        if isinstance(self.settings, Step1):
            return Lstm(inputs, self.variables, self.settings.hidden)
        return Tcn(inputs, self.variables, self.settings.channels, self.settings.blocks)

    @property
    def window(self) -> int:
        """Kept steps in a window. A TCN's output does not depend on it."""
        return WINDOW * min(-(-self.network.burn_in // 16), 4)

    def saturate(self, series: np.ndarray) -> np.ndarray:
        """Bound a TCN's inputs at 12 standard deviations.

        Its increment is then bounded, as an LSTM's is by nature, and an event far beyond the
        training range is carried by the linear part alone.
        """
        return series if isinstance(self.settings, Step1) else series.clip(-12, 12)

    def features(self, times: TimeAxis) -> np.ndarray:
        """(feature, time): the season and the hour, as far as the networks get them."""
        return cycles(times, *self._cycles)

    def rows(self, own: slice, held: np.ndarray) -> np.ndarray:
        """What the networks `own` read from a table of the centers `held`."""
        return cone_rows(self.cones[own], held, self.variables, 2 * sum(self._cycles))

    def needs(self, own: slice) -> np.ndarray:
        """The sorted centers whose series the networks `own` read or add to."""
        return np.union1d(self.cones[own], self.centers[own])

    def by_level(self, own: slice) -> list[slice]:
        """`own`, cut where the level changes."""
        levels = self.layout.level[self.centers[own]]
        edges = [0, *(np.flatnonzero(np.diff(levels)) + 1).tolist(), len(levels)]
        return [slice(own.start + a, own.start + b) for a, b in pairwise(edges)]

    def group_range(self, own: slice) -> slice:
        """The sets of weights that the networks `own` use."""
        return slice(int(self.groups[own.start]), int(self.groups[own.stop - 1]) + 1)

    def seeds(self, groups: slice, seed: int) -> list[int]:
        """One seed for each set of weights, from the center or level that it belongs to."""
        first = self.centers[np.searchsorted(self.groups, np.arange(groups.start, groups.stop))]
        owners = self.layout.level[first] if self.settings.share_weights else first
        return [(seed << 28) | (self.levels.stop << 24) | int(owner) for owner in owners]


@dataclass(frozen=True)
class Networks:
    """Trained networks for the centers `own` of a wiring. Weights start at their first group."""

    spec: NetworkSpec
    own: slice
    weights: Mapping[str, np.ndarray]

    def increments(
        self, series: np.ndarray, held: np.ndarray, times: TimeAxis, device: torch.device
    ) -> np.ndarray:
        """(center, variable, time), from the series (center, variable, time) of `held`."""
        spec, needs = self.spec, self.spec.needs(self.own)
        windows = Windows.cut([(times, None)], spec.window, spec.network.burn_in)
        inputs = spec.saturate(series[np.searchsorted(held, needs)])
        folded = torch.from_numpy(windows.fold(table(inputs, spec.features(times)))).to(device)
        first, outputs = spec.group_range(self.own).start, []
        for block in spec.by_level(self.own):
            groups = spec.group_range(block)
            weights = {
                name: torch.from_numpy(array[groups.start - first : groups.stop - first]).to(device)
                for name, array in self.weights.items()
            }
            rows = torch.tensor(spec.rows(block, needs), device=device)
            static = torch.tensor(spec.static[block], device=device)
            output, _ = spec.network.forward(weights, Inputs(folded, rows, static))
            outputs.append(windows.unfold(output.cpu().numpy()))
        return np.concatenate(outputs)
