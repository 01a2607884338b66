"""Apply both steps, synthesis and calibration to any stretch of a member's times.

A stretch is computed from its own times and a bounded margin on each side. So the result does not
depend on how time is cut into stretches, nor on which worker computes them.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from raywx.data.times import TimeAxis
from raywx.inference import parts
from raywx.inference.gridded import Fields, Gridder
from raywx.inference.manifest import Manifest, Stage
from raywx.inference.training_range import RangeExceedance, TrainingRange
from raywx.models.arrays import on_device
from raywx.models.climatology import trend_half_width
from raywx.models.debias.linear import FILTER_HALF_WIDTH, LinearCorrection
from raywx.models.downscale.downscaler import Downscaler, Key
from raywx.models.downscale.generator import Generator
from raywx.models.network_spec import Networks
from raywx.models.operations import Array, download, upload
from raywx.models.synthesis import by_level
from raywx.models.windows import WINDOW
from raywx.store.storage import Location

# Gives a member's coarse coefficients (center, variable, time) from one index to another.
Read = Callable[[int, int], Array]


@dataclass(frozen=True)
class Stretch:
    """Step 1's result on some times. The tensors are coarse levels (center, variable, time).

    Attributes:
        times: The times that were asked for, with the margins that later stages need.
        keep: The part of `times` that was asked for.
        raw: The GCM.
        debiased: The debiased GCM, without its trend.
        trend: The trend, which is added last of all. At the coarsest levels a change of climate is
            many times the weather, and Step 2 would extrapolate it into false fine scales.
    """

    times: TimeAxis
    keep: slice
    raw: Tensor
    debiased: Tensor
    trend: Tensor


class Predictor:
    """A trained model. Its parts are read when they are first needed.

    Args:
        root: The run folder.
        manifest: The model's description, which names the folders of its parts.
        device: Where to compute.

    Raises:
        ConfigError: The model needs a user's module that cannot be imported or has changed.
    """

    def __init__(self, root: Location, manifest: Manifest, device: torch.device) -> None:
        self.root, self.manifest, self.device = root, manifest, device
        self.gridder = Gridder(root, manifest, device)
        self.synthesis = self.gridder.synthesis
        # Parts with a user's module are read now, so that a missing one is reported on loading.
        if manifest.step1.network is not None:
            _ = self._networks
        if manifest.step2.network is not None and "step2" in manifest.parts:
            _ = self.downscaler

    def _folder(self, part: str) -> Location:
        return self.root / self.manifest.parts[part]

    @cached_property
    def _linear_correction(self) -> LinearCorrection:
        stored = parts.read_fitted(LinearCorrection, self._folder("step1"), "start")
        return on_device(stored, self.device)

    @cached_property
    def _networks(self) -> Networks | None:
        m = self.manifest
        spec = parts.debias_spec(m.layout, len(m.variables), m.step1)
        return parts.read_networks(self._folder("step1"), spec)

    @cached_property
    def downscaler(self) -> Downscaler | Generator:
        m = self.manifest
        return parts.read_downscaler(self._folder("step2"), m.layout, list(m.variables), m.step2)

    @cached_property
    def _training_range(self) -> TrainingRange:
        stored = parts.read_fitted(TrainingRange, self._folder("debiased"), "extent")
        return on_device(stored, self.device)

    @cached_property
    def _gains(self) -> dict[int, tuple[Tensor, Tensor]]:
        """By fine level, the factor on its coefficients and the term that keeps their mean."""
        manifest, found = self.manifest, {}
        if "levels" in manifest.parts and manifest.calibrate:
            gains = parts.arrays_file(self._folder("levels"), "levels").read_arrays()["gains"]
            for level, gain in zip(manifest.layout.fine_levels, gains[..., None], strict=True):
                rest = (1 - gain) * self.downscaler.units.mean[manifest.layout.span(level)]
                found[level] = upload(gain, self.device), upload(rest, self.device)
        return found

    def debias(self, read: Read, times: TimeAxis, start: int, stop: int, stage: Stage) -> Stretch:
        """Apply Step 1 to some of a member's times.

        Args:
            read: Reads the member's coarse coefficients between two time indices.
            times: All the member's times.
            start: The first index wanted.
            stop: The index after the last one wanted.
            stage: The stage that the result is for. "full" needs a longer margin.
        """
        settings = self.manifest.step1
        half_width = (
            trend_half_width(settings.trend_days, times.step) if settings.closed_form else 0
        )
        segment_start, _ = _segment(times, start)
        _, segment_stop = _segment(times, stop - 1)
        before = after = self.gridder.margin(stage)
        if stage == "full":
            before, after = before + self.downscaler.history, after + self.downscaler.lookahead
        first, last = max(start - before, segment_start), min(stop + after, segment_stop)
        # The networks' windows are counted from the start of the gap-free segment. The one before
        # `first` is discarded: it gives the next window its burn-in, clear of the filter's edge.
        window = self._networks.spec.window if self._networks else WINDOW
        low = segment_start + max((first - segment_start) // window - 1, 0) * window
        high = min(last + FILTER_HALF_WIDTH, segment_stop)
        ends = times.seconds[[low, high - 1]] + np.array([-half_width, half_width + 1]) * times.step
        begin, end = map(int, np.searchsorted(times.seconds, ends))

        raw = upload(read(begin, end), self.device)
        z, trend = self._linear_correction.standardise_tensor(
            raw, times[begin:end], half_width, slice(low - begin, high - begin)
        )
        if networks := self._networks:
            networks.add_to(z, times[low:high])  # the residual connection, as in training
        inner, kept = slice(first - low, last - low), times[first:last]
        debiased = self._linear_correction.restore_tensor(z[..., inner], kept)
        keep = slice(start - first, stop - first)
        return Stretch(
            kept, keep, raw[..., first - begin : last - begin], debiased, trend[..., inner]
        )

    def fine_levels(self, stretch: Stretch, keys: Sequence[Key]) -> Iterator[dict[int, Tensor]]:
        """Apply Step 2. For each noise key, yield each fine level's (center, variable, time)."""
        model, layout = self.downscaler, self.manifest.layout
        if isinstance(model, Generator):
            results = model.fine_levels(stretch.debiased, stretch.times, keys)
        else:
            joined = model(download(stretch.debiased), stretch.times, keys, self.device)
            split = (by_level(layout, result, self.device) for result in joined)
            results = ({level: levels[level] for level in layout.fine_levels} for levels in split)
        for fine in results:
            for level, (gain, rest) in self._gains.items():
                fine[level].mul_(gain).add_(rest)
            yield fine

    def coefficients(
        self, stretch: Stretch, stage: Stage, keys: Sequence[Key] = ()
    ) -> Iterator[Tensor]:
        """Yield all of a stage's levels (center, variable, time), without the trend."""
        for fine in self.fine_levels(stretch, keys) if stage == "full" else [{}]:
            yield torch.cat([stretch.debiased, *fine.values()])

    def device_outputs(
        self, stretch: Stretch, stage: Stage, keys: Sequence[Key], names: Sequence[str]
    ) -> Iterator[Fields]:
        """Yield calibrated fields on the output grid, at the kept times, and on the device.

        Args:
            stretch: The result of `debias`.
            stage: "debiased" yields one field, and "full" one for each key.
            keys: The (seed, member) of each realisation's noise.
            names: The wanted ones among the model's outputs.
        """
        results = self.fine_levels(stretch, keys) if stage == "full" else [{}]
        return self.gridder.fields(results, stretch, stage, names)

    def outputs(
        self, stretch: Stretch, stage: Stage, keys: Sequence[Key] = ()
    ) -> Iterator[np.ndarray]:
        """Yield all of `device_outputs` on the host, as (point, output, time).

        Raises:
            InputError: The output overflows, because the GCM's values are far too large.
        """
        for fields in self.device_outputs(stretch, stage, keys, list(self.manifest.outputs)):
            yield download(fields.checked())

    def fields(
        self, stretch: Stretch, stage: Stage, keys: Sequence[Key] = ()
    ) -> Iterator[np.ndarray]:
        """Yield `outputs` without a derived wind speed."""
        for fields in self.device_outputs(stretch, stage, keys, self.manifest.synthesised):
            yield download(fields.checked())

    def raw_fields(self, raw: Array) -> np.ndarray:
        """The modelled variables (point, variable, time) of coarse coefficients."""
        return self.gridder.raw_fields(raw)

    def excess(self, stretch: Stretch) -> RangeExceedance:
        """Measure how far the GCM goes beyond the training range in a stretch."""
        fields = self.gridder.raw_tensor(stretch.raw[..., stretch.keep])
        return self._training_range.excess(fields, stretch.times[stretch.keep])


def _segment(times: TimeAxis, index: int) -> tuple[int, int]:
    """The gap-free range that holds `index`, found without a pass over the whole axis."""

    def missing_before(i: int) -> int:
        return int(times.seconds[i] - times.seconds[0]) // times.step - i

    here, everything = missing_before(index), range(len(times))
    first, last = (bisect_left(everything, n, key=missing_before) for n in (here, here + 1))
    return first, last


_open: dict[tuple[str, str, str], Predictor] = {}


def open_predictor(root: Location, manifest: Manifest, device: torch.device) -> Predictor:
    """Return a predictor, reused between a worker's tasks. Stored parts never change."""
    key = root.url, manifest.model_dump_json(), str(device)
    if key not in _open:
        _open.clear()
        _open[key] = Predictor(root, manifest, device)
    return _open[key]
