"""Find fields that lie the wrong way round on their grid, by comparing two climates."""

from collections.abc import Iterator

import numpy as np

from raywx.data.plausibility.faults import Fault
from raywx.data.plausibility.summary import Summary
from raywx.data.reader import MemberReader
from raywx.data.times import DAY
from raywx.sphere import harmonics


def orientation_faults(
    reader: MemberReader, summary: Summary, others: dict[str, np.ndarray], other_name: str
) -> Iterator[Fault]:
    """The variables whose mean map fits another's far better when flipped or turned.

    Args:
        reader: The member.
        summary: What was read of it.
        others: By variable, the harmonics of the other mean map, over the same seasons.
        other_name: The other data in words.
    """
    for variable, pattern in summary.patterns.items():
        if (theirs := others.get(variable)) is None:
            continue
        limit = harmonics.band_limit_of(theirs)
        ours, (order, degree) = harmonics.resize(pattern, limit), np.triu_indices(limit)
        flip, turn = (-1.0) ** (degree + order), (-1.0) ** order
        options = {
            "its latitudes flipped": flip,
            "its longitudes turned by 180 degrees": turn,
            "its latitudes flipped and its longitudes turned by 180 degrees": flip * turn,
        }
        # These weights give a variance over the globe, to which the global mean adds nothing.
        weights = np.where(order > 0, 2, 1) * (degree > 0) / (4 * np.pi)
        distance = weights @ np.abs(ours - theirs) ** 2
        after = {k: weights @ np.abs(ours * signs - theirs) ** 2 for k, signs in options.items()}
        best = min(after, key=lambda words: after[words])
        if distance > max(5 * after[best], 0.05 * summary.scales[variable].spread ** 2):
            text = (
                f"{reader.name}: the mean map of {variable} from {reader.times.label(0)} on fits "
                f"that of {other_name} far better with {best}; make sure that the coordinates "
                "of both are in the order of their values"
            )
            yield Fault("orientation", variable, text, False)


def same_seasons(first: MemberReader, second: MemberReader) -> bool:
    """Whether two mean maps can be compared. July looks like January with its latitudes flipped."""
    return abs(_mean_season(first) - _mean_season(second)) < 0.3


def _mean_season(reader: MemberReader) -> complex:
    """The mean of the times as points on a unit circle that goes round once a year."""
    times = reader.times[:: max(1, len(reader.times) // 997)]
    year = {"360_day": 360, "noleap": 365, "all_leap": 366}.get(times.calendar, 365.2425) * DAY
    return complex(np.exp(2j * np.pi * times.seconds / year).mean())
