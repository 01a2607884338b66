"""A network that turns Gaussian noise into a sample of a fine level, in one pass."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from raywx.models.networks import ConeInputs, Network, Tape, Weights
from raywx.models.networks.network import Backend
from raywx.models.stencils import CROSS

TERMS = 7  # the outputs of the inner network, for each variable
LOOKAHEAD = 3  # the most steps that a sample reads ahead of its own time
_LOG_RANGE = 3.0  # the flow moves the noise's scale by at most exp(+-this), however extreme it is


@dataclass(frozen=True)
class _Tape(Tape):
    """`tiles` holds the sample's slopes by the inner network's outputs."""

    inner: Tape | None

    @property
    def nbytes(self) -> int:
        return super().nbytes + (self.inner.nbytes if self.inner else 0)


class NoiseShaper(Network):
    """An inner network reads the flow, and sets a mean and a nonlinear filter for the noise n:

        sample = mean + scale * (n + a (n^2 - 1) + b dn/dx + c dn/dy + d n(t - 1) + e n(t + 1))

    `a` gives it a skew, and the last four terms let the flow stretch the noise and carry it along.
    The sample's expectation is `mean`, and with the initial weights the sample is n.

    The last rows that a center reads are the noise, of unit variance, at the offsets of CROSS.
    For generation on a CPU, `networks/kernels/sampler.c` repeats the formula.

    Attributes:
        inner: The network. It has TERMS outputs for each variable.
        lookahead: The steps by which a sample's time lies before the last one that it reads.
    """

    def __init__(self, inner: Network) -> None:
        self.inner, variables = inner, inner.outputs // TERMS
        self._noise_rows = len(CROSS) * variables
        super().__init__(inner.inputs + self._noise_rows, variables, inner.shapes, inner.tile_bytes)
        self.burn_in = max(inner.burn_in, 2)
        self.lookahead = min(self.burn_in // 2, LOOKAHEAD)
        self.finite_memory = inner.finite_memory

    def initial(self, seeds: Sequence[int]) -> Weights:
        return self.inner.initial(seeds)

    def backend(self, device: torch.device | str) -> Backend:
        return self.inner.backend(device)

    @torch.no_grad()
    def forward(
        self, weights: Weights, inputs: ConeInputs, *, keep_bytes: int = 0
    ) -> tuple[Tensor, Tape | None]:
        self._check(weights, inputs)
        room = keep_bytes - 4 * TERMS * inputs.centers * self.outputs * inputs.series[0].numel()
        sample, slopes, tape = self._sample(weights, inputs, room)
        if room <= 0:
            return sample, None
        return sample, _Tape([[slopes()]], self.backend(sample.device), sample.shape, tape)

    @torch.no_grad()
    def mean(self, weights: Weights, inputs: ConeInputs) -> Tensor:
        """Return the expectation of what `forward` returns."""
        return self._terms(weights, inputs, 0)[0][:, 0]

    @torch.no_grad()
    def backward(
        self, weights: Weights, inputs: ConeInputs, grad_output: Tensor, tape: Tape | None = None
    ) -> Weights:
        if isinstance(tape, _Tape):
            slopes, inner = tape.tiles[0][0], tape.inner
        else:
            _, find_slopes, inner = self._sample(weights, inputs, self.tile_bytes)
            slopes = find_slopes()
        gradient = (slopes * grad_output[:, None]).flatten(1, 2)
        if extra := self.burn_in - self.inner.burn_in:
            gradient = torch.nn.functional.pad(gradient, (extra, 0))
        return self.inner.backward(weights, self._flow(inputs), gradient, inner)

    def _working_floats(self) -> int:
        return self.inner._working_floats()

    def _flow(self, inputs: ConeInputs) -> ConeInputs:
        self.inner.tile_bytes = self.tile_bytes
        return ConeInputs(inputs.series, inputs.rows[:, : -self._noise_rows], inputs.static)

    def _terms(
        self, weights: Weights, inputs: ConeInputs, keep_bytes: int
    ) -> tuple[Tensor, Tape | None]:
        """The inner network's outputs, as (center, term, variable, window, step)."""
        terms, tape = self.inner.forward(weights, self._flow(inputs), keep_bytes=max(keep_bytes, 0))
        return terms[..., self.burn_in - self.inner.burn_in :].unflatten(1, (TERMS, -1)), tape

    def _sample(
        self, weights: Weights, inputs: ConeInputs, keep_bytes: int
    ) -> tuple[Tensor, Callable[[], Tensor], Tape | None]:
        """Return the sample, a function that gives its slopes by the terms, and the inner tape."""
        terms, tape = self._terms(weights, inputs, keep_bytes)
        rows = inputs.rows[:, -self._noise_rows :].unflatten(1, (len(CROSS), -1))
        here, east, west, south, north = inputs.series[rows].unbind(1)

        def at(noise: Tensor, shift: int = 0) -> Tensor:
            first = self.burn_in - self.lookahead + shift
            return noise[:, :, first : first + terms.shape[-1]].mT.contiguous()

        noise = at(here)
        basis = [noise.square() - 1, at(east - west), at(south - north), at(here, -1), at(here, 1)]
        for factor, term in zip(terms[:, 2:].unbind(1), basis, strict=True):
            noise = noise.addcmul(factor, term)
        bounded = torch.tanh(terms[:, 1] / _LOG_RANGE)
        scale = torch.exp(_LOG_RANGE * bounded)

        def slopes() -> Tensor:
            stacked = torch.stack([noise, noise * (1 - bounded.square()), *basis], 1)
            stacked *= scale[:, None]
            stacked[:, 0] = 1
            return stacked

        return terms[:, 0].addcmul(scale, noise), slopes, tape
