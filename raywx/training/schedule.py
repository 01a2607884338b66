"""How the learning rate changes over a training, and which weights are kept."""

from collections.abc import Sequence

from raywx.config.training import Training

# A relative gain in the score that is smaller than this does not count as an improvement.
LEAST_GAIN = 1e-3
_WARM_UP = 0.02  # of the steps
_FORGIVEN = 0.1  # of the lowest score


def learning_rate(settings: Training, step: int, steps: int) -> float:
    """The rate of update number `step`. It decays linearly over the second half of `steps`."""
    if settings.schedule == "constant":
        return settings.learning_rate
    return settings.learning_rate * min((step + 1) / (_WARM_UP * steps), 1, 2 * (1 - step / steps))


def second_beta(settings: Training) -> float:
    """Adam's second beta. One storm can give a huge gradient, which must soon be forgotten."""
    return 0.97 if settings.storm_weight else 0.999


def kept_step(settings: Training, scores: Sequence[tuple[int, float]]) -> int:
    """The step whose weights are kept, given each validated step and its score.

    At a constant rate it is the one with the lowest score. A score of storms is noisy, though, and
    weights improve as the rate decays. So once training has gained, it is the last step within a
    tenth of the lowest score that still beats the untrained networks.
    """
    kept, lowest = scores[0]
    for step, score in scores[1:]:
        limit = lowest * (1 - LEAST_GAIN)
        if kept and settings.schedule == "decay":
            limit = max(limit, min(lowest * (1 + _FORGIVEN), scores[0][1]))
        if score < limit:
            kept, lowest = step, min(lowest, score)
    return kept
