"""The training task of Step 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from raywx.models.arrays import select
from raywx.models.debias.linear import LinearCorrection, standardise
from raywx.models.downscale.downscaler import Standardizer
from raywx.models.losses.storms import StormSums
from raywx.models.network_spec import DebiasSpec
from raywx.training.field_loss import (
    FieldLoss,
    TileLoss,
    storm_lag,
    storm_memory,
    synthesised,
    variable_weights,
)
from raywx.training.objectives import (
    Neighborhood,
    Objective,
    StatisticalLoss,
    StatisticalScore,
)
from raywx.training.tasks.batching import ROLES, Role, by_chunk
from raywx.training.tasks.task import VALIDATION_STORM_WEIGHT, TrainingTask
from raywx.training.tiles import FieldTile, bands_in_zones, field_tiles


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

    def _read_reference(self, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reference in the units of the training outputs, and of the validation outputs."""
        values, (correction, standardizer) = (
            self.reference.store.read(centers),
            self._select(centers),
        )
        z, _ = standardise(
            correction.reference, values, self.reference.times, self.trend_half_width
        )
        return z, standardizer.standardise(values)

    @property
    def _storm_weights(self) -> dict[Role, float]:
        settings = self.spec.settings
        validation = VALIDATION_STORM_WEIGHT * settings.validate_storms
        return {"train": settings.storm_weight, "validation": validation}

    @property
    def field_roles(self) -> tuple[Role, ...]:
        return tuple(role for role in ROLES if self._storm_weights[role])

    @cached_property
    def tiles(self) -> list[FieldTile]:
        # The next finer level's centers sample the coarse field twice as densely as its own.
        return field_tiles(self.spec, self.spec.levels.stop) if self.field_roles else []

    def field_losses(
        self, tiles: Sequence[FieldTile], local: np.ndarray, device: torch.device
    ) -> dict[Role, FieldLoss]:
        lag = storm_lag(self.spec.levels.stop, self.reference.times.step)
        losses: dict[Role, list[TileLoss]] = {role: [] for role in ROLES}
        for tile in tiles:
            centers, stencil = self.spec.centers[tile.centers], torch.tensor(tile.stencil)
            scale = self._select(centers)[1].scale.transpose(1, 2, 0)
            kernel = torch.tensor(tile.kernel(self.spec) * scale)
            places = torch.tensor(local[tile.centers], device=device)
            folded = self._fold_reference(centers, self._read_reference, kernel.device)
            for role, (reference, windows) in zip(ROLES, folded, strict=True):
                fields = synthesised(kernel, reference)
                storms = StormSums(fields, windows.weights > 0, stencil, lag).to(device)
                losses[role].append(TileLoss(tile.band, places, kernel.to(device), storms))
        zones = torch.tensor(bands_in_zones(self.tiles), dtype=torch.float64, device=device)
        shares = self.storm_trust * np.array(variable_weights(self.reference.store.variables))
        return {
            role: FieldLoss(
                losses[role],
                zones,
                (self._storm_weights[role] * shares).tolist(),
                storm_memory(self.batches_in_an_epoch),
            )
            for role in self.field_roles
        }

    def objectives(
        self, centers: np.ndarray, neighborhood: Neighborhood, device: torch.device
    ) -> dict[Role, Objective]:
        train, validation = self._fold_reference(centers, self._read_reference, device)
        return {
            "train": StatisticalLoss(
                self.spec.settings, neighborhood, *train, self.batch("train", 0, device)
            ),
            "validation": StatisticalScore(
                neighborhood, *validation, self.batch("validation", 0, device)
            ),
        }
