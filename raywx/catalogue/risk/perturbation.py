"""How the losses would change if the model had been fitted to another sample of the reference.

Each of the reference's replicates moves the footprints, and the losses are found again. The damage
function stays as it is. Doing so for all footprints would take hundreds of times as long as the
losses themselves, so it is done for an importance sample of years, and of the values within them.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from raywx.catalogue import tables
from raywx.catalogue.reference import ReferenceStatistics
from raywx.catalogue.return_levels import REPLICATES
from raywx.catalogue.risk.damage import Damage
from raywx.catalogue.risk.losses import Losses, batches
from raywx.catalogue.store import CatalogueStore

_BATCH_VALUES = 2**10


def sample_years(losses: Losses, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of at most `count` years, and the share of all years that each stands for.

    Every decade of return periods gets about as many, and so do the years that make up the mean.
    """
    weight = losses.weight
    if len(weight) <= count:
        return np.arange(len(weight)), weight
    importances = [weight, weight * losses.aggregate]
    for values in (losses.occurrence, losses.aggregate):
        order = np.argsort(-values, kind="stable")
        importances.append(np.empty_like(weight))
        importances[-1][order] = weight[order] / np.cumsum(weight[order])
    importance = np.mean([part / part.sum() for part in importances if part.any()], axis=0)
    chance = np.minimum(count * importance, 1)
    # Evenly spaced draws along the years in the order of their losses leave no range of them out.
    rows = np.sort(order[np.diff(np.floor(np.cumsum(chance[order]) + 0.5), prepend=0) > 0])
    return rows, weight[rows] / chance[rows]


class PerturbedLosses:
    """The losses of a sample of years, as they are (row 0) and in each replicate (the other rows).

    Args:
        losses: The losses of all years.
        reference: Gives the thresholds and the replicates.
        sign: 1 for high extremes, and -1 for low ones.
        exposed: The value at each grid point.
        damage: The damage function.
        years: The most years to sample.
        values: About the most footprint values to use, over all of those years.

    Attributes:
        ids: The sampled years.
        weight: The share of all years that each stands for.
        occurrence: (1 + replicate, year) The largest event loss.
        aggregate: (1 + replicate, year) The summed loss.
    """

    def __init__(
        self,
        losses: Losses,
        reference: ReferenceStatistics,
        sign: int,
        exposed: np.ndarray,
        damage: Damage,
        years: int = 1024,
        values: int = 2**19,
    ) -> None:
        rows, self.weight = sample_years(losses, years)
        self.ids = losses.years.index.to_numpy()[rows]
        self.occurrence, self.aggregate = np.zeros((2, 1 + REPLICATES, len(rows)))
        self._reference, self._sign, self._exposed, self._damage = reference, sign, exposed, damage
        self._values_a_year = values / len(rows)
        # Four standard errors out, which few replicates pass.
        self._far_shift = 4 * np.linalg.norm(reference.threshold_error, axis=0)
        self._far_stretch = np.exp((4 * np.linalg.norm(reference.excess_error, axis=0)).clip(0, 3))
        self._rng = np.random.default_rng(2)

    def add(self, footprints: pd.DataFrame) -> None:
        """Take in the `year`, `event`, `point` and `value` of sampled years, sorted by year."""
        year, event, point, value = (
            footprints[name].to_numpy() for name in ("year", "event", "point", "value")
        )
        year = np.searchsorted(self.ids, year)
        chance = self._chances(year, point, value)
        kept = self._rng.random(len(chance)) < chance
        year, event, point, value = year[kept], event[kept], point[kept], value[kept]
        exposed = (self._exposed[point] / chance[kept]).astype(np.float32)
        offsets = np.append(_starts(year), len(year))
        for first, stop in batches(offsets, _BATCH_VALUES):
            rows = slice(offsets[first], offsets[stop])
            terms = self._replicated_ratios(point[rows], value[rows]) * exposed[rows]
            events = _starts(event[rows])
            by_event, years = np.add.reduceat(terms, events, axis=1), year[rows][events]
            starts = _starts(years)
            self.occurrence[:, years[starts]] = np.maximum.reduceat(by_event, starts, axis=1)
            self.aggregate[:, years[starts]] = np.add.reduceat(by_event, starts, axis=1)

    def _chances(self, year: np.ndarray, point: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Each value's chance of being used. A harmless one may do damage in a severe replicate."""
        severe = self._moved(point, value, self._far_shift[point], self._far_stretch[point])
        chance = np.zeros(len(value))
        for values in (value, severe):
            loss = self._damage.ratio(values, point) * self._exposed[point]
            total = np.maximum(np.bincount(year, loss), 1e-300)
            chance += self._values_a_year / 2 * (loss / total[year])
        few = np.bincount(year, chance > 0)[year] <= self._values_a_year
        return np.where(few, chance > 0, np.minimum(chance, 1))

    def _replicated_ratios(self, point: np.ndarray, value: np.ndarray) -> np.ndarray:
        """(1 + replicate, value)"""
        distinct, place = np.unique(point, return_inverse=True)
        shift, stretch = (
            np.insert(array.astype(np.float32), 0, unchanged, axis=0).take(place, axis=1)
            for unchanged, array in enumerate(self._reference.replicates(REPLICATES, distinct))
        )
        return self._damage.ratio(self._moved(point, value, shift, stretch), point)

    def _moved(
        self, point: np.ndarray, value: np.ndarray, shift: np.ndarray, stretch: np.ndarray
    ) -> np.ndarray:
        excess = value - self._reference.threshold[point]
        return value + self._sign * shift + (stretch - 1) * excess


def read_footprints(
    store: CatalogueStore, losses: Losses, years: np.ndarray
) -> Iterator[pd.DataFrame]:
    """The footprints of some years, a part at a time, as `PerturbedLosses.add` takes them."""
    for part, first, last in losses.parts:
        if not len(wanted := years[(first <= years) & (years <= last)]):
            continue
        events = tables.read_table(store.root / "events" / part.name, ["event", "year"])
        ids, year = events["event"].to_numpy(), events["year"].to_numpy()
        if (chosen := np.isin(year, wanted)).any():
            file = store.root / "footprints" / part.name
            rows = tables.read_table(file, events=ids[chosen]).to_pandas()
            rows["year"] = year[np.searchsorted(ids, rows["event"])]
            yield rows.sort_values("year", kind="stable")


def _starts(labels: np.ndarray) -> np.ndarray:
    """Where each run of equal labels starts. No label is negative."""
    return np.flatnonzero(np.diff(labels, prepend=-1))
