"""Opening one source on a worker, and cutting its whole years into stretches."""

import pickle
import warnings
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
import torch

from raywx.catalogue.events import overlap_steps
from raywx.catalogue.record import MemberRecord
from raywx.catalogue.years import Year, from_ranges, whole_years
from raywx.config.sources import Source
from raywx.data.reader import Conventions, MemberReader, open_source
from raywx.data.times import DAY, TimeAxis
from raywx.errors import InputError, RaywxWarning
from raywx.inference.inputs import open_gcm
from raywx.models.climatology import trend_half_width
from raywx.models.debias.linear import FILTER_HALF_WIDTH
from raywx.models.downscale.shaper import LOOKAHEAD
from raywx.models.windows import WINDOW
from raywx.pipeline.catalogue.job import CatalogueJob
from raywx.store.headers import HeaderCache
from raywx.store.outputs import ZarrOutput
from raywx.store.run_folder import key_of

# More steps than any network's burn-in and windows reach back. They cost nothing, since the model
# reads only the times that it needs.
_HISTORY_STEPS = 4096
# A multiple of every length that a network's window can have.
_WHOLE_WINDOWS = 12 * WINDOW


@dataclass(frozen=True)
class YearStretch:
    """Some whole years of one GCM member: the unit of work, and of what a failure can lose.

    Attributes:
        name: A hash of all that the result depends on.
        source: The source's number in the catalogue.
        member: The position along the source's member dimension.
        reader: The member's times around these years.
        offset: The position of the reader's first time among all of the member's.
        years: Their ranges index the reader's times.
        index_readers: By variable, where the climate indices come from.
        fields: The store of the member's kept fields, if there is one.
    """

    name: str
    source: int
    member: int
    reader: MemberReader
    offset: int
    years: list[Year]
    index_readers: dict[str, MemberReader]
    fields: ZarrOutput | None


@dataclass
class SourcePlan:
    """What there is to do for a source. The driver passes its stretches on without unpickling them.

    Attributes:
        members: Each member's record as it will be once all stretches have succeeded, but for
            its `years`.
    """

    members: dict[int, MemberRecord] = field(default_factory=dict)
    stretches: list[bytes] = field(default_factory=list)
    fields: list[ZarrOutput] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    failure: str = ""


def open_members(
    job: CatalogueJob, source: Source, headers: HeaderCache
) -> list[dict[str, MemberReader]]:
    """For each member, the reader of the model's variables under "", and each index variable's."""
    wanted = {index.variable for index in job.settings.indices.values()}
    extra = sorted(wanted - set(job.manifest.variables))

    def with_keys(of_indices: bool) -> Source:
        mappings = {"names": source.names, "units": source.units}
        return source.model_copy(
            update={
                name: {key: value for key, value in keys.items() if (key in extra) == of_indices}
                for name, keys in mappings.items()
            }
        )

    with headers.opening([source]) as find_files:
        others = readers = open_gcm(with_keys(False), job.manifest, find_files)
        if extra:
            # An index's variable, such as 2 m temperature, need not be on the source's level.
            plain = with_keys(True).model_copy(update={"vertical_level": None})
            like = Conventions(vertical_level=source.vertical_level)
            others = open_source(plain, extra, level=1, like=like, find_files=find_files)
    if len(others) != len(readers):
        raise InputError(
            f"{readers[0].name}: {', '.join(extra)} has other members than the model's variables; "
            "give each member's files as a source of its own"
        )
    return [
        {"": reader} | {name: other if name in extra else reader for name in wanted}
        for reader, other in zip(readers, others, strict=True)
    ]


def plan_source(
    job: CatalogueJob, item: tuple[int, Source, dict[int, MemberRecord]], device: torch.device
) -> SourcePlan:
    """Find the years of a source that the catalogue lacks.

    Args:
        job: The catalogue's settings.
        item: The source's number, the source, and what the catalogue already holds of it.
        device: Unused. Every function that the pool runs is given one.
    """
    number, source, earlier = item
    plan, headers = SourcePlan(), HeaderCache(job.root, f"source-{number}")
    try:
        # A worker's warnings reach nobody, so they go back to the driver with the plan.
        with warnings.catch_warnings(record=True, action="always") as caught:
            members = open_members(job, source, headers)
        plan.warnings += [str(w.message) for w in caught if w.category is RaywxWarning]
        for readers in members:
            member = readers[""].member or 0
            _plan_member(job, number, readers, earlier.get(member, MemberRecord()), plan)
    except InputError as error:
        plan = SourcePlan(failure=str(error))
    headers.save()
    return plan


