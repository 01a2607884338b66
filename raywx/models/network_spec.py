"""Which centers have networks and what each one reads. Training and inference share this."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from raywx.config.training import Step1, Step2, Training
from raywx.data.times import TimeAxis
from raywx.errors import ConfigError
from raywx.models.climatology import cycles
from raywx.models.networks import ConeInputs, Lstm, ModuleNetwork, Network, Tcn, Weights
from raywx.models.operations import download, upload
from raywx.models.windows import Windows, kept_steps
from raywx.sphere import cones as stencils
from raywx.sphere.regions import Layout

_POSITIONS = 5
# The centers that some networks read and add to, and each level's weights, rows and static inputs.
_Constants = tuple[Tensor, Tensor, list[tuple[Weights, Tensor, Tensor]]]


def cone_rows(
    cones: np.ndarray, loaded_centers: np.ndarray, variables: int, features: int
) -> np.ndarray:
    """Return the rows (center, input) of a `table` that each center reads.

    Args:
        cones: (center, member of its cone).
        loaded_centers: The sorted centers whose series the table holds.
        variables: The number of variables of each center.
        features: The number of features that follow the series in the table.
    """
    rows = np.searchsorted(loaded_centers, cones)[..., None] * variables + np.arange(variables)
    extra = np.tile(len(loaded_centers) * variables + np.arange(features), (len(cones), 1))
    return np.concatenate([rows.reshape(len(cones), -1), extra], axis=1)


def table(series: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Stack series (center, variable, time) and features (feature, time) as (row, time)."""
    return np.concatenate([series.reshape(-1, series.shape[-1]), features])


@dataclass(frozen=True)
class NetworkSpec(ABC):
    """The networks of one training: Step 1, or one fine level of Step 2.

    Unless `residual` is off, a center's output is its own series plus its network's increment. That
    sum is the paper's residual connection. Slices named `owned` index `centers`.

    Attributes:
        layout: All centers of the run.
        variables: The number of variables.
        settings: The step's section of the config.
        levels: The wavelet levels that get networks.
    """

    layout: Layout
    variables: int
    settings: Training
    levels: range

    @cached_property
    def centers(self) -> np.ndarray:
        """The sorted centers that have networks: those in or near the region."""
        return self.layout.near(self.levels, self.settings.halo)

    @cached_property
    def cones(self) -> np.ndarray:
        """(center, member of its cone): the centers whose series each network reads."""
        return self._cones()

    @cached_property
    def static(self) -> np.ndarray:
        """(center, input): each center's position, which only a shared network needs."""
        where = stencils.positions(self.layout, self.centers)
        return where[:, : _POSITIONS if self.settings.share_weights else 0]

    @cached_property
    def groups(self) -> np.ndarray:
        """The group of weights that each center uses: its own, or that of its level."""
        if self.settings.share_weights:
            return np.unique(self.layout.level[self.centers], return_inverse=True)[1]
        return np.arange(len(self.centers))

    @cached_property
    def network(self) -> Network:
        """The module that the config names, or else the step's built-in network."""
        inputs = self.cones.shape[1] * self.variables + 2 * sum(self._cycles) + self.static.shape[1]
        if self.settings.network is not None:
            return ModuleNetwork(self.settings.network, inputs, self.variables)
        return self._built_in(inputs)

    @property
    def window(self) -> int:
        """The steps of output in a window."""
        return kept_steps(self.network.burn_in)

    @property
    def channels(self) -> int:
        """The number of series that each center has among the inputs."""
        return self.variables

    @property
    def residual(self) -> bool:
        """Whether a network's output is added to its center's own series."""
        return True

    def cut(self, members: list[tuple[TimeAxis, np.ndarray | None]]) -> Windows:
        """Return the windows for training on some members' times, each under a mask."""
        return Windows.cut(members, self.window, self.network.burn_in)

    @property
    def seasonal_quantiles(self) -> bool:
        """Whether the quantile loss compares each season as well as the whole year."""
        return False

    @property
    def windows_on_dates(self) -> bool:
        """Whether inference starts its windows at fixed dates, and not at its first time."""
        return False

    @property
    def history(self) -> int:
        """The most earlier steps that an output depends on."""
        return self.network.burn_in + (self.window - 1 if self.windows_on_dates else 0)

    @abstractmethod
    def _cones(self) -> np.ndarray: ...

    @abstractmethod
    def _built_in(self, inputs: int) -> Network: ...

    @property
    @abstractmethod
    def _cycles(self) -> tuple[int, int]:
        """The numbers of annual and of diurnal harmonics among the inputs."""

    def clip_inputs(self, series: np.ndarray) -> np.ndarray:
        """Clip standardised series to the network's `input_limit`."""
        limit = self.network.input_limit
        return series if limit is None else series.clip(-limit, limit)

    def require_matching(self, weights: Mapping[str, np.ndarray], source: object) -> None:
        """Raise a ConfigError if the weights read from `source` belong to another architecture."""
        if mismatch := self.network.mismatch(weights):
            raise ConfigError(
                f"{source}: does not fit the network {self.settings.network or '(built in)'}: "
                f"{mismatch}; restore the class as it was trained, or rename it to train anew"
            )

    def features(self, times: TimeAxis) -> np.ndarray:
        """(feature, time): the harmonics of the season and the hour that the networks read."""
        return cycles(times, *self._cycles)

    def rows(self, owned: slice, loaded_centers: np.ndarray) -> np.ndarray:
        """Return the rows that the networks `owned` read from a table of `loaded_centers`."""
        return cone_rows(self.cones[owned], loaded_centers, self.variables, 2 * sum(self._cycles))

    def needs(self, owned: slice) -> np.ndarray:
        """Return the sorted centers whose series the networks `owned` read or add to."""
        return np.union1d(self.cones[owned], self.centers[owned])

    def by_level(self, owned: slice) -> list[slice]:
        """Cut `owned` where the wavelet level changes."""
        levels = self.layout.level[self.centers[owned]]
        edges = [0, *(np.flatnonzero(np.diff(levels)) + 1).tolist(), len(levels)]
        return [slice(owned.start + a, owned.start + b) for a, b in pairwise(edges)]

    def group_range(self, owned: slice) -> slice:
        """Return the groups of weights that the networks `owned` use."""
        return slice(int(self.groups[owned.start]), int(self.groups[owned.stop - 1]) + 1)

    def seeds(self, groups: slice, seed: int) -> list[int]:
        """Return a seed for each group, from its center or level, and never from its shard."""
        first = self.centers[np.searchsorted(self.groups, np.arange(groups.start, groups.stop))]
        owners = self.layout.level[first] if self.settings.share_weights else first
        return [(seed << 28) | (self.levels.stop << 24) | int(owner) for owner in owners]


