"""How the learning rate changes over a training, and which weights are kept."""

from collections.abc import Sequence

from raywx.config.training import Training

# A relative gain in the score that is smaller than this does not count as an improvement.
LEAST_GAIN = 1e-3
_WARM_UP = 0.02  # of the steps
_FORGIVEN = 0.5  # of what training has gained


def learning_rate(settings: Training, step: int, steps: int) -> float:
    """The rate of update number `step`. It decays linearly over the second half of `steps`."""
    if settings.schedule == "constant":
        return settings.learning_rate
    return settings.learning_rate * min((step + 1) / (_WARM_UP * steps), 1, 2 * (1 - step / steps))


def kept_step(settings: Training, scores: Sequence[tuple[int, float]]) -> int:
    """The step whose weights are kept, given each validated step and its score.

    At a constant rate it is the one with the lowest score. A score of storms is noisy, though, and
    weights improve as the rate decays. Then it is the last one that keeps half of the largest gain.
    """
    kept, first = scores[0]
    lowest = first
    for step, score in scores[1:]:
        limit = lowest * (1 - LEAST_GAIN)
        if settings.schedule == "decay":
            limit = max(limit, lowest + _FORGIVEN * (first - lowest)) if kept else limit
        if score < limit:
            kept, lowest = step, min(lowest, score)
    return kept
