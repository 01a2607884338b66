"""From wavelet coefficients to finished fields on the output grid."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from raywx.data.bounds import Bound, in_order
from raywx.data.boxes import cell_values
from raywx.data.reader import MemberReader
from raywx.data.times import TimeAxis
from raywx.errors import InputError
from raywx.inference import parts
from raywx.inference.manifest import Manifest, Stage
from raywx.models.arrays import on_device
from raywx.models.calibration import Calibration
from raywx.models.cell_calibration import CellCalibration
from raywx.models.debias.linear import FILTER_HALF_WIDTH
from raywx.models.dependence import Dependence
from raywx.models.operations import Array, download, upload
from raywx.models.rain_change import WIDTH, change_factor
from raywx.models.synthesis import DeviceSynthesis, Levels, by_level
from raywx.store.storage import Location


class Debiased(Protocol):
    """What the grid points need of Step 1's result. `predictor.Stretch` explains each part."""

    @property
    def times(self) -> TimeAxis: ...
    @property
    def keep(self) -> slice: ...
    @property
    def trend(self) -> Tensor: ...
    @property
    def raw(self) -> Tensor: ...
    @property
    def debiased(self) -> Tensor: ...


@dataclass(frozen=True)
class Fields:
    """Finished fields on a device, which has not been waited for.

    Attributes:
        values: (point, output, time), with NaN where masked.
        times: Their times.
        sums: (time,). The sum over the unmasked values, which shows an overflow.
    """

    values: Tensor
    times: TimeAxis
    sums: Tensor

    def checked(self) -> Tensor:
        """Wait for the values, and return them. Raises InputError if they have overflowed."""
        require_finite(download(self.sums)[None, None], self.times)
        return self.values


@dataclass(frozen=True)
class _Calibrations:
    """One stage's calibrations, of the variables `to_levels` and of those `to_cells`."""

    levels: Calibration | None = None
    cells: tuple[CellCalibration, Dependence] | None = None


