"""A smaller catalogue, or one for another climate state, made from the years of a larger one."""

import hashlib
import json
import os
import warnings
from typing import Any

import numpy as np
import pandas as pd

from raywx.catalogue import tables
from raywx.catalogue.conditions import split_years
from raywx.catalogue.excerpts import events_of_years, maxima_of_years
from raywx.catalogue.index_table import index_names, join_indices, read_index_table
from raywx.catalogue.maxima import MaximaStore
from raywx.catalogue.record import CatalogueRecord, Part
from raywx.catalogue.sampling import draw_years
from raywx.catalogue.store import CatalogueStore
from raywx.catalogue.streams import new_folder, uninterrupted
from raywx.errors import ConfigError, RaywxWarning
from raywx.store.storage import Location

# The most places that get a local severity, and the most values of those to hold in memory.
_PLACES, _LOCAL_VALUES = 256, 2**28


def subsample(
    catalogue: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    years: int | None = None,
    where: str | None = None,
    share: float | None = None,
    indices: str | os.PathLike[str] | None = None,
    seed: int = 0,
) -> CatalogueRecord:
    """Write some of a catalogue's years, with new weights, as a catalogue of their own.

    Years and events keep their ids. A year's weight is how many original years it stands for.

    Args:
        catalogue: The catalogue to read.
        out: A new folder or URL.
        years: How many years to draw, by importance sampling. With None, all are kept.
        where: A condition. Only the years that meet it are kept, unless `share` is given.
        share: Keep the other years too, and give those that meet `where` this share of the weight.
        indices: A CSV of climate indices, which is joined to the years first.
        seed: Seeds the draw.

    Returns:
        The new catalogue's record.

    Raises:
        RaywxError: If an argument is wrong, the catalogue is damaged, or `out` exists.
    """
    _check_options(years, where, share, indices, seed)
    store, target = CatalogueStore.open(catalogue), Location.from_path(out)
    table, names = store.years, list(store.record.indices)
    if indices is not None:
        added = read_index_table(indices, list(table.columns))
        table, names = join_indices(table, added), names + index_names(added)
    weights, chosen = _climate_weights(table, where, share)
    available, total = int(np.count_nonzero(weights)), float(weights.sum())
    if years is not None and years > available:
        raise ConfigError(
            f"{store.root}: has only {available:,} years to draw from; lower --years, or drop it"
        )

    with new_folder(target):
        if years is not None and years < available:
            weights = _shrink(store, table[names], weights, chosen, years, seed)
            weights *= total / weights.sum()
            if share is not None:
                weights = _with_share(weights, chosen, share)
        kept = table.assign(weight=weights)[weights > 0]
        step = {
            "description": _describe(len(kept), store, where, share, len(kept) < available),
            "catalogue": str(store.root),
            "catalogue_years": len(table),
            "years": len(kept),
            "represented_years": total,
            "where": where,
            "share": share,
            "indices": None if indices is None else str(Location.from_path(indices)),
            "seed": seed if len(kept) < available else None,
            "previous": store.record.provenance.get("subsample"),
        }
        record = _derived_record(store.record, step, names)
        _copy_maxima(store, MaximaStore.in_catalogue(target, record), record, weights > 0)
        record.parts = _copy_events(store, target, kept.index.to_numpy())
        tables.write_years(target, kept)
        uninterrupted(store.reference.write, target, record)
        record.write(target)
    return record


def _check_options(
    years: int | None, where: str | None, share: float | None, indices: object, seed: int
) -> None:
    if years is None and where is None and share is None and indices is None:
        raise ConfigError("say which years to keep, with --years or --where")
    if years is not None and years < 1:
        raise ConfigError(f"--years must be at least 1, not {years}")
    if seed < 0:
        raise ConfigError(f"--seed must be 0 or more, not {seed}")
    if share is not None and where is None:
        raise ConfigError("--share needs --where, to say which years get that share of the weight")
    if share is not None and not 0 < share < 1:
        raise ConfigError(f"--share must be above 0 and below 1, such as 0.4, not {share:g}")


