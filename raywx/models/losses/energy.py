"""The energy score (Gneiting and Raftery, 2007), a proper scoring rule for samples of a field."""

from torch import Tensor

_STEPS = 2  # in one patch


def energy_scores(first: Tensor, second: Tensor, truth: Tensor, patches: Tensor) -> Tensor:
    """Score two independent samples on small patches of points and times. Lower is better.

    A patch's score is the samples' mean distance from the truth, less half their distance from each
    other. Its expectation is lowest if the samples have the truth's distribution.

    Args:
        first: A sample (point, variable, window, step), with an even number of steps.
        second: Another.
        truth: The truth.
        patches: (patch, member). The points in each patch.

    Returns:
        The scores (patch, window, pair of steps).
    """

    def distance(a: Tensor, b: Tensor) -> Tensor:
        squares = (a - b).square().mean(1).unflatten(-1, (-1, _STEPS)).mean(-1)
        members = squares.index_select(0, patches.flatten()).unflatten(0, patches.shape)
        return (members.mean(1) + 1e-6).sqrt()

    return (distance(first, truth) + distance(second, truth) - distance(first, second)) / 2
