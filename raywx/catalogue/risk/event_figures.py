"""Figures on the events themselves: the worst ones, their season, and how they cluster in years."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from raywx.catalogue import tables
from raywx.catalogue.risk.losses import Losses
from raywx.catalogue.store import CatalogueStore

_DETAILS = ["event", "time", "severity", "peak", "lat", "lon", "area", "duration"]


def worst_events(store: CatalogueStore, losses: Losses, factor: float) -> pd.DataFrame:
    """The costliest events, with their details and the return period of their loss on the OEP."""
    worst, details = losses.worst, []
    if not len(worst):
        return pd.DataFrame(columns=["event", "year", "loss", "return_period", *_DETAILS[1:]])
    for part, _, _ in losses.parts:
        if len(ids := worst["event"][worst["event"].between(part.first_event, part.last_event)]):
            file = store.root / "events" / part.name
            details.append(tables.read_table(file, _DETAILS, ids.to_numpy()).to_pandas())
    top = losses.occurrence >= worst["loss"].min()
    chance = (losses.occurrence[top] >= worst["loss"].to_numpy()[:, None]) @ losses.weight[top]
    table = worst.assign(return_period=1 / chance).merge(pd.concat(details), "left", "event")
    return table.assign(peak=factor * table["peak"])


def season(losses: Losses, months: list[int]) -> pd.DataFrame:
    """The mean number of events a year in each of `months`, and its part of the AAL."""
    events, loss = losses.monthly[:, np.array(months) - 1]
    share = loss / loss.sum() if loss.any() else np.nan
    return pd.DataFrame({"month": months, "events_a_year": events, "aal": loss, "aal_share": share})


def count_large(losses: Losses, events: Iterable[pd.DataFrame], least: float) -> np.ndarray:
    """Each year's number of events with a loss of at least `least`, and above 0."""
    counts = np.zeros_like(losses.counts)
    for table in events:
        large = (table["loss"] >= least) & (table["loss"] > 0)
        np.add.at(counts, losses.rows(table["year"][large]), 1)
    return counts


def clustering(counts: np.ndarray, weight: np.ndarray) -> dict[str, float]:
    """How annual counts vary. Independent events have a dispersion (variance over mean) of 1."""
    mean = float(weight @ counts)
    variance = weight @ (counts - mean) ** 2 / (1 - weight @ weight) if len(counts) > 1 else np.nan
    return {
        "events_a_year": mean,
        "variance": float(variance),
        "dispersion": float(variance / mean) if mean else np.nan,
        "chance_of_two_or_more": float(weight[counts >= 2].sum()),
        "chance_if_independent": float(1 - np.exp(-mean) * (1 + mean)),
    }
