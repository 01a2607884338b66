"""Parts of a comparison: some variables, a thinned grid, a patch or a few points."""

from collections.abc import Callable

import numpy as np

from raywx.evaluation.data import Comparison, Fields
from raywx.evaluation.points import Point

# From (time, variable, lat, lon) to a part of it with the same four axes.
Take = Callable[[np.ndarray], np.ndarray]

ALL = slice(None)


def box(variables: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Take:
    """A view of some variables, latitudes and longitudes."""
    return lambda values: values[:, variables, rows, columns]


def single_points(points: list[Point]) -> Take:
    """The points, side by side on one row."""
    rows, columns = [point.row for point in points], [point.column for point in points]
    return lambda values: values[:, :, rows, columns][:, :, None]


def of_members(members: list[Fields], take: Take) -> list[Fields]:
    return [Fields(take(member.values), member.times) for member in members]


def of_comparison(comparison: Comparison, take: Take) -> Comparison:
    references = of_members([comparison.reference_train, comparison.reference_test], take)
    return Comparison(
        gcm_train=of_members(comparison.gcm_train, take),
        gcm_test=of_members(comparison.gcm_test, take),
        reference_train=references[0],
        reference_test=references[1],
        raywx=of_members(comparison.raywx, take),
    )


def joined(members: list[Fields]) -> np.ndarray:
    """(time, variable, lat, lon): the members end to end."""
    return members[0].values if len(members) == 1 else np.concatenate([m.values for m in members])