@dataclass(frozen=True)
class DebiasSpec(NetworkSpec):
    """Step 1. The networks add to the standardised output of the linear correction."""

    settings: Step1

    @property
    def seasonal_quantiles(self) -> bool:
        return self.settings.seasonal

    def _cones(self) -> np.ndarray:
        return stencils.debias_cones(self.layout, self.centers)

    def _built_in(self, inputs: int) -> Network:
        return Lstm(inputs, self.variables, self.settings.hidden)

    @property
    def _cycles(self) -> tuple[int, int]:
        return int(self.settings.seasonal), 0


@dataclass(frozen=True)
class DownscaleSpec(NetworkSpec):
    """One level of Step 2. The networks add to the ridge regression's prediction, or to zero."""

    settings: Step2

    @property
    def windows_on_dates(self) -> bool:
        # A recurrent network's output depends on where its window starts, and that must not depend
        # on how a run is cut into chunks. In Step 1, the predictor itself aligns the windows.
        return not self.network.finite_memory

    def _cones(self) -> np.ndarray:
        level = self.levels.start
        above = stencils.downscale_cones(self.layout, level)
        above = above[self.centers - self.layout.span(level).start]
        return np.column_stack([self.centers, above]) if self.settings.closed_form else above

    def _built_in(self, inputs: int) -> Network:
        return Tcn(inputs, self.variables, self.settings.channels, self.settings.blocks)

    @property
    def _cycles(self) -> tuple[int, int]:
        return int(self.settings.closed_form), int(self.settings.closed_form)


@dataclass(frozen=True)
class Networks:
    """Trained networks for the centers `owned` of a spec. `weights` start at their first group."""

    spec: NetworkSpec
    owned: slice
    weights: Mapping[str, np.ndarray]

    def increments(
        self, series: np.ndarray, loaded_centers: np.ndarray, times: TimeAxis, device: torch.device
    ) -> np.ndarray:
        """Return what the networks add to their centers' series, as (center, variable, time).

        Args:
            series: Standardised series (center, variable, time).
            loaded_centers: The sorted centers of `series`. They must include `spec.needs(owned)`.
            times: The times of `series`.
            device: Where the networks run.
        """
        needed = series[np.searchsorted(loaded_centers, self.spec.needs(self.owned))]
        return download(self._increments(upload(needed, device), times))

    def add_to(self, series: Tensor, times: TimeAxis) -> None:
        """Add the increments to all centers' series (center, variable, time), on their device."""
        needs, centers, _ = self._constants(series.device)
        series.index_add_(0, centers, self._increments(series[needs], times))

    def _increments(self, needed: Tensor, times: TimeAxis) -> Tensor:
        spec, device = self.spec, needed.device
        windows = Windows.cut(
            [(times, None)], spec.window, spec.network.burn_in, on_dates=spec.windows_on_dates
        )
        if (limit := spec.network.input_limit) is not None:
            needed = needed.clamp(-limit, limit)
        rows = torch.cat([needed.flatten(0, 1), upload(spec.features(times), device)])
        # The windows' padding reads a last column of zeros.
        index = upload(windows.index.ravel() % (len(times) + 1), device)
        folded = pad(rows, (0, 1)).index_select(1, index).unflatten(1, windows.index.shape)
        outputs = [
            spec.network.forward(weights, ConeInputs(folded, cones, static))[0]
            for weights, cones, static in self._constants(device)[2]
        ]
        valid = upload(np.flatnonzero(windows.valid), device)
        return torch.cat(outputs).flatten(2).index_select(2, valid)

    @cached_property
    def _uploaded(self) -> dict[torch.device, _Constants]:
        return {}

    def _constants(self, device: torch.device) -> _Constants:
        if device not in self._uploaded:
            spec, needs = self.spec, self.spec.needs(self.owned)
            first, levels = spec.group_range(self.owned).start, []
            for block in spec.by_level(self.owned):
                groups = spec.group_range(block)
                weights = {
                    name: upload(array[groups.start - first : groups.stop - first], device)
                    for name, array in self.weights.items()
                }
                rows, static = spec.rows(block, needs), spec.static[block]
                levels.append((weights, upload(rows, device), upload(static, device)))
            centers = upload(spec.centers[self.owned], device)
            self._uploaded[device] = upload(needs, device), centers, levels
        return self._uploaded[device]