class Gridder:
    """The part of a trained model that follows the two steps: synthesis and calibration.

    Args:
        root: The run folder.
        manifest: The model's description, which names the folders of its parts.
        device: Where to compute. The calibration to cells, bounds and rain stay on the host.
    """

    def __init__(self, root: Location, manifest: Manifest, device: torch.device) -> None:
        self._root, self._manifest, self._masked = root, manifest, ~manifest.valid
        self.synthesis = manifest.sites.synthesis(manifest.layout, manifest.wind_sources)
        self._device, self._synthesise = device, DeviceSynthesis(self.synthesis)
        self._mask = upload(self._masked[..., None], device) if self._masked.any() else None
        self._on_device: dict[tuple[Stage, tuple[int, ...]], Calibration] = {}
        self._calibrations: dict[Stage, _Calibrations] = {}

    def _calibration(self, stage: Stage) -> _Calibrations:
        manifest = self._manifest
        # A stage is missing from the parts only while its calibration is being fitted.
        if stage not in manifest.parts or not manifest.calibrate:
            return _Calibrations()
        if stage not in self._calibrations:
            read = partial(parts.read_fitted, folder=self._root / manifest.parts[stage])
            self._calibrations[stage] = _Calibrations(
                read(Calibration, name="calibration") if manifest.to_levels else None,
                (read(CellCalibration, name="cells"), read(Dependence, name="dependence"))
                if manifest.to_cells
                else None,
            )
        return self._calibrations[stage]

    def margin(self, stage: Stage) -> int:
        """The steps that `fields` needs to each side of the times that it keeps."""
        return FILTER_HALF_WIDTH + self._manifest.rain_margin * (stage in self._manifest.parts)

    def uncalibrated(self, coefficients: Array) -> np.ndarray:
        """The sum (point, variable, time) of some levels, which is 0 where there is no data."""
        return download(self._sum(coefficients, range(len(self._manifest.synthesised))))

    def raw_fields(self, raw: Array) -> np.ndarray:
        """Like `uncalibrated`, without derived winds."""
        return download(self.raw_tensor(raw))

    def raw_tensor(self, raw: Array) -> Tensor:
        """`raw_fields`, left on the device."""
        return self._sum(raw, range(raw.shape[1]))

    def _sum(self, coefficients: Array, channels: Sequence[int]) -> Tensor:
        levels = by_level(self._manifest.layout, coefficients, self._device)
        return self._fill(self._synthesise(levels, channels), channels, 0)

    def _fill(self, fields: Tensor, channels: Sequence[int], value: float) -> Tensor:
        """Set the masked points of some synthesised variables (point, channel, time), in place."""
        if self._mask is not None:
            for place, channel in enumerate(channels):
                fields[:, place].masked_fill_(self._mask[:, channel], value)
        return fields

    def fields(
        self, results: Iterable[Levels], stretch: Debiased, stage: Stage, names: Sequence[str]
    ) -> Iterator[Fields]:
        """Yield finished fields at the kept times. Only what `names` needs is computed.

        Args:
            results: Each realisation's fine levels at the stretch's times.
            stretch: The result of Step 1.
            stage: The stage that made the results.
            names: The wanted ones among the model's outputs.
        """
        manifest, times = self._manifest, stretch.times[stretch.keep]
        made = manifest.synthesised
        sources = {name: [name] if name in made else made[-2:] for name in names}
        channels = sorted({made.index(source) for group in sources.values() for source in group})
        on_host = bool(manifest.to_cells or manifest.bounded or manifest.ordered)
        if on_host:
            joined = (torch.cat([stretch.debiased, *fine.values()]) for fine in results)
            found: Iterator[Tensor] = (
                upload(fields[:, channels], self._device)
                for fields in self._finished_on_host(joined, stretch, stage)
            )
        else:
            found = self._finished(results, stretch, stage, channels)
        for values in found:
            sums = values.new_zeros(len(times)) if on_host else values.sum((0, 1))
            self._fill(values, channels, np.nan)
            if list(names) != (held := [made[channel] for channel in channels]):
                columns = ([values[:, held.index(s)] for s in sources[name]] for name in names)
                outputs = [torch.hypot(*pair) if pair[1:] else pair[0] for pair in columns]
                values = torch.stack(outputs, 1) if outputs[1:] else outputs[0][:, None]
            yield Fields(values, times, sums)

    def _finished(
        self, results: Iterable[Levels], stretch: Debiased, stage: Stage, channels: list[int]
    ) -> Iterator[Tensor]:
        """Yield some synthesised variables, calibrated and with their trend, at the kept times."""
        coarse, keep = self._sum(stretch.debiased, channels), stretch.keep
        trend, calibrate = self._sum(stretch.trend[..., keep], channels), None
        if stored := self._calibration(stage).levels:
            if (key := (stage, tuple(channels))) not in self._on_device:
                self._on_device[key] = on_device(stored, self._device, (slice(None), channels))
            calibrate = self._on_device[key].at(stretch.times, self._device, keep, trend)
        for fine in results:
            fields = self._synthesise(fine, channels, onto=coarse) if fine else coarse.clone()
            self._fill(fields, channels, 0)
            yield calibrate(fields) if calibrate else fields[..., keep].add_(trend)

    def _finished_on_host(
        self, results: Iterable[Tensor], stretch: Debiased, stage: Stage
    ) -> Iterator[np.ndarray]:
        """Yield all synthesised variables at the kept times, from all levels without the trend.

        Raises:
            InputError: The output overflows, because the GCM's values are far too large.
        """
        manifest, times, calibration = self._manifest, stretch.times, self._calibration(stage)
        extra = self.margin(stage) - FILTER_HALF_WIDTH
        wide = slice(max(stretch.keep.start - extra, 0), min(stretch.keep.stop + extra, len(times)))
        keep = slice(stretch.keep.start - wide.start, stretch.keep.stop - wide.start)
        trend = self.uncalibrated(stretch.trend[..., wide])
        raw = self.raw_fields(stretch.raw[..., wide]) if extra else None
        for coefficients in results:
            fields = self.uncalibrated(coefficients)
            if calibration.levels:
                chosen = manifest.to_levels if manifest.to_cells else slice(None)
                fields[:, chosen] = calibration.levels(fields[:, chosen], times)
            finished = fields[..., wide] + trend
            if calibration.cells:
                (cells, dependence), own = calibration.cells, manifest.to_cells
                finished[:, own] = cells(
                    fields[:, own], trend[:, own], times, wide, dependence, manifest.cell_bounds
                )
                if raw is not None:
                    self._keep_change(finished, raw, cells.usual, times[wide])
            require_finite(finished, times[wide])
            yield self._physical(finished[..., keep])

    def _keep_change(
        self, fields: np.ndarray, raw: np.ndarray, usual: np.ndarray, times: TimeAxis
    ) -> None:
        """Scale each variable like rain in place, so that it changes as the GCM's `raw` does."""
        manifest, shape = self._manifest, (*self._manifest.sites.cells.shape, 2, -1)
        for row, (i, bound) in enumerate(zip(manifest.to_cells, manifest.cell_bounds, strict=True)):
            if bound and bound.rain:
                amounts = bound.physical(np.stack([raw[:, i], fields[:, i]], axis=1))
                factor = change_factor(
                    amounts.reshape(shape),
                    usual[:, row].reshape(shape),
                    times,
                    manifest.rain_margin,
                    round(WIDTH * manifest.points_per_ring),
                )
                fields[:, i] *= factor.reshape(len(fields), -1) ** bound.power

    def _physical(self, fields: np.ndarray) -> np.ndarray:
        """Give synthesised fields their units, bounds and masks, in place."""
        for i, bound in self._manifest.bounded.items():
            fields[:, i] = bound.physical(fields[:, i])
        for group in self._manifest.ordered:
            places = [list(self._manifest.variables).index(name) for name in group]
            shared = np.flatnonzero(~self._masked[:, places].any(1))[:, None]
            bounds = [self._manifest.bounds.get(name, Bound()) for name in group]
            fields[shared, places] = in_order(fields[shared, places], bounds)
        fields[self._masked] = np.nan
        return fields

    def cells(self, reference: MemberReader) -> np.ndarray:
        """The reference's own values (point, variable `to_cells`, time), or NaN."""
        manifest, names = self._manifest, list(self._manifest.variables)
        values = np.empty((manifest.points, len(manifest.to_cells), len(reference.times)), "f4")
        found = cell_values(reference, *manifest.sites.positions) if manifest.to_cells else {}
        for row, (i, bound) in enumerate(zip(manifest.to_cells, manifest.cell_bounds, strict=True)):
            values[:, row] = bound.clip(found[names[i]]) if bound else found[names[i]]
        values[self._masked[:, manifest.to_cells]] = np.nan
        return values

    def level_sum(self, coefficients: np.ndarray) -> np.ndarray:
        """The sum (point, variable, time) of some levels, in physical units and with masks."""
        return self._physical(self.uncalibrated(coefficients))

    def reference_fields(self, coefficients: np.ndarray, reference: MemberReader) -> np.ndarray:
        """The reference (point, variable, time) that an output should resemble; NaN in its holes.

        Args:
            coefficients: Its levels (center, variable, time), up to the last that the output has.
            reference: Its reader, with the same times.
        """
        fields = self.level_sum(coefficients)
        fields[:, self._manifest.to_cells] = self.cells(reference)
        return fields


def with_speed(fields: np.ndarray) -> np.ndarray:
    """Append the wind speed on axis 1, whose last two variables are u and v."""
    return np.concatenate([fields, np.hypot(fields[:, -2:-1], fields[:, -1:])], axis=1)


def require_finite(fields: np.ndarray, times: TimeAxis) -> None:
    """Raise InputError if fields (point, variable, time) have overflowed."""
    if not np.isfinite(fields).all():
        bad = int(np.isfinite(fields).all((0, 1)).argmin())
        raise InputError(
            f"the output overflows near {times.label(bad)}: the GCM is far beyond any weather "
            "there; check its units and fill values"
        )
