"""The quantile loss, which matches the distribution of each series."""

from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from raywx.config.training import Spacing
from raywx.models.losses.batch import Batch


def quantile_probabilities(quantiles: Spacing | list[float]) -> np.ndarray:
    """Return the vector q of Eq. 3, from the config's spacing or list.

    The paper's own values are `PAPER_QUANTILES` in `raywx.config.training`.
    """
    if not isinstance(quantiles, Spacing):
        return np.array(quantiles, float)
    even, tail, normal = np.linspace(1, -1, quantiles.count), quantiles.tail, NormalDist()
    return {
        "uniform": 0.5 + (tail - 0.5) * even,
        "normal": np.array([normal.cdf(normal.inv_cdf(tail) * x) for x in even]),
        "logit": 1 / (1 + ((1 - tail) / tail) ** even),
        "chebyshev": 0.5 + np.sin(np.arcsin(2 * tail - 1) * even) / 2,
    }[quantiles.family]


def quantiles(values: Tensor, probabilities: Tensor) -> Tensor:
    """Return the quantiles (..., probability) of values (..., sample), differentiably.

    The i-th of n samples stands at probability i / (n + 1), which is its expected one whatever
    the distribution. Series of different lengths can then be compared.
    """
    count = values.shape[-1]
    position = (probabilities * (count + 1) - 1).clamp(0, count - 1)
    below = position.floor().long()
    ranks = torch.cat([below, (below + 1).clamp(max=count - 1)])
    # Sorting outside the graph leaves a backward pass that touches only the chosen samples.
    low, high = values.gather(-1, _places(values.detach(), ranks)).chunk(2, -1)
    return torch.lerp(low, high, (position - below).to(values.dtype))


def _places(values: Tensor, ranks: Tensor) -> Tensor:
    """Return the positions (..., rank) in (..., sample) of the samples with the given ranks."""
    if not values.is_cpu or values.dtype != torch.float32:
        return values.argsort(-1)[..., ranks]
    # NumPy sorts integers with vector instructions, several times as fast as either library's
    # argsort. So each sample becomes an integer in the same order, with its place in the low half.
    bits = values.numpy().view(np.int32)
    keys = (bits ^ ((bits >> 31) & 0x7FFFFFFF)).astype(np.int64)
    keys <<= 32
    keys |= np.arange(keys.shape[-1])
    keys.sort()
    return torch.from_numpy(keys[..., ranks.numpy()] & 0xFFFFFFFF)


class QuantileLoss:
    """Eq. 2: the mean squared error of quantiles, over the year and in each season.

    Probabilities are clipped to the range that the shorter series resolves. So 0 and 1 compare
    the shorter series' extremes with the same quantiles of the longer one.

    Args:
        probabilities: Those of the quantiles to compare.
        output: A typical batch of the networks' output.
        reference: The batch that holds the whole reference.
    """

    def __init__(self, probabilities: np.ndarray, output: Batch, reference: Batch) -> None:
        self._reference = reference
        self.probabilities = {}
        for group in sorted(output.groups.keys() & reference.groups.keys()):
            edge = 1 / (min(len(output.groups[group]), len(reference.groups[group])) + 1)
            resolved = np.clip(probabilities, edge, 1 - edge)
            self.probabilities[group] = torch.tensor(resolved, device=output.weights.device)

    def target(self, reference: Tensor) -> Tensor:
        """Return the reference's quantiles, as (center, variable, group, probability).

        `reference` is (center, variable, window, step). The groups are the year and its seasons.
        """
        return torch.stack(
            [self._group_quantiles(reference, self._reference, g) for g in self.probabilities],
            dim=2,
        )

    def evaluate(self, output: Tensor, target: Tensor, batch: Batch) -> Tensor:
        """Return each center's loss, for an output (center, variable, window, step) on `batch`."""
        year, *seasons = (
            (self._group_quantiles(output, batch, group) - target[:, :, i]).square().mean((1, 2))
            for i, group in enumerate(self.probabilities)
            if group in batch.groups
        )
        return (year + torch.stack(seasons).mean(0)) / 2 if seasons else year

    def _group_quantiles(self, series: Tensor, batch: Batch, group: int) -> Tensor:
        return quantiles(
            series.flatten(-2).index_select(-1, batch.groups[group]), self.probabilities[group]
        )
