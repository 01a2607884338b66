"""One optimisation step of a shard, against the same step with one torch.nn module a center."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.timing import agreement, in_turns
from raywx.config.schema import PRESETS, Resources
from raywx.config.training import Step1, Step2
from raywx.models.losses.batch import Batch
from raywx.models.networks import FastNetwork, Tcn, Weights
from raywx.models.operations import download
from raywx.sphere.regions import Layout, Region
from raywx.testing import tasks
from raywx.testing.selftest import without_kernels
from raywx.training.partition import Partition
from raywx.training.shard import Shard
from raywx.training.tasks import TrainingTask

# The plain loop has neither a storm loss nor a schedule, whatever the presets hold.
_NO_STORMS = {"halo": 0, "storm_weight": 0, "schedule": "constant"}


class PlainLoop:
    """The paper's scheme on a shard's own data, windows and losses, with stock torch layers."""

    def __init__(self, shard: Shard, network: FastNetwork) -> None:
        self._shard, spec = shard, shard.task.spec
        self._network = network
        self.modules = [
            self._network.as_module(shard.state.weights, i) for i in range(len(spec.centers))
        ]
        parameters = [p for module in self.modules for p in module.parameters()]
        self._adam = torch.optim.Adam(parameters, spec.settings.learning_rate, foreach=True)
        # Laid out once, in the order that the modules' layers read, so that no step pays for that.
        self._channels_first = isinstance(network, Tcn)
        order = (2, 0, 1) if self._channels_first else (2, 1, 0)
        self._inputs = [
            shard.series["train"][rows].permute(order).contiguous() for rows in shard.rows
        ]

    def _output(self, center: int, batch: Batch) -> Tensor:
        shard, burn_in = self._shard, self._network.burn_in
        x = batch.take(self._inputs[center], 0)
        increment = self.modules[center](x.mT if self._channels_first else x).permute(2, 0, 1)
        residual = batch.take(shard.series["train"][shard.residual_rows[center]], -1).mT
        return (residual + increment)[None, ..., burn_in:]

    def step(self, step: int) -> None:
        shard, detached_outputs = self._shard, torch.empty(0)
        batch = shard.task.batch("train", step, shard.device)
        objective = shard.objectives["train"]
        if objective.needs_partners:
            with torch.no_grad():
                detached_outputs = torch.cat(
                    [self._output(i, batch) for i in range(len(self.modules))]
                )
        self._adam.zero_grad()
        for i in range(len(self.modules)):
            output = self._output(i, batch)
            objective.evaluate(slice(i, i + 1), output, detached_outputs, batch).sum().backward()
        self._adam.step()


def compare(
    task: TrainingTask, device: torch.device, repeats: int, peak: float, torch_too: bool = False
) -> dict[str, Any]:
    """Time the plain loop and a shard. With `torch_too`, also time the shard with no C kernel."""
    block, network = Resources().block(device.type == "cuda"), task.spec.network
    assert isinstance(network, FastNetwork)
    shard = Shard(task, Partition.from_batcher(task, 1, block), 0, block, device)
    # With the last layer at its initial zero, every other gradient would be zero too.
    generator = torch.Generator().manual_seed(0)
    head = shard.state.weights["head.weight"]
    head.copy_(0.05 * torch.randn(head.shape, generator=generator))
    assert not task.field_roles, "the plain loop has no storm loss"
    plain = PlainLoop(shard, network)

    def gradient(in_torch: bool) -> Weights:
        with without_kernels(in_torch):
            return shard.backward(shard.forward("train", 0)).gradient

    plain.step(0)
    theirs = [network.module_weights(module, gradients=True) for module in plain.modules]
    paths, errors = (False, True) if torch_too else (False,), []
    for found in map(gradient, paths):
        expected = torch.cat([torch.cat([g[name] for g in theirs]).flatten() for name in found])
        flat = torch.cat([value.flatten() for value in found.values()])
        # Rounding can swap two nearly equal samples in a sort, which moves a quantile's gradient.
        errors.append(
            agreement(f"{task.name}'s gradient", download(expected), download(flat), 2e-2)
        )

    def ours(in_torch: bool) -> None:
        shard.update(gradient(in_torch), 0)

    slow, *times = in_turns([partial(plain.step, 0), *(partial(ours, p) for p in paths)], repeats)
    steps = len(plain.modules) * int(np.prod(task.batch("train", 0, device).shape))
    gigaflops = (network.flops + network.backward_flops) * steps / 1e9
    found_by_path = [
        {
            "ratio": slow / fast,
            "plain_microseconds_per_center_step": 1e6 * slow / steps,
            "raywx_microseconds_per_center_step": 1e6 * fast / steps,
            "share_of_matrix_peak": gigaflops / fast / peak,
            "gradient_difference": error,
            "centers": len(plain.modules),
            "steps_per_center": steps // len(plain.modules),
            "backend": "torch" if in_torch else network.backend(device),
        }
        for in_torch, fast, error in zip(paths, times, errors, strict=True)
    ]
    return found_by_path[0] | ({"torch": found_by_path[1]} if torch_too else {})


def step1(quick: bool, peak: float, device: torch.device) -> dict[str, Any]:
    """The paper's LSTM for each center of a small region, on 5 members of 10 years."""
    layout = Layout(3, 3, Region.between((40, 55), (0, 20)))
    settings = Step1(**PRESETS["paper"]["step1"] | _NO_STORMS | {"validate_storms": False})
    steps = 3000 if quick else tasks.DECADE
    task = tasks.debiasing(layout, settings, 1 if quick else 5, steps, steps)
    return compare(task, device, 1 if quick else 3, peak, torch_too=True)


def step2(quick: bool, peak: float, device: torch.device) -> dict[str, Any]:
    """The paper's TCN for each level-8 center of a small region, on a year a step, with MSE alone.

    Without the regularisers neither side needs a second pass, which is the plain loop's best case.
    """
    layout = Layout(5, 8, Region.between((45, 46 if quick else 50), (0, 1 if quick else 6)))
    regression = {"mode": "sequential", "quantile_weight": 0, "spectrum_weight": 0}
    settings = Step2(**PRESETS["paper"]["step2"] | _NO_STORMS | regression)
    return compare(tasks.downscaling(layout, settings, 3650), device, 1 if quick else 5, peak)
