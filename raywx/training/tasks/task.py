"""What a shard needs to know of a training, whichever step it belongs to."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from raywx.models.losses.batch import Batch
from raywx.training.field_loss import FieldLoss
from raywx.training.objectives import Neighborhood, Objective
from raywx.training.tasks.batching import ROLES, Member, Role, WindowBatcher, by_chunk
from raywx.training.tiles import FieldTile

# The storm loss's weight in a validation score. It is fixed, so that trainings can be compared.
VALIDATION_STORM_WEIGHT = 10.0
_TRUSTED_YEARS = 10


@dataclass(frozen=True)
class TrainingTask(WindowBatcher, ABC):
    """A task holds the locations of stores and no series, so it is cheap to send to actors.

    Attributes:
        name: How logs and errors refer to the training.
        reference: The member that the output should match.
    """

    name: str
    reference: Member

    @abstractmethod
    def read_inputs(self, centers: np.ndarray) -> np.ndarray:
        """Read standardised series (center, variable, time), with the members laid end to end."""

    @abstractmethod
    def objectives(
        self, centers: np.ndarray, neighborhood: Neighborhood, device: torch.device
    ) -> dict[Role, Objective]:
        """Return a shard's training loss and validation score.

        Args:
            centers: The shard's own centers, then those that it imports.
            neighborhood: Their blocks and partners.
            device: Where the reference's statistics are kept.
        """

    def field_losses(
        self, tiles: Sequence[FieldTile], local: np.ndarray, device: torch.device
    ) -> dict[Role, FieldLoss]:
        """Return a shard's losses on fields, for the roles in `field_roles`.

        Args:
            tiles: The shard's own tiles.
            local: For each position in the spec's `centers`, its place among the shard's outputs.
            device: Where the reference's statistics are kept.
        """
        return {}

    @property
    def storm_trust(self) -> float:
        """The factor on the storm loss. A short reference's storms are mostly chance."""
        years = self.reference.roles.train.sum() * self.reference.times.step / (365 * 86400)
        return min(float(years) / _TRUSTED_YEARS, 1) ** 2

    @property
    def field_roles(self) -> tuple[Role, ...]:
        """The roles whose loss or score has a part on fields."""
        return ROLES if self.tiles else ()

    def noise(self, centers: np.ndarray) -> np.ndarray | None:
        """Return the noise (row, step, window) that batches draw from, if the networks read any."""
        return None

    def validation_scaling(self, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return an offset and a factor to apply to validation outputs, or None for no change.

        Each is (center, variable, window, step).
        """
        return None

    def _fold_reference(
        self,
        centers: np.ndarray,
        read: Callable[[np.ndarray], Sequence[np.ndarray]],
        device: torch.device,
    ) -> list[tuple[Tensor, Batch]]:
        """Return the reference (center, variable, window, step) and its windows, for each role.

        `read` gives some centers' series (center, variable, time), one array for each role.
        """
        windows = [self._cut([self.reference], role) for role in ROLES]
        folded = [torch.empty(len(centers), self.spec.variables, *w.valid.shape) for w in windows]
        for part in by_chunk(centers):
            for series, cut, out in zip(read(centers[part]), windows, folded, strict=True):
                out[part] = torch.from_numpy(cut.kept(series))
        return [
            (out.to(device), Batch(w.valid, self._seasons_of([self.reference], role, w), device))
            for role, w, out in zip(ROLES, windows, folded, strict=True)
        ]
