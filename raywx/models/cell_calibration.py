"""Calibrate variables to the reference's own cells, and not to the sum of its wavelet levels.

    z = filter(dependence((field - mean(t)) / scale))   with the output's own climatology
    x = reference_mean(t) + reference_scale * z         which holds each cell's fixed detail
    output = quantile_map(x) + trend                    or, if bounded, quantile_map(x + trend)

Arrays are (point, variable, time), in the form that the wavelets hold.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from raywx.data.bounds import Bound
from raywx.data.times import TimeAxis
from raywx.models.climatology import Climatology, design, fit_mean
from raywx.models.debias.linear import Series
from raywx.models.dependence import Dependence, Finished, shrunk_target
from raywx.models.persistence import autocorrelation, filtered, gain_step
from raywx.models.quantile_map import QuantileMap
from raywx.models.rain_change import usual_amounts

Bounds = Sequence[Bound | None]  # by variable
_TREND_GAINS = 0.2, 5.0
_ROUNDS = 2  # of fitting each point's own filter


@dataclass(frozen=True)
class CellSample:
    """The training data at some points.

    Attributes:
        reference: The reference, with its holes filled in.
        known: Where its values are real, and not filled in.
        members: The model's uncalibrated fields for each GCM member, without their trend.
        trends: Each member's trend.
        raws: Each member's coarse fields before any correction.
        bounds: Each variable's bounds.
        harmonics: The annual harmonics in a climatology.
    """

    reference: Series
    known: np.ndarray
    members: list[Series]
    trends: list[np.ndarray]
    raws: list[np.ndarray]
    bounds: Bounds
    harmonics: int

    def compared(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Join one array (..., time) for each member, at the times in the reference's seasons."""
        pairs = zip(arrays, self.members, strict=True)
        return np.concatenate([array[..., member.compared] for array, member in pairs], axis=-1)

    @cached_property
    def seasons(self) -> np.ndarray:
        return self.compared([member.times.season() for member in self.members])

    @cached_property
    def climatologies(self) -> tuple[Climatology, Climatology]:
        """The output's and the reference's. Their annual cycles differ only by a cell's detail."""
        output = _climatology(self.members, self.harmonics, None)
        return output, _climatology([self.reference], self.harmonics, output)

    @cached_property
    def anomalies(self) -> list[Series]:
        return [_standardised(self.climatologies[0], member) for member in self.members]

    @cached_property
    def trend_gain(self) -> np.ndarray:
        """1, or for rain the ratio of the reference's spread to the GCM's."""
        weather = self.compared(self.raws) - self.compared(self.trends)
        ratio = self.reference.values.std(-1) / (weather.std(-1) + np.float32(1e-20))
        rain = [bool(bound and bound.rain) for bound in self.bounds]
        return np.where(rain, ratio.clip(*_TREND_GAINS), np.float32(1))[..., None]

    @cached_property
    def _physical_climatology(self) -> Climatology:
        values = _physical(self.reference.values, self.bounds)
        return _climatology([replace(self.reference, values=values)], self.harmonics, None)

    def _as_finished(self, members: list[Series]) -> Finished:
        physical = [replace(m, values=_physical(m.values, self.bounds)) for m in members]
        within = [replace(m, values=_modelled(m.values, self.bounds)) for m in physical]
        return Finished(
            [_standardised(self.climatologies[1], m) for m in within],
            [_standardised(self._physical_climatology, m) for m in physical],
        )

    @cached_property
    def target(self) -> Finished:
        """The reference, in the forms that the finished fields are compared in."""
        return self._as_finished([self.reference])

    def totals(self, anomalies: list[np.ndarray]) -> list[np.ndarray]:
        """Each member on the reference's climatology, with its trend."""
        return [
            _restored(self.climatologies[1], z, member.times) + trend * self.trend_gain
            for z, member, trend in zip(anomalies, self.members, self.trends, strict=True)
        ]

    def map_to_reference(self, values: np.ndarray) -> QuantileMap:
        """The map from values at the compared times to the reference's.

        Filled holes count, except in a bounded variable: they are seldom exactly at its bound.
        """
        counted = self.known | ~_is_bounded(self.bounds) | ~self.known.any(-1, keepdims=True)
        target = np.where(counted, self.reference.values, np.nan)
        return QuantileMap.fit(values, self.seasons, target, self.reference.times.season())

    def finished(self, anomalies: list[np.ndarray]) -> Finished:
        """What the members' corrected anomalies end as, in the form of `target`."""
        totals = self.totals(anomalies)
        mapping = self.map_to_reference(self.compared(totals))
        pairs = zip(totals, self.members, strict=True)
        return self._as_finished(
            [replace(m, values=mapping(x, m.times.season())) for x, m in pairs]
        )


@dataclass(frozen=True)
class SharedFit:
    """The dependence, with what fitting each point needs of the anchors.

    Attributes:
        dependence: The fitted correction.
        regression: (variable, time, pattern). Gives a point's patterns from its reference series.
        amplitudes: Each member's amplitudes (variable, pattern, time).
    """

    dependence: Dependence
    regression: np.ndarray
    amplitudes: list[np.ndarray]

    @classmethod
    def fit(cls, anchors: np.ndarray, sample: CellSample, correct: bool) -> "SharedFit":
        """Fit to the sample at the points `anchors`. Unless `correct`, nothing is changed."""
        dependence = Dependence.none(len(sample.bounds))
        if correct:
            dependence = Dependence.fit(anchors, sample.anomalies, sample.target, sample.finished)
        count = len(dependence.anchors)
        series = dependence.amplitudes(sample.target.modelled[0].values[:count])
        regression = series / ((series**2).sum(-1, keepdims=True) + np.float32(1e-20))
        amplitudes = [dependence.amplitudes(m.values[:count]) for m in sample.anomalies]
        return cls(dependence, regression.mT, amplitudes)