def _climate_weights(
    table: pd.DataFrame, where: str | None, share: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each year's weight in the wanted climate, which is 0 to drop it, and if it meets `where`."""
    weights = table["weight"].to_numpy(float)
    if where is None:
        return weights, np.ones(len(table), bool)
    chosen, others = split_years(table, where)
    if share is None:
        return weights * chosen, chosen
    if not others.any():
        raise ConfigError(f"no year fails {where!r}, so none can take the rest of --share")
    if unknown := np.count_nonzero(~chosen & ~others):
        warnings.warn(
            f"{unknown:,} years have no value for {where!r}, so they are left out",
            RaywxWarning,
            stacklevel=3,
        )
    return _with_share(weights * (chosen | others), chosen, share), chosen


def _with_share(weights: np.ndarray, chosen: np.ndarray, share: float) -> np.ndarray:
    """Weights with the same sum, of which the `chosen` years have `share`."""
    inside, outside = weights[chosen].sum(), weights[~chosen].sum()
    if not inside or not outside:
        raise ConfigError("--years is too small to hold years on both sides of --where; raise it")
    return weights * (inside + outside) * np.where(chosen, share / inside, (1 - share) / outside)


def _shrink(
    store: CatalogueStore,
    indices: pd.DataFrame,
    weights: np.ndarray,
    chosen: np.ndarray,
    count: int,
    seed: int,
) -> np.ndarray:
    """New weights, which are above 0 for exactly `count` years."""
    used = weights > 0
    years = store.years.loc[used, ["total_severity", "worst_severity", "events"]]
    indices = indices[used]
    regional = years[["total_severity", "worst_severity"]].to_numpy(np.float32)
    standardized = ((indices - indices.mean()) / indices.std()).fillna(0).to_numpy()
    events = years["events"].to_numpy() / max(years["events"].mean(), 1)
    covariates = np.column_stack([chosen[used], ~chosen[used], events, 0.3 * standardized])
    local, rng = _local_severities(store, used), np.random.default_rng(seed)
    drawn, chances = draw_years(weights[used], regional, local, covariates, count, rng)
    rows, result = np.flatnonzero(used)[drawn], np.zeros(len(weights))
    result[rows] = weights[rows] / chances
    return result


def _local_severities(store: CatalogueStore, used: np.ndarray) -> np.ndarray:
    """(year, place): the annual maxima's cubed excess, summed over square tiles of the grid."""
    (latitudes, longitudes), reference = store.maxima.grid, store.reference
    years, side = int(np.count_nonzero(used)), 1
    while -(-latitudes // side) * -(-longitudes // side) > min(_PLACES, _LOCAL_VALUES // years + 1):
        side += 1
    rows, columns = np.arange(0, latitudes, side), np.arange(0, longitudes, side)
    severities, done = np.empty((years, len(rows) * len(columns)), np.float32), 0
    for maxima in maxima_of_years(store, used, "Reading annual maxima"):
        excess = maxima.reshape(len(maxima), -1) - reference.threshold
        excess *= store.definition.sign / reference.scale
        excess[:, ~reference.known] = 0
        cubes = (np.maximum(excess, 0) * excess * excess).reshape(maxima.shape)
        if side > 1:
            cubes = np.add.reduceat(np.add.reduceat(cubes, rows, axis=1), columns, axis=2)
        severities[done : done + len(cubes)] = cubes.reshape(len(cubes), -1)
        done += len(cubes)
    return severities


def _describe(
    count: int, store: CatalogueStore, where: str | None, share: float | None, is_drawn: bool
) -> str:
    sentences = [f"This is a subsample of {count:,} of the {store.record.years:,} years."]
    if where is not None:
        outcome = "were selected" if share is None else f"have {100 * share:g}% of the weight"
        sentences.append(f"The years with {where} {outcome}.")
    if is_drawn:
        sentences.append("Severe years were drawn more often, and have smaller weights.")
    return " ".join(sentences)


def _derived_record(
    original: CatalogueRecord, step: dict[str, Any], indices: list[str]
) -> CatalogueRecord:
    record = original.model_copy(deep=True)
    # With a key of its own, `raywx catalogue` cannot take it for a catalogue to extend.
    digest = hashlib.sha256(json.dumps([original.key, step]).encode()).hexdigest()
    record.key, record.years, record.indices = f"subsample-{digest[:16]}", step["years"], indices
    record.provenance["subsample"] = step
    for source in record.sources:
        for member in source.members.values():
            member.years, member.fields = [], []
    return record


def _copy_maxima(
    store: CatalogueStore, target: MaximaStore, record: CatalogueRecord, kept: np.ndarray
) -> None:
    uninterrupted(target.resize, record, store.years.index.to_numpy()[kept])
    waiting, written = np.empty((0, *target.grid), np.float32), 0
    for maxima in maxima_of_years(store, kept, "Copying annual maxima"):
        waiting = np.concatenate([waiting, maxima])
        if len(waiting) >= target.chunk_years:
            uninterrupted(target.write, written, waiting[: target.chunk_years])
            waiting, written = waiting[target.chunk_years :], written + target.chunk_years
    if len(waiting):
        uninterrupted(target.write, written, waiting)


def _copy_events(store: CatalogueStore, target: Location, years: np.ndarray) -> list[Part]:
    parts: list[Part] = []
    waiting: list[tables.Events] = []

    def write() -> None:
        events = tables.Events.concatenate(waiting)
        name = f"{events.table['event'].iloc[0]:012d}.parquet"
        parts.append(tables.write_part(target, name, events))
        waiting.clear()

    for events in events_of_years(store, years, "Copying events"):
        if waiting and sum(len(some.point) for some in (*waiting, events)) > tables.PART_VALUES:
            write()
        waiting.append(events)
    if waiting:
        write()
    return parts
