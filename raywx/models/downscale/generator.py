"""The trained generative Step 2, which samples each fine level from the samples above it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from raywx.data.times import TimeAxis
from raywx.models.downscale.downscaler import Key, Standardizer
from raywx.models.downscale.generator_spec import GeneratorSpec
from raywx.models.downscale.noise import SteadyNoise
from raywx.models.downscale.ridge import apply_ridge
from raywx.models.network_spec import Networks


@dataclass(frozen=True)
class LinearLevel:
    """What is fitted for a fine level before its networks.

    Attributes:
        guides: The mean and scale of the reference's guides.
        ridge: The weights of the ridge regression.
        noise: Gaussian noise with the covariance of the regression's errors.
    """

    guides: Standardizer
    ridge: np.ndarray
    noise: SteadyNoise

    def series(self, spec: GeneratorSpec, coefficients: np.ndarray, times: TimeAxis) -> np.ndarray:
        """The networks' inputs (center, channel, time), from the coarser levels' coefficients."""
        guides = self.guides.standardise(spec.guides(coefficients))
        inputs, centers = spec.ridge_inputs(guides), np.arange(len(guides))
        prediction = apply_ridge(self.ridge, inputs, centers, spec.ridge_cones, times)
        return np.concatenate([guides, prediction], axis=1)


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
        return sum(self.specs[level].history for level in self.networks)

    @property
    def lookahead(self) -> int:
        """Steps after a time that its output depends on."""
        return sum(self.specs[level].network.lookahead for level in self.networks)

    def __call__(
        self, coarse: np.ndarray, times: TimeAxis, keys: Sequence[Key | None], device: torch.device
    ) -> Iterator[np.ndarray]:
        """All levels (center, variable, time) for each key. None gives each level's expectation."""
        first_series = None  # these depend on no noise, so all keys share them
        centers = len(coarse) + sum(len(spec.patch) for spec in self.specs.values())
        for key in keys:
            result = np.empty((centers, *coarse.shape[1:]), np.float32)
            result[: len(coarse)] = coarse
            for level, spec in self.specs.items():
                if spec.first > len(coarse):
                    series = self.linear[level].series(spec, result, times)
                else:
                    if first_series is None:
                        first_series = self.linear[level].series(spec, coarse, times)
                    series = first_series
                span = spec.layout.span(level)
                result[span] = self._sample(level, series, times, key, device)
                result[span] *= self.units.scale[span]
                result[span] += self.units.mean[span]
            yield result

    def _sample(
        self, level: int, series: np.ndarray, times: TimeAxis, key: Key | None, device: torch.device
    ) -> np.ndarray:
        """A level's standardised coefficients."""
        spec, noise = self.specs[level], self.linear[level].noise
        prediction = series[:, -spec.variables :]
        drawn = None if key is None else noise.draw(times, (*key, level))
        errors = np.zeros_like(prediction) if drawn is None else drawn
        if networks := self.networks.get(level):
            shaped = spec.sample(networks.weights, series, drawn, times, device)
            errors[spec.centers - spec.first] = shaped
        return prediction + noise.by_center * errors
