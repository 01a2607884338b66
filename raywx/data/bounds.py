"""The range of a bounded variable, and the form in which the wavelets hold it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# Rain is modelled as its square root, which spreads light and heavy days more evenly.
RAIN_POWER = 0.5


@dataclass(frozen=True)
class Bound:
    """The range of a variable, in its output units. It is stored in model.json.

    Attributes:
        low: The least value, if there is one.
        high: The greatest.
        rain: Whether it is like rain: often zero, skewed, and changed by a factor in a new climate.
    """

    low: float | None = None
    high: float | None = None
    rain: bool = False

    @property
    def power(self) -> float:
        """The wavelets hold the variable to this power."""
        return RAIN_POWER if self.rain else 1.0

    def clip(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, self.low, self.high)

    def modelled(self, values: np.ndarray) -> np.ndarray:
        """The form that the wavelets hold, from physical values."""
        return self.clip(values) ** self.power

    def physical(self, modelled: np.ndarray) -> np.ndarray:
        """Values within the bounds, from the form that the wavelets hold."""
        return self.clip(np.maximum(modelled, 0) ** (1 / self.power) if self.rain else modelled)


def in_order(values: np.ndarray, bounds: Sequence[Bound]) -> np.ndarray:
    """Sort (point, variable, time) along its variables, each of which keeps its own bounds."""
    values = np.sort(values, axis=1)
    for i, bound in enumerate(bounds):
        # A least value holds for the later variables too, and a greatest for the earlier ones.
        if bound.low is not None:
            np.maximum(values[:, i:], bound.low, out=values[:, i:])
        if bound.high is not None:
            np.minimum(values[:, : i + 1], bound.high, out=values[:, : i + 1])
    return values
