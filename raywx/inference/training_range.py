"""How far a GCM run goes beyond what the model was trained on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from raywx.data.split import Seasons
from raywx.data.times import TimeAxis
from raywx.inference.manifest import Manifest
from raywx.models.operations import download, upload

# A long run often exceeds a short run's extremes, so only twice their size draws a warning.
REPORTED_RATIO = 2.0


@dataclass(frozen=True)
class RangeExceedance:
    """How far some times go beyond the training range. Two of these can be added.

    Attributes:
        count: The number of times with a ratio above `REPORTED_RATIO`.
        ratio: The largest anomaly, as a multiple of the largest at its point in training.
        point: The grid point of that anomaly.
        variable: The index of its variable.
        time: Its date.
    """

    count: int = 0
    ratio: float = 0.0
    point: int = 0
    variable: int = 0
    time: str = ""

    def __add__(self, other: "RangeExceedance") -> "RangeExceedance":
        top = max(self, other, key=lambda excess: excess.ratio)
        return RangeExceedance(
            self.count + other.count, top.ratio, top.point, top.variable, top.time
        )


@dataclass(frozen=True)
class TrainingRange:
    """The training GCM's coarse fields on the output grid. Each is (point, variable, 1)."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def from_fields(cls, fields: np.ndarray) -> "TrainingRange":
        return cls(*(reduce(fields, -1)[..., None] for reduce in (np.mean, np.min, np.max)))

    @classmethod
    def merged(cls, parts: Iterable[tuple["TrainingRange", int]]) -> "TrainingRange":
        """Merge the ranges of several periods, each given with its number of times."""
        others = iter(parts)
        total, count = next(others)
        for other, more in others:
            count += more
            mean = total.mean + (other.mean - total.mean) * np.float32(more / count)
            total = cls(mean, np.minimum(total.low, other.low), np.maximum(total.high, other.high))
        return total

    def excess(self, fields: Tensor, times: TimeAxis) -> RangeExceedance:
        """Compare coarse fields (point, variable, time) with this range, and overwrite them."""
        mean, low, high = (upload(a, fields.device) for a in (self.mean, self.low, self.high))
        below = fields.sub_(mean) / (low - mean - 1e-30)
        ratio = torch.maximum(fields.div_(high - mean + 1e-30), below, out=below)
        by_time = download(ratio.flatten(0, 1).amax(0))
        time = int(by_time.argmax())
        point, variable = divmod(int(ratio[..., time].argmax()), ratio.shape[1])
        count = int((by_time > REPORTED_RATIO).sum())
        return RangeExceedance(count, float(by_time[time]), point, variable, times.label(time))


def caveats(
    manifest: Manifest, members: Sequence[TimeAxis], excess: RangeExceedance
) -> tuple[list[str], dict[str, int | float | str]]:
    """Warnings about an output, and the attributes that record them in it."""
    warnings = []
    if excess.count:
        lat, lon = manifest.sites.positions
        warnings.append(
            f"at {excess.count} time(s) the GCM goes beyond the training range, most of all "
            f"{list(manifest.variables)[excess.variable]} on {excess.time} at lat "
            f"{lat[excess.point]:g}, lon {lon[excess.point]:g}: "
            f"{excess.ratio:.1f} times the largest anomaly seen there. "
            "The correction is extrapolated"
        )
    outside = sum(int((~Seasons(manifest.seasons).cover(times)).sum()) for times in members)
    if outside:
        warnings.append(
            f"{outside} of {sum(map(len, members))} times lie outside the seasons that the "
            "reference covered. The correction is extrapolated to them"
        )
    attributes: dict[str, int | float | str] = {
        "raywx_times_beyond_training_range": excess.count,
        "raywx_largest_anomaly_ratio": round(excess.ratio, 3),
        "raywx_times_outside_seasons": outside,
    }
    return warnings, attributes | ({"raywx_warnings": "\n".join(warnings)} if warnings else {})
