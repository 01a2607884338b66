"""The training task of Step 1."""

from dataclasses import dataclass

import numpy as np
import torch

from raywx.models.arrays import select
from raywx.models.debias.linear import LinearCorrection, standardise
from raywx.models.downscale.downscaler import Standardizer
from raywx.models.network_spec import DebiasSpec
from raywx.training.objectives import (
    Neighborhood,
    Objective,
    StatisticalLoss,
    StatisticalScore,
)
from raywx.training.tasks.batching import Role, by_chunk
from raywx.training.tasks.task import TrainingTask


@dataclass(frozen=True)
class DebiasTask(TrainingTask):
    """The standardised GCM should get the statistics of the standardised reference.

    Attributes:
        loaded_centers: The sorted centers that `correction` and `standardizer` describe.
        correction: The linear correction, fitted without the validation times.
        standardizer: The reference's plain mean and scale. Validation outputs are converted to
            these units, so that the score does not depend on the linear correction.
        trend_half_width: The steps to each side that the trend averages over; 0 for no trend.
    """

    spec: DebiasSpec
    loaded_centers: np.ndarray
    correction: LinearCorrection
    standardizer: Standardizer
    trend_half_width: int

    def _select(self, centers: np.ndarray) -> tuple[LinearCorrection, Standardizer]:
        places = np.searchsorted(self.loaded_centers, centers)
        return select(self.correction, places), select(self.standardizer, places)

    def read_inputs(self, centers: np.ndarray) -> np.ndarray:
        correction, _ = self._select(centers)
        z = [
            correction.standardise(m.store.read(centers), m.times, self.trend_half_width)[0]
            for m in self.inputs
        ]
        return np.concatenate(z, axis=-1)

    def validation_scaling(self, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets, factors = [], []
        for part in by_chunk(centers):
            (correction, standardizer), offset, factor = self._select(centers[part]), [], []
            for member in self.inputs:
                mean = correction.reference.mean_at(member.times)
                if self.trend_half_width and member.roles.validation.any():
                    values = member.store.read(centers[part])
                    mean += standardise(
                        correction.gcm, values, member.times, self.trend_half_width
                    )[1]
                offset.append(standardizer.standardise(mean))
                factor.append(correction.reference.scale_at(member.times) / standardizer.scale)
            offsets.append(self.windows["validation"].kept(np.concatenate(offset, axis=-1)))
            factors.append(self.windows["validation"].kept(np.concatenate(factor, axis=-1)))
        return np.concatenate(offsets), np.concatenate(factors)

    def objectives(
        self, centers: np.ndarray, neighborhood: Neighborhood, device: torch.device
    ) -> dict[Role, Objective]:
        def read(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, (correction, standardizer) = self.reference.store.read(some), self._select(some)
            z, _ = standardise(
                correction.reference, values, self.reference.times, self.trend_half_width
            )
            return z, standardizer.standardise(values)

        train, validation = self._fold_reference(centers, read, device)
        return {
            "train": StatisticalLoss(
                self.spec.settings, neighborhood, *train, self.batch("train", 0, device)
            ),
            "validation": StatisticalScore(
                neighborhood, *validation, self.batch("validation", 0, device)
            ),
        }
