"""The Ray actor that holds a shard. Between trainings, it runs other work on its device."""

from collections.abc import Sequence

import torch

from raywx.execution.worker import Worker
from raywx.store.history import WeightFile
from raywx.store.storage import Location
from raywx.training.partition import Partition
from raywx.training.passes import Arrays, BackwardPass, CenterValues, Export, ForwardPass
from raywx.training.remote import remote_method
from raywx.training.shard import Shard
from raywx.training.tasks import Role, TrainingTask


class ShardActor(Worker):
    """Offers a `Shard`'s methods to the coordinator.

    A pass is too large to send back, so it waits here for the call that uses it up.
    """

    _shard: Shard | None = None
    _pending: ForwardPass | BackwardPass | None = None

    @property
    def shard(self) -> Shard:
        assert self._shard is not None, "`load` comes first"
        return self._shard

    @remote_method
    def load(self, index: int, task: TrainingTask, partition: Partition, block_mb: float) -> str:
        """Build shard number `index`, and return a description of the device that runs it."""
        self._shard = self._pending = None  # frees their memory before the new shard takes its own
        self._shard = Shard(task, partition, index, block_mb, self.device)
        if self.device.type == "cuda":
            return torch.cuda.get_device_name()
        return {
            "compiled": "CPU",
            "torch": "CPU, without the faster C kernels, which need `cc`",
            "autograd": f"CPU, {task.spec.settings.network}",
        }[task.spec.network.backend(self.device)]

    @remote_method
    def unload(self) -> None:
        self._shard = self._pending = None

    @remote_method
    def forward(self, role: Role, step: int) -> Export:
        """Run the forward pass, and return the outputs that other shards need."""
        self._pending = None
        self._pending = self.shard.forward(role, step)
        return self._pending.export

    @remote_method
    def measure(self, own_export: Export, *imports: Export) -> Arrays:
        """Return the sums of the loss on fields. The arguments are those of `backward`."""
        return self.shard.measure(self._forward_pass, imports)

    @remote_method
    def differentiate(self, *sums: Arrays) -> Export:
        """Find the loss on fields, given every shard's result of `measure`."""
        return self.shard.differentiate(self._forward_pass, sums)

    @remote_method
    def add_returns(self, own_return: Export, *returns: Export) -> Export:
        """Add the neighbors' results of `differentiate`. The result only orders the next call."""
        self.shard.add_returns(self._forward_pass, returns)
        return None

    @remote_method
    def score(self, own_export: Export, *imports: Export) -> CenterValues:
        """Score the last forward pass. The arguments are those of `backward`."""
        return self.shard.score(self._take_forward_pass(), imports)

    @remote_method
    def backward(self, own_export: Export, *imports: Export) -> tuple[CenterValues, float]:
        """Find the gradient of the last forward pass. Return the losses and the seconds taken.

        Args:
            own_export: This actor's result of `forward`. It is not read: depending on it makes
                Ray raise any error of that call in this one.
            imports: The results of `forward` on the neighboring shards, in their order.
        """
        self._pending = self.shard.backward(self._take_forward_pass(), imports)
        return self._pending.losses, self._pending.seconds

    @remote_method
    def gradient_term(self) -> Arrays:
        """Return this shard's term of the gradient of shared weights."""
        assert isinstance(self._pending, BackwardPass), "`backward` comes first"
        return {name: value.cpu().numpy() for name, value in self._pending.gradient.items()}

    @remote_method
    def update(self, step: int, *terms: Arrays) -> None:
        """Take Adam's step. Shared weights need every shard's `gradient_term` in `terms`."""
        backward_pass, self._pending = self._pending, None
        assert isinstance(backward_pass, BackwardPass), "`backward` comes first"
        self.shard.update(self.shard.sum_terms(terms) if terms else backward_pass.gradient, step)

    @remote_method
    def keep_best(self) -> None:
        self.shard.state.keep_best()

    @remote_method
    def save(self, folder: Location, only_best: bool) -> WeightFile | None:
        return self.shard.save(folder, only_best)

    @remote_method
    def restore(self, folder: Location, files: Sequence[WeightFile]) -> None:
        self.shard.restore(folder, files)

    @property
    def _forward_pass(self) -> ForwardPass:
        assert isinstance(self._pending, ForwardPass), "`forward` comes first"
        return self._pending

    def _take_forward_pass(self) -> ForwardPass:
        forward_pass, self._pending = self._forward_pass, None
        return forward_pass
