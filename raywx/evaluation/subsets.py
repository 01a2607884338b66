"""Parts of a comparison: some variables, a thinned grid, a patch or a few points."""

from collections.abc import Callable

import numpy as np

from raywx.evaluation.evidence import Comparison, Fields

_ALL = slice(None)


def _mapped(comparison: Comparison, take: Callable[[np.ndarray], np.ndarray]) -> Comparison:
    def part(member: Fields) -> Fields:
        return Fields(take(member.values), member.times)

    return Comparison(
        gcm_train=[part(member) for member in comparison.gcm_train],
        gcm_test=[part(member) for member in comparison.gcm_test],
        reference_train=part(comparison.reference_train),
        reference_test=part(comparison.reference_test),
        raywx=[part(member) for member in comparison.raywx],
    )


def cropped(
    comparison: Comparison, variables: slice = _ALL, rows: slice = _ALL, columns: slice = _ALL
) -> Comparison:
    """A view of some variables, latitudes and longitudes."""
    return _mapped(comparison, lambda values: values[:, variables, rows, columns])


def at_points(comparison: Comparison, rows: list[int], columns: list[int]) -> Comparison:
    """The comparison at single grid points, as (time, variable, 1, point)."""
    return _mapped(comparison, lambda values: values[:, :, rows, columns][:, :, None])


def joined(members: list[Fields]) -> np.ndarray:
    """(time, variable, lat, lon): the members end to end."""
    return members[0].values if len(members) == 1 else np.concatenate([m.values for m in members])
