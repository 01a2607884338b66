"""The last step, at grid points, where users look and where synthesis may have undone a match."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from raywx.data.times import TimeAxis
from raywx.models.start import Series, Start, standardise

_KNOTS = 13
_FLATTEST = 0.2  # the least slope, so that a larger event always stays larger


@dataclass(frozen=True)
class Draft:
    """What each point says by itself: its start, and the `_quantiles` of both sides' z."""

    start: Start
    made: np.ndarray
    wanted: np.ndarray

    @classmethod
    def fit(cls, output: Sequence[Series], reference: Series, harmonics: int) -> "Draft":
        """Fit to unpaired fields (point, variable, time)."""
        fewest, normal = (
            min(reference.compared.sum(), sum(m.compared.sum() for m in output)),
            NormalDist(),
        )
        edge = normal.inv_cdf(max(3 / fewest, 1e-4))
        levels = [normal.cdf(edge * x) for x in np.linspace(1, -1, _KNOTS)]
        start = Start.fit(output, reference, harmonics, 0)
        made = [start.standardise(m.values, m.times, 0)[0][..., m.compared] for m in output]
        wanted, _ = standardise(start.reference, reference.values, reference.times, 0)
        sides = np.concatenate(made, axis=-1), wanted[..., reference.compared]
        return cls(start, *(_quantiles(z, levels) for z in sides))


@dataclass(frozen=True)
class Calibration:
    """A closed-form start for each (point, variable), then a rising map of its z.

    The map adds `shifts` at `knots`, both (point, variable, knot). Beyond the last knot its slope
    is 1, so an event past the training range is neither clipped nor blown up.
    """

    start: Start
    knots: np.ndarray
    shifts: np.ndarray

    @classmethod
    def pooled(cls, draft: Draft) -> "Calibration":
        """From the draft of all points."""
        knots = draft.made[:, :, 0] + 1e-4 * np.arange(_KNOTS)
        floor, shifts = _FLATTEST * knots, _shrink(draft.wanted - draft.made)
        images = np.maximum.accumulate(knots + shifts - floor, axis=-1) + floor
        return cls(draft.start, knots.astype(np.float32), (images - knots).astype(np.float32))

    def __call__(self, fields: np.ndarray, times: TimeAxis) -> np.ndarray:
        """Calibrate (point, variable, time)."""
        z, _ = self.start.standardise(fields, times, 0)
        widths = np.diff(self.knots)
        slopes = np.diff(self.shifts) / widths
        result, part = z + self.shifts[..., :1], np.empty_like(z)
        for i in range(_KNOTS - 1):
            np.subtract(z, self.knots[..., i, None], out=part)
            np.minimum(np.maximum(part, 0, out=part), widths[..., i, None], out=part)
            part *= slopes[..., i, None]
            result += part
        return self.start.restore(result, times)


def _quantiles(z: np.ndarray, levels: list[float]) -> np.ndarray:
    """(..., 3, level): of (..., time), and of its two interleaved halves, each standardised."""
    odd = np.arange(z.shape[-1]) // 32 % 2 == 1
    halves = [z[..., odd], z[..., ~odd]]
    halves = [(h - h.mean(-1, keepdims=True)) / (h.std(-1, keepdims=True) + 1e-6) for h in halves]
    found = [np.quantile(part, levels, axis=-1, method="weibull") for part in (z, *halves)]
    return np.moveaxis(np.array(found, np.float32), (0, 1), (-2, -1))


def _shrink(shifts: np.ndarray) -> np.ndarray:
    """Pull each point's shifts towards the region's, as far as its halves disagree.

    A tail quantile of a short record is mostly chance, which plain quantile mapping copies.
    """
    whole, odd, even = np.moveaxis(shifts, -2, 0)
    common = whole.mean(0)
    chance = np.var(odd - even, axis=0) / 4
    return common + np.clip(1 - chance / (whole.var(0) + 1e-12), 0, 1) * (whole - common)
