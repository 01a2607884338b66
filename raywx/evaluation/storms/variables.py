"""The variables in which storms are measured, and each one's thresholds."""

from dataclasses import dataclass

import numpy as np

from raywx.evaluation.data import Fields
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.kinds import Kind, millimetres
from raywx.evaluation.metrics import missing
from raywx.sphere.harmonics import EARTH_RADIUS

WINDOW_HOURS = 72
THRESHOLD = 0.98


def steps_in(hours: float, step: int) -> int:
    """The number of time steps nearest to a duration, at least one."""
    return max(round(hours * 3600 / step), 1)


@dataclass(frozen=True)
class StormVariable:
    """
    Attributes:
        columns: Its place on the variable axis, or those of u and v for their speed.
        factor: From the stored values to `units`. Rain is scored in millimetres.
    """

    name: str
    kind: Kind
    units: str
    columns: tuple[int, ...]
    factor: float = 1.0

    def field(self, values: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """(time, lat, lon) from (time, variable, lat, lon), signed so that a storm is high."""
        if len(self.columns) == 2:
            return np.hypot(*(values[:, column] for column in self.columns))
        field = values[:, self.columns[0]]
        if self.kind == "vorticity":
            return field * np.where(lat < 0, -1, 1).astype(np.float32)[:, None]
        return field * np.float32(self.sign * self.factor)

    @property
    def sign(self) -> int:
        return -1 if self.kind == "pressure" else 1

    def hazard(self, field: np.ndarray, window: int) -> np.ndarray:
        """What does the damage in a gap-free `field`: for rain, the sum of the last `window` steps.

        A sum that lacks a step is NaN.
        """
        if self.kind != "rain":
            return field
        sums = np.full_like(field, np.nan)
        if (count := len(field) - window + 1) > 0:
            sums[window - 1 :] = sum(field[first : first + count] for first in range(window))
        return sums


def storm_variables(
    names: list[str], kinds: list[Kind], units: list[str], step: int
) -> list[StormVariable]:
    """Wind speed, vorticity, pressure and rain. With none of those, the first variable."""
    found = []
    for column, (name, kind, unit) in enumerate(zip(names, kinds, units, strict=True)):
        if kind == "rain":
            found.append(StormVariable(name, kind, "mm", (column,), millimetres(unit, step)))
        elif kind != "other":
            found.append(StormVariable(name, kind, unit, (column,)))
    if "speed" not in kinds:
        for pair in (("u", "v"), ("u10", "v10"), ("uas", "vas"), ("ua", "va")):
            if set(pair) <= set(names):
                columns = tuple(map(names.index, pair))
                return [*found, StormVariable("wind_speed", "speed", units[columns[0]], columns)]
    return found or [StormVariable(names[0], "other", units[0], (0,))]


@dataclass(frozen=True)
class StormDefinition:
    """What makes a storm in one variable. Every method is measured against the same thresholds.

    The arrays are (lat, lon).

    Attributes:
        threshold: The reference's 98th percentile of the hazard. It is NaN where there is no data.
        scale: The unit of an excess: the threshold for a wind speed, and otherwise its distance
            from the median. A catalogue's severity has the same.
        calm: The value of the field without a storm, from which a composite is measured.
        area: Each cell's area in square kilometres, or 0 where there is no data.
    """

    variable: StormVariable
    grid: OutputGrid
    step: int
    threshold: np.ndarray
    scale: np.ndarray
    calm: np.ndarray
    area: np.ndarray

    @classmethod
    def from_reference(
        cls, variable: StormVariable, grid: OutputGrid, reference: Fields
    ) -> "StormDefinition":
        step, field = reference.times.step, variable.field(reference.values, grid.lat)
        window = steps_in(WINDOW_HOURS, step)
        hazard = np.concatenate(
            [variable.hazard(field[slice(*run)], window) for run in reference.times.unbroken()]
        )
        threshold, median = missing.quantiles(hazard, [THRESHOLD, 0.5]).astype(np.float32)
        scale = threshold if variable.kind == "speed" else threshold - median
        # Where the threshold is the median, as for rain in a desert, the region's scale stands in.
        usual = scale[scale > 0].mean() if (scale > 0).any() else 1
        calm = 0 * median if variable.kind in ("vorticity", "rain") else median
        area = (EARTH_RADIUS / 1000) ** 2 * grid.cell_areas()[:, None] * ~np.isnan(threshold)
        return cls(variable, grid, step, threshold, np.where(scale > 0, scale, usual), calm, area)

    @property
    def window(self) -> int:
        return steps_in(WINDOW_HOURS, self.step)
