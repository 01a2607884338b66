"""The linear part of one level of the generative Step 2."""

from dataclasses import dataclass

import numpy as np

from raywx.data.times import TimeAxis
from raywx.models.downscale.downscaler import Standardizer
from raywx.models.downscale.generator_spec import GeneratorSpec
from raywx.models.downscale.noise import SteadyNoise
from raywx.models.downscale.ridge import apply_ridge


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
