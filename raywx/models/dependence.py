"""A linear correction of how grid points and variables vary together, in space and in time.

    amplitudes = projection' z                        the reference's leading patterns
    z = filter(rest * z + patterns (mixing - rest) amplitudes)

`z` is a standardised anomaly. The wavelet steps correct each center by itself, and a quantile map
changes every correlation. So this is fitted in rounds, until the *finished* fields have the
reference's covariances and autocorrelation. A covariance is corrected only as far as its error
exceeds the sampling noise of the two records.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from raywx.models.debias.linear import Series
from raywx.models.persistence import FREQUENCIES, autocorrelation, filtered, gain_step

_MOST_PATTERNS, _TIMES_PER_PATTERN = 48, 40
_ROUNDS = 5
_LAGS = np.array([1, 2, 4])  # the steps at which the autocorrelation is matched
_MOST_GAIN = 2.0  # on any combination of the amplitudes, and on the rest
# Variances below this share of a point's are not matched, which keeps noise from being amplified.
_FLOOR = 0.003
# The sampling noise is the scatter between batches: their least length, and limits on their number.
_BATCH_STEPS, _BATCHES = 30, (4, 100)


class Finished(NamedTuple):
    """Finished fields as standardised anomalies, in two forms. Each has a series for each member.

    Attributes:
        modelled: In the form that the wavelets hold. Covariances are matched in it, because those
            of rain itself hang on a few downpours.
        physical: In the variables' own units, in which persistence is matched.
    """

    modelled: list[Series]
    physical: list[Series]


class _Statistics(NamedTuple):
    covariance: np.ndarray  # of the amplitudes
    noise: np.ndarray  # the sampling variance of each covariance
    rest: np.ndarray  # each variable's variance outside the patterns
    persistence: np.ndarray  # its mean autocorrelation


@dataclass(frozen=True)
class Dependence:
    """The part of the correction that all points share.

    Attributes:
        anchors: The points from which the amplitudes are measured: all, or a sample of many.
        projection: (anchor, variable, pattern). The patterns at those points, orthonormal.
        mixing: The new amplitudes from the old ones, with both axes (variable, pattern).
        rest: (variable,). The factor on what the patterns leave out.
        log_gain: (variable, frequency). The filter in time, which each point then adjusts.
    """

    anchors: np.ndarray
    projection: np.ndarray
    mixing: np.ndarray
    rest: np.ndarray
    log_gain: np.ndarray

    @classmethod
    def none(cls, variables: int) -> "Dependence":
        """The correction that changes nothing."""
        ones, flat = np.ones(variables, np.float32), np.zeros((variables, len(FREQUENCIES)))
        empty = np.zeros((1, variables, 1), np.float32)
        return cls(np.zeros(1, np.int64), empty, np.eye(variables, dtype="f4"), ones, flat)

    @classmethod
    def fit(
        cls,
        anchors: np.ndarray,
        members: Sequence[Series],
        reference: Finished,
        finish: Callable[[list[np.ndarray]], Finished],
    ) -> "Dependence":
        """Fit to unpaired anomalies (anchor, variable, time).

        Args:
            anchors: The numbers of these points.
            members: The model's standardised anomalies.
            reference: The reference's, which are 0 where it is masked.
            finish: Gives the members' finished fields, standardised as the reference is.
        """
        count, variables, steps = reference.modelled[0].values.shape
        patterns = max(min(_MOST_PATTERNS, count, steps // _TIMES_PER_PATTERN), 1)
        by_variable = reference.modelled[0].values.swapaxes(0, 1)
        sizes, vectors = np.linalg.eigh((by_variable @ by_variable.mT).astype(np.float64) / steps)
        leading = (vectors * (sizes > 1e-6)[:, None])[..., : -patterns - 1 : -1]
        model = replace(
            cls.none(variables),
            anchors=anchors,
            projection=leading.swapaxes(0, 1).astype(np.float32),
            mixing=np.eye(variables * patterns, dtype=np.float32),
        )
        wanted = model._statistics(reference)
        for i in range(_ROUNDS):
            found = model._statistics(finish([model._at_anchors(member) for member in members]))
            if i == 0:
                noise = found.noise + wanted.noise
                wanted = wanted._replace(
                    covariance=shrunk_target(wanted.covariance, found.covariance, noise)
                )
            rest = model.rest * np.sqrt(wanted.rest / found.rest)
            errors = (wanted.persistence - found.persistence)[:, _LAGS]
            model = replace(
                model,
                mixing=_limited(_transport(found.covariance, wanted.covariance) @ model.mixing),
                rest=rest.clip(1 / _MOST_GAIN, _MOST_GAIN).astype(np.float32),
                log_gain=model.log_gain + gain_step(found.persistence, errors, _LAGS),
            )
        return model

    def amplitudes(self, z: np.ndarray) -> np.ndarray:
        """(variable, pattern, time), from anomalies (anchor, variable, time)."""
        return self.projection.transpose(1, 2, 0) @ z.swapaxes(0, 1)

    def __call__(self, z: np.ndarray, patterns: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Correct (point, variable, time), given the patterns (point, variable, pattern) there."""
        mixed = (self.mixing @ amplitudes.reshape(len(self.mixing), -1)).reshape(amplitudes.shape)
        change = patterns.swapaxes(0, 1) @ (mixed - self.rest[:, None, None] * amplitudes)
        return self.rest[:, None] * z + change.swapaxes(0, 1)

    def _at_anchors(self, member: Series) -> np.ndarray:
        """The whole correction of anomalies (anchor, variable, time)."""
        mixed = self(member.values, self.projection, self.amplitudes(member.values))
        return filtered(mixed, member.times, self.log_gain)

    def _statistics(self, fields: Finished) -> _Statistics:
        z = np.concatenate([m.values[..., m.compared] for m in fields.modelled], axis=-1)
        z -= z.mean(-1, keepdims=True)
        amplitudes = self.amplitudes(z).astype(np.float64)
        flat = amplitudes.reshape(len(self.mixing), -1)
        covariance = flat @ flat.T / z.shape[-1] + _FLOOR * np.eye(len(flat))
        count = int(np.clip(z.shape[-1] // _BATCH_STEPS, *_BATCHES))
        batches = [part @ part.T / part.shape[1] for part in np.array_split(flat, count, axis=1)]
        noise = np.var(batches, axis=0, ddof=1) / count
        rest = z.var(-1, dtype=np.float64).sum(0) - amplitudes.var(-1).sum(1)
        persistence = autocorrelation(fields.physical, 2 * _LAGS.max())
        persistence = persistence.sum(0) / (persistence[..., :1].sum(0) + 1e-12)
        return _Statistics(covariance, noise, rest + _FLOOR * len(z), persistence)


def shrunk_target(wanted: np.ndarray, found: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Move `wanted` towards `found`, as far as the sampling variance `noise` explains their gap."""
    error = wanted - found
    return wanted - error * noise / (error**2 + noise + 1e-12)


def _transport(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The linear map between two covariances that moves the values least."""

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        sizes, vectors = np.linalg.eigh(matrix)
        return (vectors * np.maximum(sizes, 1e-12) ** exponent) @ vectors.T

    root, inverse = power(source, 0.5), power(source, -0.5)
    return inverse @ power(root @ target @ root, 0.5) @ inverse


def _limited(mixing: np.ndarray) -> np.ndarray:
    """Limit a matrix's gains. A pattern that was weak in training need not be so in other years."""
    left, gains, right = np.linalg.svd(mixing)
    return ((left * gains.clip(1 / _MOST_GAIN, _MOST_GAIN)) @ right).astype(np.float32)
