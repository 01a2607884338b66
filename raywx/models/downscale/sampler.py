"""Sample one fine level on a device, for times without a gap."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from raywx.data.times import TimeAxis
from raywx.models.downscale.compiled_sampler import compiled_sample
from raywx.models.downscale.downscaler import Key, Standardizer
from raywx.models.downscale.generator_spec import GeneratorSpec
from raywx.models.downscale.guides import GuideWriter
from raywx.models.downscale.linear_level import LinearLevel
from raywx.models.downscale.noise import NoiseSource
from raywx.models.downscale.ridge import ridge_features
from raywx.models.networks import ConeInputs
from raywx.models.operations import block_values, empty, empty_series, upload, weighted_sums
from raywx.models.synthesis import Levels

_LONGEST_WINDOW = 256  # steps; a network with a finite memory gives the same with any window


class LevelSampler:
    """A fine level's fitted parts, on a device.

    All that the level reads lies in one table (row, time): each center's guides and prediction,
    the networks' features, the noise, and the ridge regression's features. The table's times reach
    beyond the wanted ones, so that the networks' windows are views of it.

    Args:
        spec: The level's geometry.
        linear: Its linear part.
        weights: Its networks' weights, or None for Gaussian noise of a constant size.
        units: The reference's mean and scale at its centers.
        device: Where to compute.
    """

    def __init__(
        self,
        spec: GeneratorSpec,
        linear: LinearLevel,
        weights: Mapping[str, np.ndarray] | None,
        units: Standardizer,
        device: torch.device,
    ) -> None:
        self._spec, self._device = spec, device
        self._noise = NoiseSource(linear.noise, device)
        self._guide_mean = upload(linear.guides.mean, device)
        self._mean, self._scale = upload(units.mean, device), upload(units.scale, device)
        self._noise_scale = upload(linear.noise.by_center * units.scale, device)
        self._weights = {name: upload(w, device) for name, w in (weights or {}).items()}
        centers, count = len(spec.patch), spec.variables
        self._centers = upload(spec.centers - spec.first, device)
        self._static = upload(spec.static, device)
        rows = spec.rows(slice(None), spec.first + np.arange(centers))
        self._rows = upload(rows, device)

        numbers = np.arange(centers * spec.channels).reshape(centers, -1)
        cones = spec.ridge_inputs(numbers)[spec.ridge_cones].reshape(centers, -1)
        read = np.union1d(cones, rows) if weights else cones
        self._guides = GuideWriter(spec.guides, np.isin(numbers[:, : spec.guides.channels], read))
        cycles = len(spec.features(TimeAxis(np.zeros(1), "noleap", 1)))
        self._sizes = [
            numbers.size,
            cycles,
            centers * (count + 1),
            linear.ridge.shape[2] - cones.shape[1],
        ]
        features = np.tile(np.arange(sum(self._sizes[:3]), sum(self._sizes)), (centers, 1))
        ridge_rows = np.concatenate([cones, features], axis=1)
        # The table holds the guides' anomalies, and whatever reads them divides by their scale.
        factors = np.ones(sum(self._sizes), np.float32)
        factors[numbers[:, : spec.guides.channels]] = 1 / linear.guides.scale[..., 0]
        self._factors, self._ridge_rows = upload(factors, device), upload(ridge_rows, device)
        self._ridge = upload(linear.ridge * factors[ridge_rows][:, None], device)

    def given(self, coarse: Levels, times: TimeAxis) -> Callable[[Levels, Key | None], Tensor]:
        """Do the work that depends on no noise, and return a function that does the rest.

        The function takes the sampled fine levels above this one, and a key for the noise. It
        returns the level's coefficients (center, variable, time). With no key, all noise is left
        out.
        """
        spec, device = self._spec, self._device
        shared = empty_series(len(spec.patch), spec.guides.channels, len(times), device=device)
        self._guides.add(coarse, shared, shared.copy_(-self._guide_mean))
        features = upload(spec.features(times), device), upload(ridge_features(times), device)
        return lambda fine, key: self._sample(shared, features, times, fine, key)

    def _sample(
        self,
        shared: Tensor,
        features: tuple[Tensor, Tensor],
        times: TimeAxis,
        fine: Levels,
        key: Key | None,
    ) -> Tensor:
        spec, centers = self._spec, len(shared)
        window, skipped, span = self._windows(times)
        front = skipped + spec.network.burn_in - spec.network.lookahead
        # The first time lies on a cache line, and the rows are an odd number of lines long.
        start = -front % 16
        table = empty(sum(self._sizes), (-(-(start + span) // 16) | 1) * 16, device=self._device)
        table = table[:, start : start + span]
        inside = table[:, front : front + len(times)]
        series, cycles, noise, ridge_cycles = inside.split(self._sizes)
        guides, prediction = series.unflatten(0, (centers, -1)).split(spec.guides.channels, 1)
        noise = noise.unflatten(0, (centers, -1))

        self._guides.add(fine, guides, shared)
        cycles.copy_(features[0])
        ridge_cycles.copy_(features[1])
        weighted_sums(inside, self._ridge_rows, self._ridge, prediction)
        result = empty_series(*prediction.shape, device=self._device)
        torch.mul(prediction, self._scale, out=result).add_(self._mean)
        if key is None:
            noise.zero_()
        else:
            self._noise.draw(times, (*key, spec.levels.start), noise)
        noise = noise[:, : spec.variables]  # the smooth noise is only an input of the networks
        if self._weights:
            table[:, :front] = inside[:, :1].clone()
            table[:, front + len(times) :] = inside[:, -1:].clone()
            shaped = self._shaped(table, window, key is None)
            noise.index_copy_(0, self._centers, shaped[..., skipped : skipped + len(times)])
        return result.addcmul_(noise, self._noise_scale)

    def _windows(self, times: TimeAxis) -> tuple[int, int, int]:
        """The steps of output in a window, those before the first time, and all that are read."""
        spec, skipped = self._spec, 0
        if spec.windows_on_dates:
            window, skipped = spec.window, int(times.numbers[0]) % spec.window
        else:
            window = -(-len(times) // -(-len(times) // _LONGEST_WINDOW))
        return window, skipped, -(-(skipped + len(times)) // window) * window + spec.network.burn_in

    def _shaped(self, table: Tensor, window: int, expectation: bool) -> Tensor:
        """The networks' outputs (center with a network, variable, time). It uses the table up."""
        network, parts = self._spec.network, []
        arguments = network, self._weights, table, self._factors, self._rows, self._static
        if not expectation and (samples := compiled_sample(*arguments)) is not None:
            return samples
        scaled = table[: self._sizes[0]].mul_(self._factors[: self._sizes[0], None])
        if (limit := network.input_limit) is not None:
            scaled.clamp_(-limit, limit)
        series = table.unfold(1, window + network.burn_in, window).mT
        each = 2 * network.inner.outputs * series[0].numel()
        block = max(block_values(self._device) // each, 1)
        for first in range(0, len(self._rows), block):
            some = slice(first, first + block)
            inputs = ConeInputs(series, self._rows[some], self._static[some])
            shared = self._spec.settings.share_weights
            weights = {name: w if shared else w[some] for name, w in self._weights.items()}
            if expectation:
                parts.append(network.mean(weights, inputs))
            else:
                parts.append(network.forward(weights, inputs)[0])
        return torch.cat(parts).flatten(2)
