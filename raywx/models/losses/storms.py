"""The storm loss: the size, shape and motion of a field's strongest anomalies.

A storm is a peak of the standardised field past the reference's 99th or 99.9th percentile, in
either tail. The storms' *composite* is the mean picture around them, before, at and after their
peak, relative to its value. Average weather does not enter it.

One point has too few storms to learn from, so the statistics are sums that any number of points
and windows can be added into. `StormSums` makes them, and two errors compare their totals.
"""

from copy import copy

import numpy as np
import torch
from torch import Tensor

from raywx.models.stencils import CROSS

_PICTURE = [(south, east) for south in range(-2, 3) for east in (-3, -1, 0, 1, 3)]
# The offsets of a composite, with those of CROSS first.
PICTURE = np.array(list(dict.fromkeys([*map(tuple, CROSS.tolist()), *_PICTURE])))
FOLDS = 8  # parts of the reference, whose scatter gives the sampling error of its composites

_TAILS = np.array([0.01, 0.001])
_FEWEST_PAST = np.array([4, 2])  # a short record's thresholds are lowered to keep this many values
_PEAK_WIDTH = 0.05  # a value that is this share below one beside it counts 1/e as a peak
_SEARCHED = 4  # times the share of values that pass the lower threshold in the reference
_SUMS = 1 + 3 * len(PICTURE)  # for one tail and threshold: the excess, then the weighted pictures
# The mean excess changes about eight times as fast as a storm's strength.
_EXCESS_WEIGHT, _SOFTNESS = 0.04, 0.7
_MOMENT_WEIGHT = 0.2
# These are added to means over all values, so that those of a sample without a storm are not 0.
_LEAST_EXCESS, _LEAST_WEIGHT = 2e-6, 2e-7
# A statistic counts half if its squared relative sampling error is this large.
_SHAPE_NOISE, _EXCESS_NOISE = 0.01, 0.02
# Below this share of the reference's mean excess, a composite's gradient fades out.
_ENOUGH_EXCESS = 0.3


class StormSums:
    """The storm statistics of some points, added up over points and times.

    Args:
        reference: The reference's fields (point, variable, window, step).
        valid: (window, step). False marks padding.
        stencil: (scored point, offset). The points at the offsets of PICTURE.
        lag: The steps between a composite's three pictures.

    Attributes:
        target: The reference's sums (fold, variable, statistic).
    """

    def __init__(self, reference: Tensor, valid: Tensor, stencil: Tensor, lag: int) -> None:
        self._stencil, self._lag = stencil, lag
        values = reference[..., valid].numpy()
        mean, scale = values.mean(-1, keepdims=True), values.std(-1, keepdims=True) + 1e-30
        tails = np.maximum(_TAILS, _FEWEST_PAST / values.shape[-1]).clip(max=0.25)
        scored = ((values - mean) / scale)[stencil[:, 0].numpy()]
        # A point's own percentile would rest on a storm or two, and understate their excess.
        high, low = np.quantile(scored, np.stack([1 - tails, tails]), axis=(0, 2))
        # (variable, tail, 1, threshold). The floor keeps a composite's divisor from 0.
        thresholds = np.stack([high, -low]).transpose(2, 0, 1)[:, :, None].clip(min=0.5)
        self._share = min(_SEARCHED * float(tails[0]), 1.0)
        self._mean, self._scale, self._thresholds = (
            torch.tensor(array).to(reference)
            for array in (mean[..., None], scale[..., None], thresholds)
        )
        folds = zip(reference.tensor_split(FOLDS, 2), valid.tensor_split(FOLDS), strict=True)
        self.target = torch.stack([self(*fold) for fold in folds])

    def to(self, device: torch.device) -> "StormSums":
        """Return these statistics on a device. They are set up on the host."""
        moved = copy(self)
        vars(moved).update({k: v.to(device) for k, v in vars(self).items() if torch.is_tensor(v)})
        return moved

    def __call__(self, fields: Tensor, valid: Tensor) -> Tensor:
        """Map (point, variable, window, step) to (variable, statistic).

        The statistics are the count of values, their sum and their sum of squares, and then the
        `_SUMS` of each tail and threshold.
        """
        _, variables, windows, steps = fields.shape
        if not windows:
            return fields.new_zeros(variables, 3 + 2 * len(_TAILS) * _SUMS)
        lag, z = self._lag, ((fields - self._mean) / self._scale).transpose(0, 1).contiguous()
        counted = (valid[:, : -2 * lag] & valid[:, 2 * lag :]).to(z.dtype)
        scored = z.index_select(1, self._stencil[:, 0])[..., lag:-lag] * counted
        count = (counted.sum() * len(self._stencil)).expand(variables)
        moments = torch.stack([count, scored.sum((1, 2, 3)), scored.square().sum((1, 2, 3))], -1)

        # A fixed number of the largest values holds the storms, and spares waiting for a GPU.
        sign = z.new_tensor([1, -1])[:, None]
        with torch.no_grad():
            signed = sign * scored.flatten(1)[:, None]
            most = max(round(self._share * signed.shape[-1]), 1)
            found = signed.topk(most, sorted=False).indices  # (variable, tail, storm)
            step, window = found % (steps - 2 * lag), found // (steps - 2 * lag) % windows
            point = found // ((steps - 2 * lag) * windows)
            times = (window * steps + step)[..., None] + lag * torch.arange(3, device=z.device)
            places = times[..., None] + windows * steps * self._stencil[point][..., None, :]
            beside = places[..., 1, :1] + 2 * torch.arange(2, device=z.device) - 1
            places = torch.cat([places.flatten(-2), beside], -1)
        around = sign[..., None] * z.flatten(1).gather(1, places.flatten(1)).view(places.shape)
        peak = around[..., len(PICTURE), None]
        relative = around / peak.clamp(min=0.5)
        excess = (peak - self._thresholds).relu() * counted[window, step, None]
        # Both factors are smooth, so that the gradient sees which values count as storms.
        off_peak = (relative.amax(-1, keepdim=True) - 1).relu()
        weights = excess.tanh() * torch.exp(-off_peak / _PEAK_WIDTH)
        tails = torch.cat([excess.sum(-2)[..., None], weights.mT @ relative[..., :-2]], -1)
        return torch.cat([moments, tails.flatten(1)], -1)


