"""A shard: some centers with their networks, optimiser and data. It is plain Python, with no Ray.

One optimisation step is `forward` on every shard, then `backward` with the neighboring shards'
exports, then `update`. A loss on fields adds `measure`, `differentiate` and `add_returns` before
`backward`. The host waits for the device only where a phase returns arrays.
"""

import time
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from raywx.models.networks import ConeInputs, Tape, Weights
from raywx.store.history import WeightFile, read_pieces
from raywx.store.storage import Location
from raywx.training.objectives import Neighborhood, by_block
from raywx.training.partition import Partition
from raywx.training.passes import Arrays, BackwardPass, CenterValues, Export, ForwardPass
from raywx.training.schedule import learning_rate, second_beta
from raywx.training.state import State
from raywx.training.tasks import ROLES, Role, TrainingTask, by_chunk

_RUNNING = "running.safetensors"


class Shard:
    """Loads its part of a task's data, and starts with seeded initial weights.

    Args:
        task: What the networks read and what they should match.
        partition: How the task's centers are divided into shards and blocks.
        index: This shard's number in the partition.
        block_mb: The memory, in MiB, for one block's working arrays. Tapes get as much again.
        device: Where the data and the weights are held.
    """

    def __init__(
        self,
        task: TrainingTask,
        partition: Partition,
        index: int,
        block_mb: float,
        device: torch.device,
    ) -> None:
        self.task, self.device, self._index = task, device, index
        spec, owned = task.spec, partition.owned(index)
        self._shared, self._tape_bytes = spec.settings.share_weights, int(block_mb * 2**20)
        spec.network.tile_bytes = self._tape_bytes
        self._blocks = [
            slice(b.start - owned.start, b.stop - owned.start) for b in partition.shards[index]
        ]

        # Every shard holds all shared weights, and they all take the same update.
        self._groups = spec.group_range(slice(0, len(spec.centers)) if self._shared else owned)
        self._group_of = spec.groups[owned] - self._groups.start
        initial = spec.network.initial(spec.seeds(self._groups, task.seed))
        self.state = State({name: value.to(device) for name, value in initial.items()})

        neighborhood, local = self._connect(partition)
        self._field_losses = task.field_losses(partition.tiles_of(index), local, device)
        # The storm loss's running sums. A batch joins them when its update is applied.
        self._running: Tensor | None = None
        self._next_running: Tensor | None = None
        self.objectives = task.objectives(spec.centers[self._local_centers], neighborhood, device)
        scaling = task.validation_scaling(spec.centers[owned])
        self._validation_scaling = scaling and [self._tensor(array) for array in scaling]
        loaded_centers = spec.needs(owned)
        self.series = self._load(loaded_centers)
        noise = task.noise(loaded_centers)
        self._noise = None if noise is None else self._tensor(noise)
        self.rows = self._tensor(spec.rows(owned, loaded_centers))
        self._static = self._tensor(spec.static[owned])
        first_rows = np.searchsorted(loaded_centers, spec.centers[owned])[:, None] * spec.channels
        self.residual_rows = self._tensor(first_rows + np.arange(spec.variables))
        self._full_batches = {role: task.batch(role, 0, device) for role in ROLES}

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, device=self.device)

    def _connect(self, partition: Partition) -> tuple[Neighborhood, np.ndarray]:
        """Number the shard's own centers, then those it imports, and note where imports go."""
        owned, imports = partition.owned(self._index), partition.imports(self._index)
        self._local_centers = np.concatenate([np.arange(owned.start, owned.stop), imports])
        local = np.zeros(len(partition.partners), np.int64)
        local[self._local_centers] = np.arange(len(self._local_centers))
        self._exports = self._tensor(local[partition.exports(self._index)])
        self._routes, self._returns = [], []
        for neighbor in partition.neighbors(self._index):
            offered = partition.exports(neighbor)
            wanted = np.flatnonzero(np.isin(offered, imports))
            self._routes.append((wanted, self._tensor(local[offered[wanted]])))
            taken = partition.imports(neighbor)
            ours = np.flatnonzero((owned.start <= taken) & (taken < owned.stop))
            self._returns.append((ours, self._tensor(local[taken[ours]])))
        partners = partition.partners[owned]
        padded = np.where(partners >= 0, partners, partners[:, :1])
        present = self._tensor(partners >= 0)
        return Neighborhood(self._blocks, self._tensor(local[padded]), present), local

    def _load(self, loaded_centers: np.ndarray) -> dict[Role, Tensor]:
        """Read the inputs a chunk of centers at a time, and fold them to (row, step, window)."""
        task, channels = self.task, self.task.spec.channels
        features = np.concatenate([task.spec.features(m.times) for m in task.inputs], axis=1)
        rows, series = len(loaded_centers) * channels, {}
        for role, windows in task.windows.items():
            shape = rows + len(features), *windows.index.shape
            series[role] = torch.empty(shape, device=self.device)
            if role == "train" and task.resamples:
                # A batch is copied out several times as fast if each window lies in one piece.
                series[role] = series[role].view(shape[-1], *shape[:-1]).movedim(0, -1)
            series[role][rows:] = torch.from_numpy(windows.fold(features))
        for part in by_chunk(loaded_centers):
            values = task.spec.clip_inputs(task.read_inputs(loaded_centers[part]))
            place = slice(part[0] * channels, (part[-1] + 1) * channels)
            for role, windows in task.windows.items():
                series[role][place] = torch.from_numpy(windows.fold(values)).flatten(0, 1)
        return series

    def forward(self, role: Role, step: int) -> ForwardPass:
        """Choose the batch, and run the networks without gradients if partners need the outputs.

        Args:
            role: Whether to run on training or on validation data.
            step: The number of the optimisation step, which selects the training batch.
        """
        began = time.perf_counter()
        sampled = role == "train" and self.task.resamples
        batch = self.task.batch(role, step, self.device) if sampled else self._full_batches[role]
        series = self.series[role]
        series = (
            batch.take(series.movedim(-1, 0), 0).movedim(0, -1)
            if sampled
            else batch.take(series, -1)
        )
        if self._noise is not None and batch.draws is not None:
            series = torch.cat([series, self._noise.index_select(-1, batch.draws)])
        result = ForwardPass(role, batch, series.contiguous(), series.new_empty(0), {})
        if self.objectives[role].needs_partners or role in self._field_losses:
            shape = len(self._local_centers), self.task.spec.variables, *batch.shape
            result.detached_outputs = series.new_empty(shape)
            room = self._tape_bytes if role == "train" else 0
            for block in self._blocks:
                result.detached_outputs[block], tape = self._run_networks(result, block, room)
                result.tapes[block.start], room = tape, room - (tape.nbytes if tape else 0)
            result.export = result.detached_outputs[self._exports].cpu().numpy()
        result.seconds = time.perf_counter() - began
        return result

    def measure(self, forward_pass: ForwardPass, imports: Sequence[Export] = ()) -> Arrays:
        """Return the sums over this shard's tiles. The arguments are as `backward`'s."""
        self._receive(forward_pass, imports)
        began = time.perf_counter()
        forward_pass.measurement = found = self._field_losses[forward_pass.role].measure(
            forward_pass.detached_outputs, forward_pass.batch, forward_pass.role == "train"
        )
        forward_pass.seconds += time.perf_counter() - began
        return {name: value.cpu().numpy() for name, value in found.totals.items()}

    def differentiate(self, forward_pass: ForwardPass, sums: Sequence[Arrays]) -> Export:
        """Find the loss on fields from all shards' `sums`. Return its gradient by the imports."""
        assert forward_pass.measurement, "`measure` comes first"
        began, loss = time.perf_counter(), self._field_losses[forward_pass.role]
        scored = [part for part in sums if part]
        totals = {
            name: self._tensor(np.sum([part[name] for part in scored], axis=0)).requires_grad_()
            for name in scored[0]
        }
        value = loss.value(totals, self._running if forward_pass.role == "train" else None)
        forward_pass.field_loss = value.detach().float()
        if forward_pass.role != "train":
            return None
        self._next_running = loss.remembered(totals, self._running)
        # Every center's loss includes this one, and the gradient is that of their sum.
        slopes = torch.autograd.grad(
            value * len(self.task.spec.centers), [*totals.values()], materialize_grads=True
        )
        forward_pass.field_gradient = loss.output_gradient(
            forward_pass.measurement,
            dict(zip(totals, slopes, strict=True)),
            forward_pass.detached_outputs,
        )
        forward_pass.seconds += time.perf_counter() - began
        return forward_pass.field_gradient[self._blocks[-1].stop :].cpu().numpy()

    def add_returns(self, forward_pass: ForwardPass, returns: Sequence[Export]) -> None:
        """Add the neighbors' results of `differentiate` to the gradient of this shard's outputs."""
        for (ours, places), gradient in zip(self._returns, returns, strict=True):
            if gradient is not None and forward_pass.field_gradient is not None:
                forward_pass.field_gradient[places] += self._tensor(gradient[ours])

    def score(self, forward_pass: ForwardPass, imports: Sequence[Export] = ()) -> CenterValues:
        """Return each center's value of the pass's objective. The arguments are as `backward`'s."""
        self._receive(forward_pass, imports)

        def score_block(block: slice) -> list[Tensor]:
            output, _ = self._output(forward_pass, block, 0)
            values = self.objectives[forward_pass.role].evaluate(
                block, output, forward_pass.detached_outputs, forward_pass.batch
            )
            values = values + forward_pass.field_loss
            return [values, _is_finite(output), torch.ones_like(values, dtype=torch.bool)]

        return _to_host(*by_block(self._blocks, score_block))

    def backward(self, forward_pass: ForwardPass, imports: Sequence[Export] = ()) -> BackwardPass:
        """Compute the losses and their gradient, one block of centers at a time.

        Args:
            forward_pass: This shard's pass on training data, with the present weights.
            imports: The exports of the shards that `Partition.neighbors` lists, in that order.
        """
        self._receive(forward_pass, imports)
        began = time.perf_counter()
        # Summed in float64, a shared gradient does not depend on how the centers are sharded.
        dtype = torch.float64 if self._shared else None
        gradient = {n: torch.zeros_like(v, dtype=dtype) for n, v in self.state.weights.items()}
        losses = _to_host(
            *by_block(self._blocks, lambda block: self._add_gradient(forward_pass, block, gradient))
        )
        return BackwardPass(losses, gradient, forward_pass.seconds + time.perf_counter() - began)

    def _add_gradient(
        self, forward_pass: ForwardPass, block: slice, gradient: Weights
    ) -> list[Tensor]:
        """Add one block's part to `gradient`, and return the block's fields of `CenterValues`."""
        output, tape = self._output(forward_pass, block, self._tape_bytes)
        loss = self.objectives["train"].evaluate(
            block, output.requires_grad_(), forward_pass.detached_outputs, forward_pass.batch
        )
        gradient_is_finite = torch.ones_like(loss, dtype=torch.bool)
        terms: list[Tensor] = []
        if loss.requires_grad:  # it does not if the batch is too short for the only loss in use
            terms += torch.autograd.grad(loss.sum(), output)
        if forward_pass.field_gradient is not None:
            terms.append(forward_pass.field_gradient[block].to(output.dtype))
        if terms:
            grad_output = sum(terms[1:], terms[0])
            groups, weights, inputs = self._network_arguments(forward_pass, block)
            found = self.task.spec.network.backward(weights, inputs, grad_output.contiguous(), tape)
            for name, value in found.items():
                gradient[name][groups] += value
                gradient_is_finite &= _is_finite(value)
        loss = loss.detach() + forward_pass.field_loss
        return [loss, _is_finite(output.detach()), gradient_is_finite]

    def sum_terms(self, terms: Sequence[Arrays]) -> Weights:
        """Return the gradient of shared weights, given every shard's term of it."""
        return {
            name: self._tensor(np.sum([term[name] for term in terms], axis=0)).to(value.dtype)
            for name, value in self.state.weights.items()
        }

    def update(self, gradient: Weights, step: int) -> None:
        """Apply Adam's update number `step`."""
        settings = self.task.spec.settings
        rate = learning_rate(settings, step, self.task.steps)
        self.state.update(gradient, step, rate, second_beta(settings))
        self._running = self._next_running

    def save(self, folder: Location, only_best: bool) -> WeightFile | None:
        """Write the whole state, or the best weights alone. Only shard 0 writes shared weights."""
        if self._running is not None and not (only_best or self._index):
            (folder / _RUNNING).write_arrays({"storms": self._running.cpu().numpy()})
        if self._shared and self._index:
            return None
        written = WeightFile(
            f"shard-{self._index:04d}.safetensors", self._groups.start, self._groups.stop
        )
        best = {name: value.cpu().numpy() for name, value in self.state.best.items()}
        (folder / written.file).write_arrays(best if only_best else self.state.arrays())
        return written

    def restore(self, folder: Location, files: Sequence[WeightFile]) -> None:
        """Load this shard's groups from a checkpoint, which any number of shards may have saved."""
        arrays, prefix = read_pieces(folder, files, self._groups), "weights."
        weights = {k.removeprefix(prefix): a for k, a in arrays.items() if k.startswith(prefix)}
        self.task.spec.require_matching(weights, folder)
        self.state.restore(arrays)
        if (folder / _RUNNING).exists():
            self._running = self._tensor((folder / _RUNNING).read_arrays()["storms"])

    def _network_arguments(
        self, forward_pass: ForwardPass, block: slice
    ) -> tuple[slice, Weights, ConeInputs]:
        """Return the groups that a block of centers uses, their weights, and the block's inputs."""
        groups = slice(self._group_of[block.start], self._group_of[block.stop - 1] + 1)
        weights = {name: value[groups] for name, value in self.state.weights.items()}
        inputs = ConeInputs(forward_pass.series, self.rows[block], self._static[block])
        return groups, weights, inputs

    def _run_networks(
        self, forward_pass: ForwardPass, block: slice, keep_bytes: int
    ) -> tuple[Tensor, Tape | None]:
        """Return a block's output (center, variable, window, step), and any tape."""
        network = self.task.spec.network
        _, weights, inputs = self._network_arguments(forward_pass, block)
        output, tape = network.forward(weights, inputs, keep_bytes=keep_bytes)
        if self.task.spec.residual:
            # The paper's residual connection: each network adds to its own center's input series.
            output += forward_pass.series[self.residual_rows[block], network.burn_in :].mT
        if forward_pass.role == "validation" and self._validation_scaling:
            offset, factor = self._validation_scaling
            output = offset[block] + factor[block] * output
        return output, tape

    def _output(
        self, forward_pass: ForwardPass, block: slice, keep_bytes: int
    ) -> tuple[Tensor, Tape | None]:
        """Take a block's output and tape from the pass, or compute them if it has none."""
        if block.start in forward_pass.tapes:
            tape = forward_pass.tapes.pop(block.start)
            return forward_pass.detached_outputs[block].detach(), tape
        return self._run_networks(forward_pass, block, keep_bytes)

    def _receive(self, forward_pass: ForwardPass, imports: Sequence[Export]) -> None:
        if forward_pass.measurement:
            return  # `measure` has received them
        for (wanted, places), offered in zip(self._routes, imports, strict=True):
            if offered is not None:
                received = torch.from_numpy(offered[wanted]).to(self.device)
                forward_pass.detached_outputs[places] = received


def _is_finite(tensor: Tensor) -> Tensor:
    """Say, for each entry of the first axis, whether the sum of its values is finite."""
    return tensor.reshape(len(tensor), -1).sum(1).isfinite()


def _to_host(values: Tensor, output_is_finite: Tensor, gradient_is_finite: Tensor) -> CenterValues:
    # Each copy waits for the device, so the three travel as one.
    host = torch.stack([values, output_is_finite, gradient_is_finite]).cpu().numpy()
    return CenterValues(host[0], host[1] > 0, host[2] > 0)