@dataclass(frozen=True)
class CellCalibration:
    """Each point's own part of the calibration. Arrays are (point, variable, ...).

    Attributes:
        output: The seasonal mean and the scale of the uncalibrated fields.
        reference: Those of the reference's cells.
        trend_gain: The factor on the trend.
        patterns: The patterns of the `Dependence`.
        log_gain: The filter in time, by frequency.
        mapping: The map to the reference's distribution.
        usual: (..., 2, season). The means of the GCM and of the output, for `change_factor`.
    """

    output: Climatology
    reference: Climatology
    trend_gain: np.ndarray
    patterns: np.ndarray
    log_gain: np.ndarray
    mapping: QuantileMap
    usual: np.ndarray

    @classmethod
    def fit(cls, sample: CellSample, shared: SharedFit) -> "CellCalibration":
        """Fit the sample's points: their patterns, then their filters, then their maps."""
        by_variable = sample.target.modelled[0].values.swapaxes(0, 1)
        patterns = (by_variable @ shared.regression).swapaxes(0, 1)
        mixed = [
            replace(m, values=shared.dependence(m.values, patterns, amplitudes))
            for m, amplitudes in zip(sample.anomalies, shared.amplitudes, strict=True)
        ]
        log_gain = _own_filters(sample, mixed, shared.dependence.log_gain)
        total = sample.compared(
            sample.totals([filtered(m.values, m.times, log_gain) for m in mixed])
        )
        mapping, seasons = sample.map_to_reference(total), sample.seasons
        mapped = mapping(total, seasons)
        if not all(sample.bounds):
            # The trend is added after such a variable's map, so the map must leave room for it.
            trend = sample.compared(sample.trends)
            alone = QuantileMap.fit(total - trend, seasons, mapped - trend, seasons)
            inside = _is_bounded(sample.bounds)[..., None]
            mapping = QuantileMap(
                np.where(inside, mapping.knots, alone.knots),
                np.where(inside, mapping.images, alone.images),
            )
        both = [
            _physical(values, sample.bounds) for values in (sample.compared(sample.raws), mapped)
        ]
        usual = usual_amounts(np.stack(both, axis=2), seasons)
        return cls(*sample.climatologies, sample.trend_gain, patterns, log_gain, mapping, usual)

    def __call__(
        self,
        fields: np.ndarray,
        trend: np.ndarray,
        times: TimeAxis,
        keep: slice,
        dependence: Dependence,
        bounds: Bounds,
    ) -> np.ndarray:
        """Calibrate `fields` at `times`. The result, like `trend`, is at the times `keep`."""
        z = (fields - self.output.mean_at(times)) / self.output.scale_at(times)
        z = dependence(z, self.patterns, dependence.amplitudes(z[dependence.anchors]))
        z = filtered(z, times, self.log_gain)[..., keep]
        weather, inside = _restored(self.reference, z, times[keep]), _is_bounded(bounds)
        trend = trend * self.trend_gain
        return self.mapping(weather + trend * inside, times[keep].season()) + trend * ~inside


def _own_filters(sample: CellSample, members: list[Series], shared: np.ndarray) -> np.ndarray:
    """Adjust the shared log gain, where a point's persistence differs by more than chance."""
    log_gain = np.repeat(shared[None], len(sample.known), axis=0)
    wanted = autocorrelation(sample.target.physical, 1)[..., 1:]
    noise = (1 - wanted**2) * (1 / len(sample.reference.times) + 1 / len(sample.seasons))
    for i in range(_ROUNDS):
        fields = sample.finished([filtered(m.values, m.times, log_gain) for m in members])
        found = autocorrelation(fields.physical, 2)
        if i == 0:
            wanted = shrunk_target(wanted, found[..., 1:2], noise)
        log_gain = log_gain + gain_step(found, wanted - found[..., 1:2], np.array([1]))
    return log_gain.astype(np.float32)


def _climatology(members: list[Series], harmonics: int, prior: Climatology | None) -> Climatology:
    """A seasonal mean, shrunk towards the prior's cycle, and a scale that is the same all year."""
    values = np.concatenate([m.values[..., m.compared] for m in members], axis=-1)
    terms = np.concatenate([design(m.times[m.compared], harmonics) for m in members], axis=-1)
    mean = fit_mean(values, terms, harmonics, prior.mean if prior else None)
    log_scale = np.zeros((*mean.shape[:-1], 1 + 2 * harmonics), np.float32)
    log_scale[..., 0] = np.log((values - mean @ terms).std(-1) + np.float32(1e-18))
    return Climatology(mean, log_scale)


def _standardised(climatology: Climatology, series: Series) -> Series:
    anomalies = series.values - climatology.mean_at(series.times)
    return replace(series, values=anomalies / climatology.scale_at(series.times))


def _restored(climatology: Climatology, z: np.ndarray, times: TimeAxis) -> np.ndarray:
    return climatology.mean_at(times) + climatology.scale_at(times) * z


def _is_bounded(bounds: Bounds) -> np.ndarray:
    return np.array([[bound is not None] for bound in bounds])


def _physical(values: np.ndarray, bounds: Bounds) -> np.ndarray:
    columns = [b.physical(values[:, i]) if b else values[:, i] for i, b in enumerate(bounds)]
    return np.stack(columns, axis=1)


def _modelled(values: np.ndarray, bounds: Bounds) -> np.ndarray:
    columns = [b.modelled(values[:, i]) if b else values[:, i] for i, b in enumerate(bounds)]
    return np.stack(columns, axis=1)
