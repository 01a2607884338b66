"""The cross-spectrum loss, which matches how weather evolves and travels between centers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from raywx.config.training import SpectrumForm
from raywx.data.split import SEGMENT
from raywx.models.losses.batch import Batch


def spectra(series: Tensor, batch: Batch) -> Tensor:
    """Return the Fourier transforms of the Welch segments of (center, variable, window, step).

    The result is (center, frequency, variable, real or imaginary part, segment).
    """
    waves = batch.fourier.to(series.dtype) @ series.mT
    waves = waves.reshape(*series.shape[:2], SEGMENT // 2, 2, -1)
    return waves.mul_(batch.segments).transpose(1, 2)


@dataclass(frozen=True)
class CrossSpectra:
    """Cross-spectra (center, partner, frequency, variable, partner's variable) of a block."""

    real: Tensor
    imaginary: Tensor

    @classmethod
    def from_transforms(cls, centers: Tensor, partners: Tensor) -> "CrossSpectra":
        """Estimate the cross-spectrum of Eq. 5 by Welch's method.

        Eq. 5 is the Fourier transform of the cross-correlation, Eq. 4. That equals the product
        of one series' transform with the conjugate of the other's, so Eq. 4 is never formed. The
        first series is conjugated in the paper and the second here, which changes no loss.

        Args:
            centers: The `spectra` of the block's centers.
            partners: The `spectra` of their partners, as (center, partner, ...).
        """
        products = centers.flatten(2, 3)[:, None] @ partners.flatten(3, 4).mT
        real = products[..., ::2, ::2] + products[..., 1::2, 1::2]
        return cls(real, products[..., 1::2, ::2] - products[..., ::2, 1::2])

    def amplitude(self) -> Tensor:
        """Return A of the polar form, Eq. 6. The small constant keeps its gradient finite at 0."""
        return (self.real.square() + self.imaginary.square() + 1e-20).sqrt()

    def phase_from(self, other: "CrossSpectra") -> Tensor:
        """Return the difference between the two phases of Eq. 6, from -pi to pi."""
        along = self.real * other.real + self.imaginary * other.imaginary
        across = self.imaginary * other.real - self.real * other.imaginary
        return torch.atan2(across, along + 1e-12)

    def __getitem__(self, centers: slice) -> "CrossSpectra":
        return CrossSpectra(self.real[centers], self.imaginary[centers])


def pair_power(partners: Tensor) -> Tensor:
    """Return sqrt(Pxx Pyy), shaped as `CrossSpectra`. Each center is its own first partner."""
    amplitude = partners.square().sum((-2, -1)).clamp(min=1e-12).sqrt()
    return amplitude[:, :1, :, :, None] * amplitude[:, :, :, None, :]


def spectrum_errors(
    form: SpectrumForm, output: CrossSpectra, target: CrossSpectra, power: Tensor
) -> Tensor:
    """Return the cross-spectrum loss of each pair, as (center, partner).

    Args:
        form: How the two cross-spectra are compared. See docs/method.md.
        output: The cross-spectra of the networks' output.
        target: Those of the reference.
        power: The reference's `pair_power`.
    """

    def distance(a: Tensor | float, b: Tensor | float) -> Tensor:
        real = output.real * a - target.real * b
        imaginary = output.imaginary * a - target.imaginary * b
        return real.square() + imaginary.square()

    match form:
        case "amplitude_phase":  # Eq. 7
            phase = output.phase_from(target)
            errors = (output.amplitude() - target.amplitude()).square() + phase.square()
        case "real_imaginary":  # Eq. 8
            errors = distance(1, 1)
        case "normalised":  # Eq. 8 in units of the reference's power, so all frequencies count
            errors = distance(1 / power, 1 / power)
        case "log":  # Eq. 8 with the amplitude on a log scale; log1p keeps 0 at 0
            a, b = (torch.log1p(s.amplitude() / 1e-3) / s.amplitude() for s in (output, target))
            errors = distance(a, b)
    return errors.mean((2, 3, 4))
