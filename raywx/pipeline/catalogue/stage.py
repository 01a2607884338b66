"""The driver's part of the catalogue stage. It holds a few numbers a stretch, and no weather."""

import tempfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import IO

import pandas as pd

from raywx.catalogue.index_table import read_index_table
from raywx.catalogue.indices import annual_column
from raywx.catalogue.record import CatalogueRecord
from raywx.catalogue.years import as_ranges, from_ranges
from raywx.config.sources import Source
from raywx.errors import InputError
from raywx.execution.pool import WorkerPool
from raywx.inference.training_range import REPORTED_RATIO, RangeExceedance
from raywx.pipeline.calibrate import calibrate
from raywx.pipeline.catalogue import folder
from raywx.pipeline.catalogue.job import CatalogueJob, catalogue_sources, with_event_variable
from raywx.pipeline.catalogue.publish import YearFacts, append_stretches
from raywx.pipeline.catalogue.reference import times_in_season, write_reference
from raywx.pipeline.catalogue.sources import SourcePlan, plan_source
from raywx.pipeline.catalogue.stretch import StretchSummary, run_stretch
from raywx.pipeline.plan import Plan
from raywx.progress import log, progress
from raywx.store.lock import Lock

# The most that the catalogue's record lists of one source.
_LISTED_FAILURES, _LISTED_WARNINGS = 10, 3


@dataclass(frozen=True)
class CatalogueStage:
    """A catalogue to make. `plan` is the run's, with the events' variable among its outputs."""

    plan: Plan
    job: CatalogueJob
    sources: list[Source]
    index_table: pd.DataFrame | None

    @classmethod
    def from_plan(cls, plan: Plan) -> "CatalogueStage":
        """Refuse bad settings and an unusable folder, before any training. Nothing is written."""
        sources, plan = catalogue_sources(plan.config), with_event_variable(plan)
        job = CatalogueJob.from_plan(plan)
        times_in_season(job, plan.reference.times)
        folder.check_folder(job, sources, will_move=True)
        path, indices = job.settings.index_table, job.settings.indices
        taken = [*indices, *(annual_column(name, index) for name, index in indices.items())]
        table = read_index_table(path, taken=taken) if path else None
        return cls(plan, job, sources, table)

    def make(self, training_pool: WorkerPool) -> str:
        """Fill the catalogue from a trained run, whose folder is locked.

        Args:
            training_pool: The run's workers. They are released for the catalogue's own.

        Returns:
            The text to print.
        """
        config, root = self.plan.config, self.job.root
        # A model that writes no winds has no calibration of them yet. Its networks are kept.
        calibrate(self.plan, training_pool, "debiased")
        calibrate(self.plan, training_pool, "full")
        folder.move_outdated_aside(self.job)

        settings, resources = config.catalogue, config.resources
        if settings.gpus is not None:
            resources = resources.model_copy(update={"gpus": settings.gpus})
        training_pool.close()
        with Lock(root).held("raywx catalogue") as lock:

            def guard() -> None:
                training_pool.guard()
                lock.check()

            shared = (root / "lock").url if root.is_local else None
            with closing(
                WorkerPool(settings.workers or config.shards, resources, guard, shared)
            ) as workers:
                record = self.run(workers)
        return (
            f"Catalogue: {root} ({record.years:,} years, {record.events:,} events)\n"
            f"Next:      raywx risk {root}"
        )

    def run(self, pool: WorkerPool) -> CatalogueRecord:
        """Add every whole year of the sources that the catalogue lacks. Hold its lock first.

        The phases are:

        1. Find the thresholds, from the reference.
        2. Open the sources, and cut their years into stretches.
        3. Simulate each stretch that an earlier attempt has not.
        4. Join the stretches to the catalogue, and write its record.

        Raises:
            StorageError: If the folder now holds something that this job would overwrite.
            InputError: If a source could not be read, once all the rest is in the catalogue.
        """
        # Training may have taken hours since the first check, and the folder was not locked.
        folder.check_folder(self.job, self.sources, will_move=False)
        job, record = self.job, folder.current_record(self.job)
        numbers = folder.number_sources(record, self.sources)
        if not record.years:
            record.write(job.root)
            if not (job.work / "thresholds").exists():
                reference = self.plan.reference.store, self.plan.inputs.reference
                pool.map("catalogue, thresholds", partial(write_reference, job), [reference])
                (job.work / "thresholds").write(b"")

        # The stretches wait in a file, since a million years have tens of thousands of them.
        with tempfile.TemporaryFile() as queue:
            plans, sizes = self._plan_sources(pool, record, numbers, queue)
            if sizes:
                record.finished = False
                record.write(job.root)
            summaries = self._simulate(pool, _read_back(queue, sizes), len(sizes))

        done = [summary for summary in summaries if not summary.failure]
        _note_sources(record, plans, summaries)
        for fields in (fields for plan in plans.values() for fields in plan.fields):
            fields.finish({})
        if done or record.years:
            facts = append_stretches(job, pool, record, done, self.index_table)
            _note_largest_anomaly(job, record, done)
            record.warnings = _warnings(record, facts, plans)
        record.finished = True
        record.write(job.root)
        # A source that did not open may have finished stretches from an earlier attempt.
        if not any(plan.failure for plan in plans.values()):
            job.work.remove()
        for message in record.warnings:
            log.warning("%s", message)
        if failures := record.failures:
            more = f" and {len(failures) - 1} more failure(s)" if failures[1:] else ""
            raise InputError(
                f"{job.root}: is incomplete, with {record.years:,} years; once the input is fixed, "
                f"the same command adds the rest: {failures[0]}{more}"
            )
        return record

    def _plan_sources(
        self, pool: WorkerPool, record: CatalogueRecord, numbers: list[int], queue: IO[bytes]
    ) -> tuple[dict[int, SourcePlan], list[int]]:
        """Each source's plan by its number, and the sizes of the stretches written to `queue`."""
        pairs = zip(numbers, self.sources, strict=True)
        items = ((number, source, record.sources[number].members) for number, source in pairs)
        plans: dict[int, SourcePlan] = {}
        sizes: list[int] = []
        with progress("catalogue, opening the sources", len(numbers)) as advance:
            for (number, _, _), plan in pool.stream(partial(plan_source, self.job), items):
                if plan.failure:
                    log.warning("%s; going on without this source", plan.failure)
                sizes += map(queue.write, plan.stretches)
                plan.stretches, plans[number] = [], plan
                advance(len(plans), "")
        return plans, sizes

    def _simulate(
        self, pool: WorkerPool, stretches: Iterator[bytes], count: int
    ) -> list[StretchSummary]:
        """The summaries, in the catalogue's order."""
        if not count:
            return []
        summaries, years = [], 0
        with progress("catalogue", count) as advance:
            for _, summary in pool.stream(partial(run_stretch, self.job), stretches):
                if summary.failure:
                    log.warning("%s", summary.failure)
                summaries.append(summary)
                years += summary.rows
                advance(len(summaries), f"{years:,} years")
        return sorted(summaries, key=lambda s: (s.source, s.member, s.first_year))


