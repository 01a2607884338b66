"""The training task of one level of the generative Step 2."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch

from raywx.data.times import TimeAxis
from raywx.models.downscale.downscaler import Standardizer
from raywx.models.downscale.generator import LinearLevel
from raywx.models.downscale.generator_spec import GeneratorSpec
from raywx.models.losses.batch import Batch
from raywx.models.losses.storms import StormSums
from raywx.store.wavelets import WaveletStore
from raywx.training.field_loss import (
    FieldLoss,
    PairedTileLoss,
    storm_lag,
    storm_memory,
    variable_weights,
)
from raywx.training.objectives import Neighborhood, NoObjective, Objective
from raywx.training.tasks.batching import ROLES, Role, WindowBatcher
from raywx.training.tasks.task import VALIDATION_STORM_WEIGHT, TrainingTask
from raywx.training.tiles import FieldTile, bands_in_zones, field_tiles

_NOISE_WINDOWS = 64
_NOISE_MEMBER = 2**34  # no output has this member, so none repeats the noise of training
_VALIDATION_WINDOWS = 48, 192  # the most of the reference, and of the GCM
# The energy score learns from every time, and the storm loss from the few that have a storm.
_GCM_WINDOWS_TO_ONE = 5


@dataclass(frozen=True)
class GeneratorBatcher(WindowBatcher):
    """`inputs` are the reference and then the GCM's members.

    A batch holds some of the reference's windows twice, for two samples, and then some of the
    GCM's. An epoch is one pass over the reference.
    """

    spec: GeneratorSpec

    @cached_property
    def reference_windows(self) -> dict[Role, int]:
        return {role: len(self._cut(self.inputs[:1], role)) for role in ROLES}

    def sizes(self, role: Role) -> tuple[int, int]:
        """How many of the reference's windows a batch holds, and how many of the GCM's."""
        settings, reference = self.spec.settings, self.reference_windows[role]
        gcm = len(self.windows[role]) - reference
        if role == "validation":
            return min(reference, _VALIDATION_WINDOWS[0]), min(gcm, _VALIDATION_WINDOWS[1])
        driven = gcm
        paired = reference
        if settings.batch_steps is not None:
            driven = max(settings.batch_steps // self.windows[role].valid.shape[1], 2)
            paired = min(max(driven // _GCM_WINDOWS_TO_ONE, 1), reference)
            # The storms of a short reference count for little, so few windows do for them.
            driven = min(driven, max(reference // 8, 2), gcm)
        return paired, driven if settings.storm_weight else 0

    @property
    def batches_in_an_epoch(self) -> int:
        return self.reference_windows["train"] // self.sizes("train")[0]

    @property
    def resamples(self) -> bool:
        return True

    @property
    def batch_windows(self) -> int:
        paired, driven = self.sizes("train")
        return 2 * paired + driven

    def batch(self, role: Role, step: int, device: torch.device) -> Batch:
        windows, reference = self.windows[role], self.reference_windows[role]
        number = step if role == "train" else 0
        paired, driven = self.sizes(role)
        own = self._next(0, reference, paired, number)
        gcm = reference + self._next(1, len(windows) - reference, driven, number)
        rng = np.random.default_rng([self.seed, 2, number])
        first = rng.integers(_NOISE_WINDOWS, size=paired)
        # Neighboring windows of the noise are correlated, and the two samples must not be.
        second = (first + rng.integers(2, _NOISE_WINDOWS - 1, size=paired)) % _NOISE_WINDOWS
        draws = np.concatenate([first, second, rng.integers(_NOISE_WINDOWS, size=driven)])
        return Batch(windows.valid, None, device, np.concatenate([own, own, gcm]), draws)

    def _next(self, stream: int, total: int, count: int, step: int) -> np.ndarray:
        """The `count` windows of a step, in passes over all `total` in random orders."""
        passes, place = divmod(step, total // max(count, 1))
        order = np.random.default_rng([self.seed, stream, passes]).permutation(total)
        return np.sort(order[place * count : (place + 1) * count])


@dataclass(frozen=True)
class GeneratorTask(GeneratorBatcher, TrainingTask):
    """Samples should match the reference, and have its storms when the GCM drives them.

    The stores number their centers within the level. A GCM member's holds the networks' inputs.
    The reference's holds the raw guides, and then the true coefficients, standardised.

    Attributes:
        linear: The level's linear part.
        held_out: The ridge regression's held-out predictions of the reference.
        units: The level's own mean and scale.
    """

    spec: GeneratorSpec
    linear: LinearLevel
    held_out: WaveletStore
    units: Standardizer

    @cached_property
    def tiles(self) -> list[FieldTile]:
        return field_tiles(self.spec, self.spec.levels.start)

    def read_inputs(self, centers: np.ndarray) -> np.ndarray:
        return self._read(centers - self.spec.first)[0]

    def _read(self, within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All members' inputs, and the reference's errors of the ridge regression."""
        stored, prediction = self.reference.store.read(within), self.held_out.read(within)
        guides, truth = np.split(stored, [self.spec.guides.channels], axis=1)
        own = np.concatenate([self.linear.guides.standardise(guides, within), prediction], axis=1)
        members = [own, *(member.store.read(within) for member in self.inputs[1:])]
        return np.concatenate(members, axis=-1), truth - prediction

    def noise(self, centers: np.ndarray) -> np.ndarray:
        steps = len(self.windows["train"].index)
        times = self.reference.times
        times = TimeAxis(times.step * np.arange(steps * _NOISE_WINDOWS), "noleap", times.step)
        key = self.seed, _NOISE_MEMBER, self.spec.levels.start
        drawn = self.linear.noise.draw(times, key)[centers - self.spec.first]
        return drawn.reshape(-1, _NOISE_WINDOWS, steps).swapaxes(1, 2)

    def objectives(
        self, centers: np.ndarray, neighborhood: Neighborhood, device: torch.device
    ) -> dict[Role, Objective]:
        return dict.fromkeys(ROLES, NoObjective())

    def field_losses(
        self, tiles: Sequence[FieldTile], local: np.ndarray, device: torch.device
    ) -> dict[Role, FieldLoss]:
        losses = [self._tile_losses(tile, local, device) for tile in tiles]
        zones = torch.tensor(bands_in_zones(self.tiles), dtype=torch.float64, device=device)
        shares = self.storm_trust * np.array(variable_weights(self.held_out.variables))
        weights = {"train": self.spec.settings.storm_weight, "validation": VALIDATION_STORM_WEIGHT}
        gcm = len(self.windows["train"]) - self.reference_windows["train"]
        return {
            role: FieldLoss(
                [loss[role] for loss in losses],
                zones,
                (weights[role] * shares).tolist(),
                storm_memory(gcm / max(self.sizes("train")[1], 1)),
            )
            for role in ROLES
        }

    def _tile_losses(
        self, tile: FieldTile, local: np.ndarray, device: torch.device
    ) -> dict[Role, PairedTileLoss]:
        spec, count = self.spec, self.spec.variables
        within = spec.centers[tile.centers] - spec.first
        kernel = tile.kernel(spec) * self.units.scale[within].transpose(1, 2, 0)
        background, truth = self._fields(tile.points, within, kernel)
        kernel = kernel * self.linear.noise.by_center[within].transpose(1, 2, 0)
        lag = storm_lag(spec.levels.start, self.reference.times.step)

        spread = truth.std(-1).reshape(-1, count, 1, 1) + np.float32(1e-30)
        tensor, losses = partial(torch.tensor, device=device), {}
        for role in ROLES:
            own, split = self._cut(self.inputs[:1], role), self.reference_windows[role]
            rest, wanted = self.windows[role].kept(background), own.kept(truth)
            reference = rest[:, :, :split] + wanted, own.valid, tile.stencil
            fields, valid, stencil = map(torch.tensor, reference)
            losses[role] = PairedTileLoss(
                band=tile.band,
                centers=tensor(local[tile.centers]),
                kernel=tensor(kernel),
                storms=StormSums(fields, valid, stencil, lag).to(device),
                paired=self.sizes(role)[0],
                patches=stencil.to(device),
                truth=tensor(wanted / spread),
                spread=tensor(spread),
                background=tensor(rest[:, :, split:]),
            )
        return losses

    def _fields(
        self, points: np.ndarray, within: np.ndarray, kernel: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Anomalies (point, variable, time): all but the networks' part, and that part's truth."""
        count, needed = self.spec.variables, np.union1d(points, within)
        series, errors = self._read(needed)
        at_points, at_centers = np.searchsorted(needed, points), np.searchsorted(needed, within)
        guides = series[at_points, : 2 * count] * self.linear.guides.scale[points, : 2 * count]
        ridge, truth = (
            (kernel @ values[at_centers].swapaxes(0, 1)).swapaxes(0, 1)
            for values in (series[:, -count:], errors)
        )
        return guides[:, :count] + guides[:, count:] + ridge, truth