def usable_years(job: CatalogueJob, reader: MemberReader) -> tuple[list[Year], int]:
    """A member's whole years, and the number of its part years. Raises InputError for none."""
    times = reader.times
    years, part_years = whole_years(times, job.record.definition, job.settings.max_missing)
    if not years or len(times) < 2:
        raise InputError(
            f"{reader.name}: holds no whole year from month {job.settings.first_month} on (it runs "
            f"from {times.label(0)} to {times.label(len(times) - 1)}, with "
            f"{len(times.unbroken()) - 1} gaps); give a longer run, or set catalogue.first_month, "
            "last_month or max_missing"
        )
    return years, part_years


def _plan_member(
    job: CatalogueJob,
    source: int,
    readers: dict[str, MemberReader],
    earlier: MemberRecord,
    plan: SourcePlan,
) -> None:
    reader = readers[""]
    member, published = reader.member or 0, set(from_ranges(earlier.years))
    years, part_years = usable_years(job, reader)
    old = [year for year in years if year.number in published]
    if (
        earlier.fingerprint
        and len(old) == len(published)
        and earlier.fingerprint != _hash(reader, old)
    ):
        plan.warnings.append(
            f"{reader.name} has changed since it was read. Its {len(old)} years in the catalogue "
            "are kept as they were; to read them again, make a new catalogue"
        )
    record = earlier.model_copy(
        update={"fingerprint": _hash(reader, years), "part_years": part_years}
    )
    plan.members[member] = record
    if not (new := [year for year in years if year.number not in published]):
        return

    fields = None
    if job.settings.keep_fields:
        fields = _fields_store(job, source, reader)
        record.fields = sorted({*earlier.fields, f"fields/{fields.location.name}"})
        plan.fields.append(fields)
    openings = np.array([start for start, _ in reader.times.unbroken()])
    # Within one stretch, years are consecutive, so that no time between them is simulated in vain.
    for _, group in groupby(enumerate(new), key=lambda pair: pair[1].number - pair[0]):
        run = [year for _, year in group]
        for first in range(0, len(run), job.stretch_years):
            own = run[first : first + job.stretch_years]
            stretch = _stretch(job, source, readers, own, openings, fields)
            plan.stretches.append(pickle.dumps(stretch))


def _hash(reader: MemberReader, years: list[Year]) -> str:
    inside = np.zeros(len(reader.times), bool)
    for year in years:
        inside[year.start : year.stop] = True
    return reader.select(inside).fingerprint[:16]


def _stretch(
    job: CatalogueJob,
    source: int,
    readers: dict[str, MemberReader],
    years: list[Year],
    openings: np.ndarray,
    fields: ZarrOutput | None,
) -> YearStretch:
    reader, manifest = readers[""], job.manifest
    overlap, size = overlap_steps(job.record.definition, manifest.step_seconds), job.chunk_steps
    margin = (
        trend_half_width(manifest.step1.trend_days, manifest.step_seconds) + 2 * FILTER_HALF_WIDTH
    ) + manifest.rain_margin
    start = max(years[0].start - overlap - size - margin - _HISTORY_STEPS, 0)
    # The networks' windows count from the last gap. A cut at one of them leaves the rest in place.
    start -= (start - int(openings[np.searchsorted(openings, start, "right") - 1])) % _WHOLE_WINDOWS
    # The end is no later than needed, so that a fault further on does not cost these years.
    ahead = LOOKAHEAD * len(manifest.layout.fine_levels)
    stop = -(-(years[-1].stop + overlap) // size) * size + margin + ahead + 1
    own = reader.select(slice(start, stop))
    ends = reader.times.seconds[[years[0].start, years[-1].stop - 1]] + np.array([-DAY, DAY])
    index_readers = {
        name: other.select(slice(*np.searchsorted(other.times.seconds, ends)))
        for name, other in readers.items()
        if name
    }
    inputs = [one.fingerprint for one in (own, *index_readers.values())]
    member, numbers = reader.member or 0, [year.number for year in years]
    name = key_of(job.record.key, source, member, numbers, start, inputs)
    shifted = [Year(year.number, year.start - start, year.stop - start) for year in years]
    return YearStretch(name, source, member, own, start, shifted, index_readers, fields)


def _fields_store(job: CatalogueJob, source: int, reader: MemberReader) -> ZarrOutput:
    """Create the store of a member's fields, unless an earlier attempt has."""
    times, member = reader.times, reader.member or 0
    product = job.manifest.product("full", times, [member], range(1), [reader])
    product = replace(
        product,
        members=[(member, None)] * job.settings.realisations,
        attributes=product.attributes | {"raywx_source": source},
    )
    name = f"source-{source}-member-{member}-{key_of(times.to_json())[:6]}.zarr"
    location = job.root / "fields" / name
    if not (job.work / name).exists() and not (location / "zarr.json").exists():
        ZarrOutput(location, product).create()
        (job.work / name).write(b"")
    # Writers are told where their times lie, so the whole axis need not travel with them.
    return ZarrOutput(
        location, replace(product, times=TimeAxis(times.seconds[:1], times.calendar, times.step))
    )
