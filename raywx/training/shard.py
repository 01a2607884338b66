"""A shard: some centers with their networks, optimiser and data. Plain Python, with no Ray.

One optimisation step is `forward` on every shard, then `backward` with the neighbors' exports,
then `update`. The device is waited for only where a phase hands its result over.
"""

import time
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from raywx.models.losses import Batch
from raywx.models.networks import Inputs, Tape, Weights
from raywx.store.history import WeightFile, read_pieces
from raywx.store.storage import Location
from raywx.training.objectives import Neighborhood, by_block
from raywx.training.partition import Partition
from raywx.training.state import State
from raywx.training.tasks import ROLES, Role, TrainingTask, by_chunk

Arrays = dict[str, np.ndarray]


def _flagged(values: Tensor, output: Tensor) -> Tensor:
    """Infinity where a center's own output is not finite, and NaN where a partner's is not."""
    return torch.where(output.flatten(1).sum(1).isfinite(), values + 0 * values, torch.inf)


class Shard:
    def __init__(
        self,
        problem: TrainingTask,
        partition: Partition,
        index: int,
        block_mb: float,
        device: torch.device,
    ) -> None:
        self.problem, self.device, self._index = problem, device, index
        spec, own = problem.spec, partition.own(index)
        self._shared, self._tape_bytes = spec.settings.share_weights, int(block_mb * 2**20)
        spec.network.tile_bytes = self._tape_bytes
        self._blocks = [
            slice(b.start - own.start, b.stop - own.start) for b in partition.shards[index]
        ]

        # Every shard holds all shared weights, and they all take the same update.
        self._groups = spec.group_range(slice(0, len(spec.centers)) if self._shared else own)
        self._group_of = spec.groups[own] - self._groups.start
        initial = spec.network.initial(spec.seeds(self._groups, problem.seed))
        self.state = State({name: value.to(device) for name, value in initial.items()})
        self.gradient: Weights = {}

        near = self._connect(partition)
        self.objectives = problem.objectives(spec.centers[self._near], near, device)
        units = problem.scoring_units(spec.centers[own])
        self._scoring_units = units and [self._tensor(array) for array in units]
        held = spec.needs(own)
        self.series = self._load(held)
        self.rows = self._tensor(spec.rows(own, held))
        self._static = self._tensor(spec.static[own])
        first_rows = np.searchsorted(held, spec.centers[own])[:, None] * spec.variables
        self.own_rows = self._tensor(first_rows + np.arange(spec.variables))
        self._whole = {role: problem.batch(role, 0, device) for role in ROLES}

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, device=self.device)

    def _connect(self, partition: Partition) -> Neighborhood:
        """Number the shard's own centers, then its imports, and route the neighbors' exports."""
        own, imports = partition.own(self._index), partition.imports(self._index)
        self._near = np.concatenate([np.arange(own.start, own.stop), imports])
        local = np.zeros(len(partition.partners), np.int64)
        local[self._near] = np.arange(len(self._near))
        self._exports = self._tensor(local[partition.exports(self._index)])
        self._routes = []
        for neighbor in partition.neighbors(self._index):
            offered = partition.exports(neighbor)
            wanted = np.flatnonzero(np.isin(offered, imports))
            self._routes.append((wanted, self._tensor(local[offered[wanted]])))
        partners = partition.partners[own]
        padded = np.where(partners >= 0, partners, partners[:, :1])
        return Neighborhood(self._blocks, self._tensor(local[padded]), self._tensor(partners >= 0))

    def _load(self, held: np.ndarray) -> dict[Role, Tensor]:
        """Fold the table of the centers `held` to (row, step, window), a chunk at a time."""
        problem, variables = self.problem, self.problem.spec.variables
        features = np.concatenate([problem.spec.features(m.times) for m in problem.inputs], axis=1)
        rows, series = len(held) * variables, {}
        for role, windows in problem.windows.items():
            series[role] = torch.empty(
                rows + len(features), *windows.index.shape, device=self.device
            )
            series[role][rows:] = torch.from_numpy(windows.fold(features))
        for part in by_chunk(held):
            values = problem.spec.saturate(problem.read_inputs(held[part]))
            place = slice(part[0] * variables, (part[-1] + 1) * variables)
            for role, windows in problem.windows.items():
                series[role][place] = torch.from_numpy(windows.fold(values)).flatten(0, 1)
        return series

    def _block(self, block: slice) -> tuple[slice, Weights, Inputs]:
        groups = slice(self._group_of[block.start], self._group_of[block.stop - 1] + 1)
        weights = {name: value[groups] for name, value in self.state.weights.items()}
        return groups, weights, Inputs(self._current, self.rows[block], self._static[block])

    def _run(self, block: slice, keep_bytes: int) -> tuple[Tensor, Tape | None]:
        """A block's output (center, variable, window, step): its own series plus the increment."""
        network = self.problem.spec.network
        _, weights, inputs = self._block(block)
        output, tape = network.forward(weights, inputs, keep_bytes=keep_bytes)
        output += self._current[self.own_rows[block], network.burn_in :].mT
        if self._role == "validation" and self._scoring_units:
            offset, factor = self._scoring_units
            output = offset[block] + factor[block] * output
        return output, tape

    def forward(self, role: Role, step: int) -> np.ndarray | None:
        """Run without gradients, and give the outputs that other shards' losses need, if any."""
        began, self._role = time.perf_counter(), role
        sampled = role == "train" and self.problem.batches_in_an_epoch > 1
        self._batch: Batch = (
            self.problem.batch(role, step, self.device) if sampled else self._whole[role]
        )
        self._current = self._batch.take(self.series[role], -1)
        self._tapes: dict[int, Tape | None] = {}
        self._outputs, exports = self._current.new_empty(0), None
        if self.objectives[role].exchanges:
            shape = len(self._near), self.problem.spec.variables, *self._batch.shape
            self._outputs = self._current.new_empty(shape)
            room = self._tape_bytes if role == "train" else 0
            for block in self._blocks:
                self._outputs[block], tape = self._run(block, room)
                self._tapes[block.start], room = tape, room - (tape.nbytes if tape else 0)
            exports = self._outputs[self._exports].cpu().numpy()
        self.busy = time.perf_counter() - began
        return exports

    def _receive(self, imports: Sequence[np.ndarray | None]) -> None:
        for (wanted, places), offered in zip(self._routes, imports, strict=True):
            if offered is not None:
                self._outputs[places] = torch.from_numpy(offered[wanted]).to(self.device)

    def _output(self, block: slice, keep_bytes: int) -> tuple[Tensor, Tape | None]:
        if block.start in self._tapes:
            return self._outputs[block].detach(), self._tapes.pop(block.start)
        return self._run(block, keep_bytes)

    def score(self, _export: np.ndarray | None, *imports: np.ndarray | None) -> np.ndarray:
        """Each center's value of the objective that `forward` was last run for."""
        self._receive(imports)

        def scores(block: slice) -> list[Tensor]:
            output, _ = self._output(block, 0)
            values = self.objectives[self._role](block, output, self._outputs, self._batch)
            return [_flagged(values, output)]

        return by_block(self._blocks, scores)[0].cpu().numpy()

    def backward(
        self, _export: np.ndarray | None, *imports: np.ndarray | None
    ) -> tuple[tuple[np.ndarray, float], Arrays | None]:
        """Find the gradient, a block at a time.

        Gives each center's loss with the seconds spent computing, then this shard's share of the
        gradient of any shared weights. A center whose gradient is not finite has a loss of NaN.
        """
        self._receive(imports)
        began = time.perf_counter()
        # Summed in float64, a shared gradient does not depend on how the centers are sharded.
        kind = torch.float64 if self._shared else None
        self.gradient = {n: torch.zeros_like(v, dtype=kind) for n, v in self.state.weights.items()}
        values = by_block(self._blocks, self._add_gradient)[0].cpu().numpy()
        self.busy += time.perf_counter() - began
        share = {n: v.cpu().numpy() for n, v in self.gradient.items()} if self._shared else None
        return (values, self.busy), share

    def _add_gradient(self, block: slice) -> list[Tensor]:
        """Add a block's part to the gradient, and give its losses."""
        output, tape = self._output(block, self._tape_bytes)
        loss = self.objectives["train"](block, output.requires_grad_(), self._outputs, self._batch)
        if loss.requires_grad:
            (slope,) = torch.autograd.grad(loss.sum(), output)
            groups, weights, inputs = self._block(block)
            found = self.problem.spec.network.backward(weights, inputs, slope.contiguous(), tape)
            for name, value in found.items():
                self.gradient[name][groups] += value
            check = torch.stack([value.flatten(1).sum(1) for value in found.values()]).sum(0)
            # A shared gradient cannot tell centers apart, so a bad loss is named before it.
            loss = loss + 0 * torch.where(loss.isfinite().all(), check, 0)
        return [_flagged(loss.detach(), output.detach())]

    def update(self, step: int, *shares: Arrays) -> None:
        """Take Adam's step. Shared weights need every shard's share of the gradient."""
        for name in self.gradient if shares else ():
            total = np.sum([share[name] for share in shares], axis=0)
            self.gradient[name] = self._tensor(total).to(self.state.weights[name].dtype)
        self.state.update(self.gradient, step, self.problem.spec.settings.learning_rate)

    def keep_best(self) -> None:
        self.state.keep_best()

    def save(self, folder: Location, only_best: bool) -> WeightFile | None:
        """Write the whole state, or the best weights alone. Shared ones are written once."""
        if self._shared and self._index:
            return None
        piece = WeightFile(
            f"shard-{self._index:04d}.safetensors", self._groups.start, self._groups.stop
        )
        best = {name: value.cpu().numpy() for name, value in self.state.best.items()}
        (folder / piece.file).write_arrays(best if only_best else self.state.arrays())
        return piece

    def restore(self, folder: Location, pieces: Sequence[WeightFile]) -> None:
        self.state.restore(read_pieces(folder, pieces, self._groups))