def _read_back(queue: IO[bytes], sizes: list[int]) -> Iterator[bytes]:
    queue.seek(0)
    return map(queue.read, sizes)


def _note_sources(
    record: CatalogueRecord, plans: dict[int, SourcePlan], summaries: list[StretchSummary]
) -> None:
    """Enter each source's years and failures in the record, and its warnings in its plan."""
    for number, plan in plans.items():
        record.sources[number].members |= plan.members
        record.sources[number].failures = [plan.failure] if plan.failure else []
    added: dict[tuple[int, int], list[tuple[int, int]]] = {}
    for summary in summaries:
        source = record.sources[summary.source]
        if summary.failure:
            source.failures = [*source.failures, summary.failure][:_LISTED_FAILURES]
            # The files have to change before the next attempt, which is no cause for a warning.
            source.members[summary.member].fingerprint = ""
        else:
            warnings = plans[summary.source].warnings
            if summary.warning and len(warnings) < _LISTED_WARNINGS:
                warnings.append(summary.warning)
            ranges = added.setdefault((summary.source, summary.member), [])
            ranges.append((summary.first_year, summary.last_year))
    for (number, position), ranges in added.items():
        member = record.sources[number].members[position]
        member.years = as_ranges(from_ranges(member.years + ranges))


def _note_largest_anomaly(
    job: CatalogueJob, record: CatalogueRecord, done: list[StretchSummary]
) -> None:
    for summary in done:
        found = RangeExceedance(*summary.exceedance)
        if found.ratio > record.largest_anomaly.get("ratio", 0):
            lat, lon = job.manifest.sites.positions
            record.largest_anomaly = {
                "ratio": found.ratio,
                "variable": list(job.manifest.variables)[found.variable],
                "source": record.sources[summary.source].name,
                "time": found.time,
                "lat": float(lat[found.point]),
                "lon": float(lon[found.point]),
            }


def _warnings(record: CatalogueRecord, facts: YearFacts, plans: dict[int, SourcePlan]) -> list[str]:
    """What anyone who uses the catalogue should know. Those about its sources are kept for good."""
    earlier = [message for message in record.warnings if message.startswith("Input: ")]
    found = [f"Input: {message}" for _, plan in sorted(plans.items()) for message in plan.warnings]
    messages, of_all = list(dict.fromkeys(earlier + found)), f"of the {record.years:,} years"
    if record.provenance["synthetic"]:
        messages.insert(0, "The data is synthetic: it says nothing of real weather")
    members = [member for source in record.sources for member in source.members.values()]
    if part_years := sum(member.part_years for member in members):
        messages.append(
            f"{part_years:,} GCM year(s) lack some of their times and are left out, because they "
            "would pass for quiet years; catalogue.max_missing allows short gaps"
        )
    if facts.years_beyond_training:
        largest = record.largest_anomaly
        messages.append(
            f"In {facts.years_beyond_training:,} {of_all} the GCM goes beyond the training range: "
            f"an anomaly is over {REPORTED_RATIO:g} times the largest in training, up to "
            f"{largest['ratio']:.1f} times for {largest['variable']} on {largest['time']} in "
            f"{largest['source']}. The correction is extrapolated there"
        )
    if facts.years_outside_seasons:
        messages.append(
            f"{facts.years_outside_seasons:,} {of_all} reach into seasons that the reference did "
            "not cover. The correction and the thresholds are extrapolated to them"
        )
    if facts.repeated_years:
        messages.append(
            f"{facts.repeated_years:,} {of_all} repeat the GCM weather of another source. They "
            "have their own noise, and intervals treat them as realisations of the same year"
        )
    for name, count in facts.missing_indices.items():
        messages.append(f"{count:,} {of_all} have no value of the index {name}")
    return messages