def shape_error(sums: Tensor, target: Tensor) -> Tensor:
    """Return each variable's squared relative error in the composites.

    Args:
        sums: The output's totals of `StormSums` (variable, statistic).
        target: The reference's (fold, variable, statistic).
    """
    _, excess, wanted = _described(target.sum(0))
    # A composite is 1 at its peak, unless its tail is empty, as rain's lower one is.
    size = wanted.square().sum(-1).clamp(min=1)
    noise = _jackknife(_described(target.sum(0) - target)[2]).sum(-1) / size
    _, own_excess, found = _described(sums)
    errors = (found - wanted).square().sum(-1) / size
    # The composite of a few storms has huge slopes, which would drown the call for more storms.
    heeded = (own_excess.detach() / (_ENOUGH_EXCESS * excess)).clamp(max=1).square()
    errors = errors.detach() + heeded * (errors - errors.detach())
    return _over_tails(errors / (1 + noise / _SHAPE_NOISE), excess)


def strength_error(sums: Tensor, target: Tensor) -> Tensor:
    """The same for the mean excesses, and for the mean and variance of all values."""
    moments, excess, _ = _described(sums)
    true_moments, wanted, _ = _described(target.sum(0))
    noise = _jackknife(_described(target.sum(0) - target)[1].log())
    # A plain logarithm would have a huge slope where a few batches happen to hold no storm.
    errors = (torch.log1p(_SOFTNESS * (excess / wanted - 1)) / _SOFTNESS).square()
    tails = _over_tails(errors / (1 + noise / _EXCESS_NOISE), wanted)
    return _EXCESS_WEIGHT * tails + _MOMENT_WEIGHT * (moments - true_moments).square().sum(-1)


def _jackknife(without_each_fold: Tensor) -> Tensor:
    """The sampling variance of a statistic."""
    return (len(without_each_fold) - 1) * without_each_fold.var(0, correction=0)


def _over_tails(errors: Tensor, excess: Tensor) -> Tensor:
    """Add up (variable, tail, threshold). The heavier tail, such as the cyclones', counts more."""
    return (errors * (excess / excess.amax(1, keepdim=True)).square()).sum(1).mean(1)


def _described(sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The two moments, and for each tail and threshold the mean excess and the composite."""
    means = sums / sums[..., :1].clamp(min=1)
    tails = means[..., 3:].unflatten(-1, (2, len(_TAILS), _SUMS))
    pictures = tails[..., 1:]
    weight = pictures[..., len(PICTURE), None]  # each picture is 1 at its peak
    return means[..., 1:3], tails[..., 0] + _LEAST_EXCESS, pictures / (weight + _LEAST_WEIGHT)
