"""Joining finished stretches to the end of a catalogue, in large files.

Workers do the reading and writing. Nothing that they write counts until the driver has written
catalogue.json, so a job that is killed here starts this phase again and loses nothing.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from raywx.catalogue import tables
from raywx.catalogue.index_table import join_indices
from raywx.catalogue.indices import warming_level
from raywx.catalogue.maxima import MaximaStore
from raywx.catalogue.record import CatalogueRecord, Part
from raywx.catalogue.tables import Events
from raywx.errors import DamageError, RaywxWarning
from raywx.execution.pool import WorkerPool
from raywx.pipeline.catalogue.job import CatalogueJob
from raywx.pipeline.catalogue.stretch import StretchFiles, StretchSummary

Result = TypeVar("Result")
_MOST_STRETCHES_IN_A_PART, _READERS = 2000, 8


@dataclass(frozen=True)
class _Placed:
    """A stretch, and the number of years and of events that come before it in the catalogue."""

    summary: StretchSummary
    years_before: int
    events_before: int


@dataclass(frozen=True)
class YearFacts:
    """What the whole table of years shows, for the catalogue's record and its warnings."""

    indices: list[str]
    # For each index that some years lack, how many do.
    missing_indices: dict[str, int]
    repeated_years: int
    years_beyond_training: int
    years_outside_seasons: int


def append_stretches(
    job: CatalogueJob,
    pool: WorkerPool,
    record: CatalogueRecord,
    stretches: Sequence[StretchSummary],
    index_table: pd.DataFrame | None,
) -> YearFacts:
    """Write the stretches after the catalogue's years, and add their counts and parts to `record`.

    The caller then writes the record, which makes them part of the catalogue.
    """
    placed, years, events = [], record.years, record.events
    for summary in stretches:
        placed.append(_Placed(summary, years, events))
        years, events = years + summary.rows, events + summary.events
    groups = list(_groups(placed))

    steps: list[Callable[[], Any]] = [partial(_write_part, job, group) for group in groups]
    if placed:
        pool.map(None, _call, [partial(_make_room, job, record, years)])
        steps += _maxima_steps(job, placed)
    results = pool.map("catalogue, joining the stretches" if placed else None, _call, steps)
    starts = [group[0].years_before for group in groups]
    (facts,) = pool.map(None, _call, [partial(_write_years, job, record, starts, index_table)])
    record.parts += [part for part in results if part]
    record.years, record.indices = years, facts.indices
    return facts


def _call(step: Callable[[], Result], device: torch.device) -> Result:
    return step()


def _groups(placed: list[_Placed]) -> Iterator[list[_Placed]]:
    """Consecutive stretches that together fill one part."""
    group: list[_Placed] = []
    values = 0
    for one in placed:
        group.append(one)
        values += one.summary.footprint_values
        if values >= tables.PART_VALUES or len(group) == _MOST_STRETCHES_IN_A_PART:
            yield group
            group, values = [], 0
    if group:
        yield group


def _read_each(
    job: CatalogueJob, placed: list[_Placed], read: Callable[[StretchFiles, _Placed], Result]
) -> list[Result]:
    def checked(one: _Placed) -> Result:
        files = StretchFiles(job.work, one.summary.name)
        try:
            return read(files, one)
        except DamageError as error:
            files.summary.remove()
            raise DamageError(
                f"{str(error).split(';')[0]}; run the same command again to redo those years"
            ) from None

    with ThreadPoolExecutor(_READERS) as threads:
        return list(threads.map(checked, placed))


def _make_room(job: CatalogueJob, record: CatalogueRecord, years: int) -> None:
    """Lengthen the annual maxima, and remove any parts of an attempt that was killed."""
    MaximaStore.in_catalogue(job.root, record).resize(record, np.arange(1, years + 1))
    for folder in (job.root / "events", job.root / "footprints"):
        for name in set(folder.names()) - {part.name for part in record.parts}:
            (folder / name).remove()


def _write_part(job: CatalogueJob, group: list[_Placed]) -> Part | None:
    """Write a group's events with their final ids, and leave its years for `_write_years`."""

    def read_years(files: StretchFiles, one: _Placed) -> pa.Table:
        ids = one.years_before + 1 + np.arange(one.summary.rows)
        return tables.read_table(files.years).add_column(0, "year", pa.array(ids))

    def read_events(files: StretchFiles, one: _Placed) -> Events:
        events = files.read_events(one.summary.events)
        events.table["event"] += one.events_before + 1
        events.table["year"] += one.years_before + 1
        return events

    years = pa.concat_tables(_read_each(job, group, read_years))
    tables.write_table(job.work / "joined" / str(group[0].years_before), years)
    if not (stormy := [one for one in group if one.summary.events]):
        return None
    events = Events.concatenate(_read_each(job, stormy, read_events))
    return tables.write_part(job.root, f"{group[0].events_before + 1:012d}.parquet", events)


def _maxima_steps(job: CatalogueJob, placed: list[_Placed]) -> list[Callable[[], None]]:
    """One step for each chunk of years that the new stretches reach into."""
    size = MaximaStore.in_catalogue(job.root, job.record).chunk_years
    chunks: dict[int, list[_Placed]] = {}
    for one in placed:
        last_row = one.years_before + one.summary.rows - 1
        for chunk in range(one.years_before // size, last_row // size + 1):
            chunks.setdefault(chunk, []).append(one)
    return [partial(_write_maxima, job, i * size, size, group) for i, group in chunks.items()]


def _write_maxima(job: CatalogueJob, first_row: int, size: int, group: list[_Placed]) -> None:
    def read(files: StretchFiles, one: _Placed) -> np.ndarray:
        rows = slice(max(first_row - one.years_before, 0), first_row + size - one.years_before)
        return files.maxima.read_arrays()["maxima"][rows]

    store = MaximaStore.in_catalogue(job.root, job.record)
    values = np.concatenate(_read_each(job, group, read))
    store.write(max(first_row, group[0].years_before), values.reshape(-1, *store.grid))


def _write_years(
    job: CatalogueJob, record: CatalogueRecord, starts: list[int], index_table: pd.DataFrame | None
) -> YearFacts:
    """Write the years' table anew, with the indices that depend on all of it or on the user's."""
    frames = [tables.read_years(job.root, record.years)] if record.years else []
    paths = {number: source.name for number, source in enumerate(record.sources)}
    for start in starts:
        joined = tables.read_table(job.work / "joined" / str(start)).to_pandas().set_index("year")
        joined.insert(2, "path", joined["source"].map(paths))
        frames.append(joined)
    # The columns of an earlier index table go, since the present one replaces it.
    years = pd.concat(frames)
    years = years.drop(
        columns=list(set(record.indices) - set(job.settings.indices)), errors="ignore"
    )
    for name, index in job.settings.indices.items():
        if index.baseline is not None:
            years[name] = warming_level(years, name, index)
    names = list(job.settings.indices)
    if index_table is not None:
        before = list(years.columns)
        # The driver warns of years with no value, since a worker's warnings reach nobody.
        with warnings.catch_warnings(action="ignore", category=RaywxWarning):
            years = join_indices(years, index_table)
        names += [name for name in years.columns if name not in before]
    tables.write_years(job.root, years)
    return YearFacts(
        indices=names,
        missing_indices={n: int(years[n].isna().sum()) for n in names if years[n].isna().any()},
        repeated_years=int(years.duplicated(["gcm_year", "realisation"]).sum()),
        years_beyond_training=int((years["beyond_training"] > 0).sum()),
        years_outside_seasons=int((years["outside_seasons"] > 0).sum()),
    )
