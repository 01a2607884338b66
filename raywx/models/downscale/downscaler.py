"""The trained Step 2 of the regression modes: a prediction of each fine level, plus noise."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import torch

from raywx.data.times import TimeAxis
from raywx.models.climatology import cycles
from raywx.models.downscale.noise import Noise
from raywx.models.downscale.ridge import apply_ridge
from raywx.models.network_spec import Networks
from raywx.sphere.cones import downscale_cones, surrounding
from raywx.sphere.frame import window
from raywx.sphere.regions import Layout
from raywx.sphere.rings import RingFilter

Key = tuple[int, int]  # (seed, member)


@dataclass(frozen=True)
class Standardizer:
    """The reference's mean and standard deviation, each (center, variable, 1)."""

    mean: np.ndarray
    scale: np.ndarray

    @classmethod
    def from_samples(cls, values: np.ndarray) -> "Standardizer":
        mean = values.mean(-1, np.float64, keepdims=True)
        scale = values.std(-1, np.float64, keepdims=True) + 1e-30
        return cls(mean.astype(np.float32), scale.astype(np.float32))

    def standardise(
        self, values: np.ndarray, centers: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        return (values - self.mean[centers]) / self.scale[centers]


@dataclass(frozen=True)
class LevelNoise:
    """A level's noise, and the fraction (variable, 1) of the coarser level's that it inherits."""

    noise: Noise
    inherited: np.ndarray


@dataclass(frozen=True)
class FineLevel:
    """A fine level's geometry, which fitting the noise and drawing it have in common."""

    layout: Layout
    level: int

    @cached_property
    def cones(self) -> np.ndarray:
        return downscale_cones(self.layout, self.level)

    @cached_property
    def lift(self) -> RingFilter:
        """Estimates this level's coefficients from those of the level above.

        Neighboring levels overlap in degree. Were their noises independent, the field would have
        only half its variance where they cross.
        """
        above, patch = window(self.level - 1), self.layout.patches[self.level]
        gain = window(self.level)[: len(above)] * above / (above**2 + 0.05)
        return RingFilter(self.layout.patches[self.level - 1], gain, patch.lat, patch.lon)

    @cached_property
    def _averages(self) -> list[scipy.sparse.csr_array]:
        matrices = []
        for side in (2, 4):
            around, weights = surrounding(self.layout, self.level, side)
            starts = np.arange(0, around.size + 1, side**2)
            values = (weights.astype(np.float32).reshape(-1), around.reshape(-1), starts)
            shape = len(around), len(self.layout.coarse)
            matrices.append(scipy.sparse.csr_array(values, shape=shape))
        return matrices

    def drivers(self, coarse: np.ndarray, prediction: np.ndarray, times: TimeAxis) -> np.ndarray:
        """The state (ring, column, driver, time) that the noise's size depends on.

        It is the coarse field here, its energy nearby, the prediction and its size, the season and
        the hour. Each grows only as a logarithm. Both arguments are standardised.
        """
        here, nearby = self._averages
        flat, (centers, variables, steps) = coarse.reshape(len(coarse), -1), prediction.shape
        result = np.empty((centers, 4 * variables + 4, steps), np.float32)
        result[:, :variables] = (here @ np.arcsinh(flat)).reshape(prediction.shape)
        energy = (nearby @ flat**2).reshape(prediction.shape)
        result[:, variables : 2 * variables] = np.log(energy + np.float32(0.1))
        result[:, 2 * variables : 3 * variables] = np.arcsinh(prediction)
        result[:, 3 * variables : 4 * variables] = np.log(prediction**2 + np.float32(0.5))
        result[:, 4 * variables :] = cycles(times, 1, 1)
        return result.reshape(*self.layout.patches[self.level].shape, -1, steps)

    def fit_noise(
        self,
        units: Standardizer,
        coarse: np.ndarray,
        prediction: np.ndarray,
        residual: np.ndarray,
        residual_above: np.ndarray | None,
        times: TimeAxis,
    ) -> LevelNoise:
        """Fit to standardised arrays (center, variable, time)."""
        inherited = np.zeros((residual.shape[1], 1), np.float32)
        if residual_above is not None:
            lifted = self.lifted(units, residual_above)
            inherited[:, 0] = (lifted * residual).mean((0, 2)) / ((lifted**2).mean((0, 2)) + 1e-20)
            residual = residual - inherited * lifted
        drivers = self.drivers(coarse, prediction, times)
        shaped = residual.reshape(*drivers.shape[:2], *residual.shape[1:])
        return LevelNoise(Noise.fit(shaped, drivers, times), inherited)

    def lifted(self, units: Standardizer, above: np.ndarray) -> np.ndarray:
        """`lift`, from and to standardised anomalies."""
        physical = self.lift(above * units.scale[self.layout.span(self.level - 1)])
        return physical / units.scale[self.layout.span(self.level)]


@dataclass(frozen=True)
class Downscaler:
    """Step 2's parts. Each mapping is by wavelet level, and omits levels without that part.

    Attributes:
        layout: All centers of the run.
        units: The reference's mean and scale at each center.
        sequential: Whether each level was trained on predictions of the coarser ones.
        ridges: The weights of the ridge regressions.
        networks: The networks that add to those regressions.
        noises: The noise models.
    """

    layout: Layout
    units: Standardizer
    sequential: bool
    ridges: Mapping[int, np.ndarray]
    networks: Mapping[int, Networks]
    noises: Mapping[int, LevelNoise]

    lookahead = 0  # steps after a time that its output depends on

    @property
    def has_ridge(self) -> bool:
        return bool(self.ridges)

    @property
    def has_noise(self) -> bool:
        return bool(self.noises)

    @cached_property
    def _levels(self) -> list[FineLevel]:
        return [FineLevel(self.layout, level) for level in self.layout.fine_levels]

    @property
    def history(self) -> int:
        """Steps before a time that its output depends on."""
        return sum(networks.spec.history for networks in self.networks.values())

    def __call__(
        self, coarse: np.ndarray, times: TimeAxis, keys: Sequence[Key | None], device: torch.device
    ) -> Iterator[np.ndarray]:
        """All levels (center, variable, time) for each key. A key of None draws no noise."""
        series = np.empty((len(self.layout), *coarse.shape[1:]), np.float32)
        series[: len(coarse)] = self.units.standardise(coarse, slice(len(coarse)))
        if self.sequential:
            for fine in self._levels:
                self._predict(fine, series, times, device)
        for key in keys:
            result, noise = series.copy(), None
            for fine in self._levels:
                if not self.sequential:
                    # Trained on the true levels above, these models read them with their noise.
                    self._predict(fine, result, times, device)
                if key is not None and fine.level in self.noises:
                    noise = self._noise(fine, result, noise, times, key)
                    result[self.layout.span(fine.level)] += noise
            result *= self.units.scale
            result += self.units.mean
            result[: len(coarse)] = coarse
            yield result

    def _predict(
        self, fine: FineLevel, series: np.ndarray, times: TimeAxis, device: torch.device
    ) -> None:
        span = self.layout.span(fine.level)
        loaded_centers = np.arange(span.stop)
        series[span] = 0
        if fine.level in self.ridges:
            above = series[: span.start], loaded_centers[: span.start]
            series[span] = apply_ridge(self.ridges[fine.level], *above, fine.cones, times)
        if networks := self.networks.get(fine.level):
            # The residual connection, as in training.
            series[networks.spec.centers] += networks.increments(
                series, loaded_centers, times, device
            )

    def _noise(
        self,
        fine: FineLevel,
        series: np.ndarray,
        above: np.ndarray | None,
        times: TimeAxis,
        key: Key,
    ) -> np.ndarray:
        level_noise, prediction = self.noises[fine.level], series[self.layout.span(fine.level)]
        drivers = fine.drivers(series[: len(self.layout.coarse)], prediction, times)
        noise = level_noise.noise.draw(drivers, times, (*key, fine.level)).reshape(prediction.shape)
        if above is not None and self.sequential:
            noise += level_noise.inherited * fine.lifted(self.units, above)
        return noise
