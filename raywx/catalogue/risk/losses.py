"""Each event's loss, a part of the catalogue at a time, and the running totals by year and month.

loss = sum over the footprint of exposure * damage ratio
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from raywx.catalogue import tables
from raywx.catalogue.record import Part
from raywx.catalogue.risk.damage import Damage
from raywx.catalogue.risk.exposure import Exposure
from raywx.catalogue.store import CatalogueStore
from raywx.catalogue.tables import Events

WORST_EVENTS = 100
_BATCH_VALUES = 2**16  # few enough for the intermediate arrays to stay in the processor's cache


def batches(offsets: np.ndarray, size: int) -> Iterator[tuple[int, int]]:
    """Ranges of whole groups with about `size` values, where group `i` starts at `offsets[i]`."""
    starts = np.flatnonzero(np.diff(offsets[:-1] // size, prepend=-1)).tolist()
    return zip(starts, [*starts[1:], len(offsets) - 1], strict=False)


def event_losses(events: Events, exposed: np.ndarray, damage: Damage) -> np.ndarray:
    """The loss (event,) that each footprint does to the values `exposed` (point,)."""
    offsets, exposed = events.offsets, exposed.astype(np.float32)
    losses = np.empty(len(events), np.float32)
    for first, stop in batches(offsets, _BATCH_VALUES):
        rows = slice(offsets[first], offsets[stop])
        point = events.point[rows].astype(np.intp)
        terms = damage.ratio(events.value[rows], point) * exposed.take(point)
        losses[first:stop] = np.add.reduceat(terms, offsets[first:stop] - offsets[first])
    return losses


@dataclass
class Losses:
    """Totals over the events of some years. Arrays have one entry for each of those years.

    Attributes:
        years: The rows of the catalogue's years that count.
        weight: Each year's share of the total weight.
        occurrence: Each year's largest event loss.
        aggregate: Each year's summed loss.
        counts: Each year's number of events.
        monthly: (2, month) The mean number of events a year, and the mean loss a year.
        worst: The `event`, `year` and `loss` of the costliest events, costliest first.
        parts: The catalogue's parts that were used, each with its first and last year.
    """

    years: pd.DataFrame
    worst: pd.DataFrame = field(default_factory=pd.DataFrame)
    parts: list[tuple[Part, int, int]] = field(default_factory=list)

    def __post_init__(self) -> None:
        weight = self.years["weight"].to_numpy(float)
        self.weight = weight / weight.sum()
        self.occurrence, self.aggregate = np.zeros((2, len(weight)))
        self.counts = np.zeros(len(weight), np.int64)
        self.monthly = np.zeros((2, 12))

    def rows(self, year_ids: np.ndarray | pd.Series) -> np.ndarray:
        """The row of each year id, or -1 for a year that does not count."""
        return self.years.index.get_indexer(pd.Index(year_ids))

    def add(self, events: pd.DataFrame) -> None:
        """Take in some events' `event`, `year`, `month` and `loss`."""
        rows, loss = self.rows(events["year"]), events["loss"].to_numpy(float)
        np.maximum.at(self.occurrence, rows, loss)
        np.add.at(self.aggregate, rows, loss)
        np.add.at(self.counts, rows, 1)
        month, weight = events["month"].to_numpy(np.intp) - 1, self.weight[rows]
        self.monthly += [np.bincount(month, weight, 12), np.bincount(month, weight * loss, 12)]
        worst = events.loc[loss > 0, ["event", "year", "loss"]].nlargest(WORST_EVENTS, "loss")
        both = pd.concat([self.worst, worst], ignore_index=True) if len(self.worst) else worst
        self.worst = both.nlargest(WORST_EVENTS, "loss")

    def stream(
        self, store: CatalogueStore, exposure: Exposure, damage: Damage
    ) -> Iterator[pd.DataFrame]:
        """Go through the catalogue's parts: add each one's event losses, and yield them."""
        # The default loss to the area is the severity, which needs no footprints.
        is_severity = exposure.kind == "area" and damage.is_index
        for part in store.record.parts:
            columns = ["event", "year", "month", *["severity"] * is_severity]
            table = tables.read_table(store.root / "events" / part.name, columns).to_pandas()
            counted = self.rows(table["year"]) >= 0
            if not counted.any():
                continue
            if is_severity:
                table = table.rename(columns={"severity": "loss"})
            else:
                events = tables.read_part(store.root, part, [])
                table["loss"] = event_losses(events, exposure.values, damage)
            table = table[counted]
            self.add(table)
            self.parts.append((part, table["year"].min(), table["year"].max()))
            yield table
