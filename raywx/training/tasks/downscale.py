"""The training task of one level of Step 2."""

from dataclasses import dataclass

import numpy as np
import torch

from raywx.models.downscale.downscaler import Standardizer
from raywx.models.losses.output_weighted import inverse_density
from raywx.models.network_spec import DownscaleSpec
from raywx.sphere.regions import Layout
from raywx.store.wavelets import WaveletStore
from raywx.training.objectives import (
    Neighborhood,
    Objective,
    PairedLoss,
    StatisticalLoss,
    by_block,
)
from raywx.training.tasks.batching import Role
from raywx.training.tasks.task import TrainingTask


@dataclass(frozen=True)
class Levels:
    """The standardised reference, with some fine levels replaced by predictions.

    Attributes:
        layout: All centers of the run.
        reference: The reference's coefficients.
        units: Their mean and scale.
        predicted: The predictions, by wavelet level. None stands for a prediction of zero.
    """

    layout: Layout
    reference: WaveletStore
    units: Standardizer
    predicted: dict[int, WaveletStore | None]

    def truth(self, centers: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Read the reference itself, as (center, variable, time)."""
        return self.units.standardise(self.reference.read(centers, start, stop), centers)

    def read(self, centers: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Read (center, variable, time): predictions where there are any, else the reference."""
        level = self.layout.level[centers]
        true = ~np.isin(level, list(self.predicted))
        known = self.truth(centers[true], start, stop)
        result = np.zeros((len(centers), *known.shape[1:]), np.float32)
        result[true] = known
        for j, store in self.predicted.items():
            if store is not None:
                within = centers[level == j] - self.layout.span(j).start
                result[level == j] = store.read(within, start, stop)
        return result


@dataclass(frozen=True)
class DownscaleTask(TrainingTask):
    """The output should equal the reference's coefficients at the same time."""

    spec: DownscaleSpec
    levels: Levels

    def read_inputs(self, centers: np.ndarray) -> np.ndarray:
        return self.levels.read(centers)

    def objectives(
        self, centers: np.ndarray, neighborhood: Neighborhood, device: torch.device
    ) -> dict[Role, Objective]:
        settings = self.spec.settings
        (target, all_windows), (held_out, _) = self._fold_reference(
            centers, lambda c: [self.levels.truth(c)] * 2, device
        )
        weights = regulariser = None
        if settings.loss == "output_weighted":
            (weights,) = by_block(
                neighborhood.blocks, lambda b: [inverse_density(target[b], all_windows)]
            )
        if settings.quantile_weight or settings.spectrum_weight:
            regulariser = StatisticalLoss(
                settings, neighborhood, target, all_windows, self.batch("train", 0, device)
            )
        return {
            "train": PairedLoss(target, weights, regulariser),
            "validation": PairedLoss(held_out),
        }
