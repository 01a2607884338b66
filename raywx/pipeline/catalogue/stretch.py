"""Simulating one stretch of years on a worker, and the files that hold its result."""

import hashlib
import pickle
from dataclasses import asdict, astuple, dataclass, field, replace
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from raywx.catalogue import tables
from raywx.catalogue.events import EventFinder, overlap_steps
from raywx.catalogue.indices import annual_column, annual_mean
from raywx.catalogue.record import Part
from raywx.catalogue.reference import ReferenceStatistics
from raywx.catalogue.tables import Events
from raywx.data.plausibility import ValueScreen
from raywx.data.split import Seasons
from raywx.errors import InputError
from raywx.inference.baseline import training_baseline
from raywx.inference.inputs import model_times
from raywx.inference.predictor import open_predictor
from raywx.inference.reading import ForwardReader
from raywx.inference.training_range import RangeExceedance
from raywx.models.operations import download
from raywx.pipeline.catalogue.job import CatalogueJob
from raywx.pipeline.catalogue.sources import YearStretch
from raywx.store.storage import Location


@dataclass(frozen=True)
class StretchSummary:
    """All that the driver holds of a stretch: a few numbers, or the cause of its failure."""

    name: str
    source: int
    member: int
    first_year: int
    last_year: int
    # Rows in the years' table, which has one for each realisation of a year.
    rows: int = 0
    events: int = 0
    footprint_values: int = 0
    exceedance: tuple = field(default=astuple(RangeExceedance()))
    # The first doubt about the GCM's values, if there is one.
    warning: str = ""
    failure: str = ""


@dataclass(frozen=True)
class StretchFiles:
    """A stretch's result in the work folder, with ids from 0. The summary is written last."""

    work: Location
    name: str

    @property
    def summary(self) -> Location:
        return self.work / "done" / f"{self.name}.json"

    @property
    def years(self) -> Location:
        return self.work / "years" / self.name

    @property
    def maxima(self) -> Location:
        return self.work / "maxima" / self.name

    def read_events(self, count: int) -> Events:
        part = Part(name=self.name, events=count, first_event=0, last_event=count - 1)
        return tables.read_part(self.work, part)


def noise_key(seed: int, source: int, member: int, realisation: int) -> tuple[int, int]:
    """A key of the noise that no other source, member or realisation has, and nor does `apply`."""
    return seed, 1 << 96 | source << 64 | member << 32 | realisation


def run_stretch(job: CatalogueJob, pickled: bytes, device: torch.device) -> StretchSummary:
    """Simulate a stretch, unless an earlier attempt has. A bad input is reported, not raised."""
    stretch: YearStretch = pickle.loads(pickled)
    files = StretchFiles(job.work, stretch.name)
    if files.summary.exists():
        return StretchSummary(**files.summary.read_record("catalogue"))
    first, last = stretch.years[0].number, stretch.years[-1].number
    identity = stretch.name, stretch.source, stretch.member, first, last
    baseline = training_baseline(open_predictor(job.run, job.manifest, device))
    try:
        indices = _indices(job, stretch)
        screen = ValueScreen(stretch.reader, job.manifest.coarse_level, baseline)
        finders, years, exceedance = _simulate(job, stretch, screen, device)
        doubts = screen.finish()
    except InputError as error:
        return StretchSummary(*identity, failure=f"{error} (years {first} to {last} are left out)")

    # Rows run by year, and within a year by realisation, so ids do not depend on the stretches.
    by_row = [events for row in zip(*(f.events() for f in finders), strict=True) for events in row]
    years = years.assign(**indices).loc[years.index.repeat(len(finders))].reset_index(drop=True)
    years.insert(3, "realisation", np.arange(len(years)) % len(finders))
    severities = [events.table["severity"].to_numpy(np.float32) for events in by_row]
    years["events"] = [len(values) for values in severities]
    years["worst_severity"] = np.array([values.max(initial=0) for values in severities])
    years["total_severity"] = np.array(
        [values.sum(dtype=np.float64) for values in severities], "f4"
    )
    events = Events.concatenate(by_row)
    events.table["event"] = np.arange(len(events))
    events.table["year"] = np.repeat(np.arange(len(years)), years["events"])
    maxima = np.stack([finder.annual_maxima() for finder in finders], axis=1)

    if len(events):
        tables.write_part(job.work, stretch.name, events)
    tables.write_table(files.years, pa.Table.from_pandas(years, preserve_index=False))
    files.maxima.write_arrays({"maxima": maxima.reshape(len(years), -1)})
    counts = len(years), len(events), len(events.value)
    summary = StretchSummary(*identity, *counts, astuple(exceedance), *doubts[:1])
    files.summary.write_record("catalogue", asdict(summary))
    return summary


@lru_cache(maxsize=1)
def _reference(root: Location, key: str) -> ReferenceStatistics:
    """A worker reads the thresholds once. `key` tells catalogues in the same folder apart."""
    return ReferenceStatistics.read(root)


