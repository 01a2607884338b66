"""Quantile, cross-spectrum and pointwise losses, each giving one value a center.

Series are folded: their last axes are (window, step). Nothing here waits for the device.
"""

from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from raywx.config.training import Spacing, SpectrumForm
from raywx.data.split import HANN, SEGMENT

WHOLE_YEAR = -1
_FEWEST_IN_A_SEASON = 32
_DENSITY_BINS = 24
_MAX_WEIGHT = 50.0


def probabilities(quantiles: Spacing | list[float]) -> np.ndarray:
    """The probabilities that a spacing or a list stands for."""
    if not isinstance(quantiles, Spacing):
        return np.array(quantiles, float)
    even, tail, normal = np.linspace(1, -1, quantiles.count), quantiles.tail, NormalDist()
    return {
        "uniform": 0.5 + (tail - 0.5) * even,
        "normal": np.array([normal.cdf(normal.inv_cdf(tail) * x) for x in even]),
        "logit": 1 / (1 + ((1 - tail) / tail) ** even),
        "chebyshev": 0.5 + np.sin(np.arcsin(2 * tail - 1) * even) / 2,
    }[quantiles.family]


class Batch:
    """Some windows of a folded series, and which of their steps count.

    `valid` and `seasons` are (window, step), over all windows; `chosen` picks among them.
    """

    def __init__(
        self,
        valid: np.ndarray,
        seasons: np.ndarray | None,
        device: torch.device,
        chosen: np.ndarray | None = None,
    ) -> None:
        pick = slice(None) if chosen is None else chosen
        valid = valid[pick]
        self.windows = None if chosen is None else torch.tensor(chosen, device=device)
        self.shape = valid.shape
        self.weights = torch.tensor(valid / valid.sum(), dtype=torch.float32, device=device)

        groups = {WHOLE_YEAR: valid}
        if seasons is not None:
            groups |= {season: valid & (seasons[pick] == season) for season in range(4)}
        self.groups = {
            key: torch.tensor(np.flatnonzero(mask), device=device)
            for key, mask in groups.items()
            if key == WHOLE_YEAR or mask.sum() >= _FEWEST_IN_A_SEASON
        }

        # A segment counts if its last step is real, since padding only ever ends a window.
        whole = valid[:, SEGMENT - 1 :: SEGMENT // 2].T.reshape(-1)
        self.has_segments = bool(whole.any())
        share = np.sqrt(whole / max(whole.sum(), 1))
        self.segments = torch.tensor(share, dtype=torch.float32, device=device)
        basis = _fourier_basis(valid.shape[1])
        self.fourier = torch.tensor(basis, dtype=torch.float32, device=device)

    def take(self, series: Tensor, axis: int = -2) -> Tensor:
        """This batch's windows of a series that has them all."""
        return series if self.windows is None else series.index_select(axis, self.windows)


@cache
def _fourier_basis(steps: int) -> np.ndarray:
    """(frequency and part and segment, step): remove a segment's mean, taper it, transform it.

    White noise gets power 1. One matrix for the whole window spares copying the segments out.
    """
    waves = np.fft.rfft(np.diag(HANN) @ (np.eye(SEGMENT) - 1 / SEGMENT), axis=0)[1:]
    starts = range(0, steps - SEGMENT + 1, SEGMENT // 2)
    basis = np.zeros((len(waves), 2, len(starts), steps))
    for i, start in enumerate(starts):
        basis[:, :, i, start : start + SEGMENT] = np.stack([waves.real, waves.imag], 1)
    return basis.reshape(-1, steps) / np.linalg.norm(HANN)


def quantiles(values: Tensor, levels: Tensor) -> Tensor:
    """Quantiles (..., level) of (..., sample).

    The i-th of n samples stands at probability i / (n + 1), which is its expected one whatever
    the distribution. Series of different lengths can then be compared.
    """
    count = values.shape[-1]
    position = (levels * (count + 1) - 1).clamp(0, count - 1)
    below = position.floor().long()
    ranks = torch.cat([below, (below + 1).clamp(max=count - 1)])
    # Sorting outside the graph leaves a backward pass that touches only the chosen samples.
    low, high = values.gather(-1, _places(values.detach(), ranks)).chunk(2, -1)
    return torch.lerp(low, high, (position - below).to(values.dtype))


def _places(values: Tensor, ranks: Tensor) -> Tensor:
    """Where (..., rank) the samples of the given ranks lie in (..., sample)."""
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
    """Mean squared error of quantiles, over the year and, where given, in each season.

    Probabilities are held to what the shorter of the two series resolves. So 0 and 1 are the
    shorter one's extremes, against the same quantiles of the longer one.
    """

    def __init__(self, levels: np.ndarray, output: Batch, reference: Batch) -> None:
        self._reference = reference
        self.levels = {}
        for group in sorted(output.groups.keys() & reference.groups.keys()):
            edge = 1 / (min(len(output.groups[group]), len(reference.groups[group])) + 1)
            held = np.clip(levels, edge, 1 - edge)
            self.levels[group] = torch.tensor(held, device=output.weights.device)

    def target(self, reference: Tensor) -> Tensor:
        """(center, variable, group, level) from the reference (center, variable, window, step)."""
        return torch.stack([self._of(reference, self._reference, g) for g in self.levels], dim=2)

    def __call__(self, output: Tensor, target: Tensor, batch: Batch) -> Tensor:
        year, *seasons = (
            (self._of(output, batch, group) - target[:, :, i]).square().mean((1, 2))
            for i, group in enumerate(self.levels)
            if group in batch.groups
        )
        return (year + torch.stack(seasons).mean(0)) / 2 if seasons else year

    def _of(self, series: Tensor, batch: Batch, group: int) -> Tensor:
        return quantiles(
            series.flatten(-2).index_select(-1, batch.groups[group]), self.levels[group]
        )


def spectra(series: Tensor, batch: Batch) -> Tensor:
    """Welch transforms (center, frequency, variable, part, segment) of (center, variable, ...)."""
    waves = batch.fourier.to(series.dtype) @ series.mT
    waves = waves.reshape(*series.shape[:2], SEGMENT // 2, 2, -1)
    return waves.mul_(batch.segments).transpose(1, 2)


@dataclass(frozen=True)
class CrossSpectra:
    """Cross-spectra (center, partner, frequency, variable, partner's variable) of a block."""

    real: Tensor
    imaginary: Tensor

    @classmethod
    def from_transforms(cls, own: Tensor, partners: Tensor) -> "CrossSpectra":
        """From `spectra` of the centers, and (center, partner, ...) of their partners."""
        products = own.flatten(2, 3)[:, None] @ partners.flatten(3, 4).mT
        real = products[..., ::2, ::2] + products[..., 1::2, 1::2]
        return cls(real, products[..., 1::2, ::2] - products[..., ::2, 1::2])

    def __getitem__(self, centers: slice) -> "CrossSpectra":
        return CrossSpectra(self.real[centers], self.imaginary[centers])


def pair_power(partners: Tensor) -> Tensor:
    """sqrt(Pxx Pyy), shaped as `CrossSpectra`, from partners' spectra with the center first."""
    amplitude = partners.square().sum((-2, -1)).clamp(min=1e-12).sqrt()
    return amplitude[:, :1, :, :, None] * amplitude[:, :, :, None, :]


def spectrum_errors(
    form: SpectrumForm, output: CrossSpectra, target: CrossSpectra, power: Tensor
) -> Tensor:
    """The loss (center, partner) of each pair. `power` is the reference's `pair_power`."""

    def amplitude(s: CrossSpectra) -> Tensor:
        return (s.real.square() + s.imaginary.square() + 1e-20).sqrt()

    def distance(a: Tensor | float, b: Tensor | float) -> Tensor:
        real = output.real * a - target.real * b
        imaginary = output.imaginary * a - target.imaginary * b
        return real.square() + imaginary.square()

    if form == "normalised":
        errors = distance(1 / power, 1 / power)
    elif form == "real_imaginary":
        errors = distance(1, 1)
    elif form == "log":
        # The modulus on a log scale and the phase as it is. The knee keeps 0 at 0.
        a, b = (torch.log1p(amplitude(s) / 1e-3) / amplitude(s) for s in (output, target))
        errors = distance(a, b)
    else:
        # The phase of output * conj(target) is the difference, taken the short way round.
        along = output.real * target.real + output.imaginary * target.imaginary
        across = output.imaginary * target.real - output.real * target.imaginary
        phase = torch.atan2(across, along + 1e-12)
        errors = (amplitude(output) - amplitude(target)).square() + phase.square()
    return errors.mean((2, 3, 4))


def inverse_density(target: Tensor, batch: Batch) -> Tensor:
    """Weights 1 / p(target), of mean 1, for (center, variable, window, step).

    This is the output-weighted loss of Rudy and Sapsis (2021), with a histogram for p. The cap
    stops a lone outlier from becoming the whole loss.
    """
    values, share = target.flatten(-2), batch.weights.flatten().to(target.dtype)
    low, high = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
    bins = (
        ((values - low) / (high - low + 1e-12) * _DENSITY_BINS).long().clamp(0, _DENSITY_BINS - 1)
    )
    mass = values.new_zeros(*values.shape[:-1], _DENSITY_BINS)
    mass.scatter_add_(-1, bins, share.expand_as(values))
    weights = 1 / torch.maximum(mass, mass.amax(-1, keepdim=True) / _MAX_WEIGHT).gather(-1, bins)
    return (weights / (weights * share).sum(-1, keepdim=True)).view_as(target)
