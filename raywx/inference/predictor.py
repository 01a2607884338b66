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

from raywx.data.times import TimeAxis
from raywx.inference import parts
from raywx.inference.gridded import Gridder, with_speed
from raywx.inference.manifest import Manifest, Stage
from raywx.inference.training_range import RangeExceedance, TrainingRange
from raywx.models.climatology import trend_half_width
from raywx.models.debias.linear import FILTER_HALF_WIDTH, LinearCorrection
from raywx.models.downscale.downscaler import Downscaler, Key
from raywx.models.downscale.generator import Generator
from raywx.models.network_spec import Networks
from raywx.models.windows import WINDOW
from raywx.store.storage import Location

# Gives a member's coarse coefficients (center, variable, time) from one index to another.
Read = Callable[[int, int], np.ndarray]


@dataclass(frozen=True)
class Stretch:
    """Step 1's result on some times. The arrays are coarse coefficients (center, variable, time).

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
    raw: np.ndarray
    debiased: np.ndarray
    trend: np.ndarray


class Predictor:
    """A trained model. Its parts are read when they are first needed.

    Args:
        root: The run folder.
        manifest: The model's description, which names the folders of its parts.
        device: Where the networks run.

    Raises:
        ConfigError: The model needs a user's module that cannot be imported or has changed.
    """

    def __init__(self, root: Location, manifest: Manifest, device: torch.device) -> None:
        self.root, self.manifest, self.device = root, manifest, device
        self.gridder = Gridder(root, manifest)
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
        return parts.read_fitted(LinearCorrection, self._folder("step1"), "start")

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
        return parts.read_fitted(TrainingRange, self._folder("debiased"), "extent")

    @cached_property
    def _gains(self) -> dict[int, np.ndarray]:
        if "levels" not in self.manifest.parts or not self.manifest.calibrate:
            return {}
        gains = parts.arrays_file(self._folder("levels"), "levels").read_arrays()["gains"]
        return dict(zip(self.manifest.layout.fine_levels, gains, strict=True))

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

        raw = read(begin, end)
        z, trend = self._linear_correction.standardise(
            raw, times[begin:end], half_width, slice(low - begin, high - begin)
        )
        if networks := self._networks:
            all_centers = np.arange(len(z))
            # The residual connection, as in training.
            z[networks.spec.centers] += networks.increments(
                z, all_centers, times[low:high], self.device
            )
        inner, kept = slice(first - low, last - low), times[first:last]
        debiased = self._linear_correction.restore(z[..., inner], kept)
        keep = slice(start - first, stop - first)
        return Stretch(
            kept, keep, raw[..., first - begin : last - begin], debiased, trend[..., inner]
        )

    def downscale(self, stretch: Stretch, keys: Sequence[Key]) -> Iterator[np.ndarray]:
        """Apply Step 2. Yield all levels (center, variable, time) for each noise key."""
        layout, mean = self.manifest.layout, self.downscaler.units.mean
        for result in self.downscaler(stretch.debiased, stretch.times, keys, self.device):
            for level, gain in self._gains.items():
                span = layout.span(level)
                result[span] = mean[span] + gain[:, None] * (result[span] - mean[span])
            yield result

    def coefficients(
        self, stretch: Stretch, stage: Stage, keys: Sequence[Key] = ()
    ) -> Iterator[np.ndarray]:
        """Yield a stage's levels (center, variable, time), without the trend."""
        return self.downscale(stretch, keys) if stage == "full" else iter([stretch.debiased])

    def fields(
        self, stretch: Stretch, stage: Stage, keys: Sequence[Key] = ()
    ) -> Iterator[np.ndarray]:
        """Yield calibrated fields (point, variable, time) on the output grid, at the kept times.

        Args:
            stretch: The result of `debias`.
            stage: "debiased" yields one field, and "full" one for each key.
            keys: The (seed, member) of each realisation's noise.

        Raises:
            InputError: The output overflows, because the GCM's values are far too large.
        """
        return self.gridder.fields(self.coefficients(stretch, stage, keys), stretch, stage)

    def outputs(
        self, stretch: Stretch, stage: Stage, keys: Sequence[Key] = ()
    ) -> Iterator[np.ndarray]:
        """Yield `fields`, with the wind speed appended if the model derives winds."""
        for fields in self.fields(stretch, stage, keys):
            yield with_speed(fields) if self.manifest.winds else fields

    def raw_fields(self, raw: np.ndarray) -> np.ndarray:
        """The modelled variables (point, variable, time) of coarse coefficients."""
        return self.gridder.raw_fields(raw)

    def excess(self, stretch: Stretch) -> RangeExceedance:
        """Measure how far the GCM goes beyond the training range in a stretch."""
        fields = self.raw_fields(stretch.raw[..., stretch.keep])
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