def _chunks(job: CatalogueJob, stretch: YearStretch) -> list[tuple[int, int]]:
    """The ranges of the reader's times to simulate: its years, with the overlap that events need.

    Chunks lie at fixed places in the member. Two stretches that both need one compute it alike to
    the last bit, so they agree on every storm near their border.
    """
    times, size = stretch.reader.times, job.chunk_steps
    overlap = overlap_steps(job.record.definition, times.step) * times.step
    numbers: set[int] = set()
    for year in stretch.years:
        ends = times.seconds[[year.start, year.stop - 1]] + np.array([-overlap, overlap + 1])
        start, stop = np.searchsorted(times.seconds, ends) + stretch.offset
        numbers.update(range(start // size, (stop - 1) // size + 1))
    starts = [number * size - stretch.offset for number in sorted(numbers)]
    return [(start, min(start + size, len(times))) for start in starts]


def _simulate(
    job: CatalogueJob, stretch: YearStretch, screen: ValueScreen, device: torch.device
) -> tuple[list[EventFinder], pd.DataFrame, RangeExceedance]:
    """Each realisation's storms, one row for each GCM year, and how far the GCM left its range."""
    manifest, times = job.manifest, stretch.reader.times
    predictor = open_predictor(job.run, manifest, device)
    reference = _reference(job.root, job.record.key)
    realisations = range(job.settings.realisations)
    keys = [noise_key(manifest.seed, stretch.source, stretch.member, r) for r in realisations]
    finders = [EventFinder(job.record, reference, times, stretch.years) for _ in keys]
    names = list(manifest.outputs) if stretch.fields else job.event_outputs
    series = [job.event_series(times, names) for _ in keys]
    years = _describe_years(job, stretch)
    seen_times = model_times(stretch.reader, manifest)
    reader = ForwardReader(stretch.reader, manifest.layout.coarse, screen, device)

    def simulate_chunk(start: int, stop: int) -> RangeExceedance:
        total = RangeExceedance()
        debiased = predictor.debias(reader.read, seen_times, start, stop, "full")
        for row, fields in enumerate(predictor.device_outputs(debiased, "full", keys, names)):
            outputs = fields.checked()
            finders[row].add(start, series[row](start, outputs))
            if stretch.fields:
                stretch.fields.write(
                    row, stretch.offset + np.arange(start, stop), download(outputs)
                )
        for row, year in enumerate(stretch.years):
            first, last = max(year.start, start), min(year.stop, stop)
            if first < last:
                shift = debiased.keep.start - start
                own = replace(debiased, keep=slice(first + shift, last + shift))
                exceedance = predictor.excess(own)
                years.loc[row, "beyond_training"] += exceedance.count
                total += exceedance
            if start <= (middle := (year.start + year.stop) // 2) < stop:
                raw = debiased.raw[..., debiased.keep.start + middle - start :]
                years.loc[row, "gcm_year"] = _weather_hash(download(raw[..., 0]))
        return total

    # A chunk's arrays are freed together, before the next chunk's are made.
    beyond = sum((simulate_chunk(*chunk) for chunk in _chunks(job, stretch)), RangeExceedance())
    return finders, years, beyond


def _weather_hash(coefficients: np.ndarray) -> int:
    """A label for the GCM's weather at one time, which a copy of the same run would share."""
    digest = hashlib.sha256(np.ascontiguousarray(coefficients).tobytes()).digest()
    return int.from_bytes(digest[:8], "little") >> 1


def _describe_years(job: CatalogueJob, stretch: YearStretch) -> pd.DataFrame:
    times, years = stretch.reader.times, stretch.years
    untrained = ~Seasons(job.manifest.seasons).cover(times)
    return pd.DataFrame(
        {
            "weight": 1.0,
            "source": stretch.source,
            "member": stretch.member,
            "calendar_year": [year.number for year in years],
            "calendar": times.calendar,
            "start": [times.label(year.start) for year in years],
            "end": [times.label(year.stop - 1) for year in years],
            "gcm_year": np.int64(0),
            "beyond_training": 0,
            "outside_seasons": [int(untrained[year.start : year.stop].sum()) for year in years],
        }
    )


def _indices(job: CatalogueJob, stretch: YearStretch) -> dict[str, list[float]]:
    """Each climate index's annual means, by the name of their column."""
    columns, times = {}, stretch.reader.times
    for name, index in job.settings.indices.items():
        reader = stretch.index_readers[index.variable]
        means = [annual_mean(index, reader, times[y.start : y.stop]) for y in stretch.years]
        if np.isnan(means).any():
            year = stretch.years[int(np.isnan(means).argmax())].number
            raise InputError(
                f"{reader.name}: {index.variable} lacks some days of the year {year}, which the "
                f"index {name} needs; add the files that hold them"
            )
        columns[annual_column(name, index)] = means
    return columns
