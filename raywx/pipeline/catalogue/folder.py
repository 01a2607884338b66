"""The catalogue's folder: whether a job may write there, and which source has which number."""

import fnmatch
from collections import Counter

from raywx.catalogue.record import RECORD, CatalogueRecord, SourceRecord
from raywx.config.secrets import bare_urls
from raywx.config.sources import Source
from raywx.errors import StorageError
from raywx.pipeline.catalogue.job import CatalogueJob
from raywx.progress import log
from raywx.store.run_folder import OWN_NAMES, RunFolder, key_of
from raywx.store.storage import Location


def check_folder(job: CatalogueJob, sources: list[Source], *, will_move: bool) -> None:
    """Refuse a folder in which the job would overwrite anything. Nothing is written.

    Args:
        job: The catalogue to make.
        sources: Its inputs.
        will_move: Whether `move_outdated_aside` is still to come.
    """
    root = job.root
    inputs = [Location.from_path(path) for source in sources for path in source.path]
    if root.holds(job.run) or any((job.run / name).holds(root) for name in OWN_NAMES):
        raise StorageError(f"{root}: is the run's own; give catalogue.out a folder of its own")
    if shared := [path for path in inputs if path.holds(root) or root.holds(path)]:
        raise StorageError(f"{root}: overlaps the input {shared[0]}; use another catalogue.out")
    if (root / RECORD).exists():
        if _is_outdated(job) and not (will_move and _can_move_aside(job)):
            raise StorageError(
                f"{root}: holds a catalogue of another model or other catalogue settings, whose "
                "years cannot be mixed with these; use another catalogue.out, or remove it"
            )
    elif set(root.names()) - {"lock"} or (root.is_local and root.exists() and not root.is_folder()):
        raise StorageError(f"{root}: exists, and is no catalogue; use another catalogue.out")


def _is_outdated(job: CatalogueJob) -> bool:
    """Whether the folder holds work, finished or not, that was done with other settings."""
    record = CatalogueRecord.read(job.root)
    return record.key != job.record.key and bool(record.years or (job.work / "done").names())


def _can_move_aside(job: CatalogueJob) -> bool:
    """Only on a local disk is a move quick and safe, whatever the catalogue's size."""
    return job.settings.out is None and job.root.is_local


def move_outdated_aside(job: CatalogueJob) -> None:
    """Move the run folder's catalogue to `previous/` if it has other settings, as results are."""
    if (job.root / RECORD).exists() and _is_outdated(job) and _can_move_aside(job):
        place = job.run / RunFolder(job.run).next_previous() / "catalogue"
        job.root.move(place)
        log.warning("the model or the catalogue's settings changed; moved the old one to %s", place)


def current_record(job: CatalogueJob) -> CatalogueRecord:
    """The record of the catalogue to extend, or of a new one. Hold the folder's lock first."""
    if (job.root / RECORD).exists():
        if (old := CatalogueRecord.read(job.root)).key == job.record.key:
            return old
        # An attempt with other settings was stopped before it had finished any year.
        job.work.remove()
        (job.root / "fields").remove()
    return job.record.model_copy(deep=True)


def number_sources(record: CatalogueRecord, sources: list[Source]) -> list[int]:
    """Give each source its place in `record.sources`, which it keeps once it has years there.

    A source that was edited, by a wider glob, another file or another period, keeps its place, so
    that its years are not added twice. One that the config no longer lists keeps its years, but no
    longer makes the catalogue incomplete.
    """
    listed = _source_records(sources)
    known = {entry.key: number for number, entry in enumerate(record.sources)}
    places = {entry.key: known[entry.key] for entry in listed if entry.key in known}
    unlisted = [number for key, number in known.items() if key not in places]
    free = [n for n in unlisted if not any(m.years for m in record.sources[n].members.values())]
    dropped = [number for number in unlisted if number not in free]
    for entry in record.sources:
        entry.failures = []

    for entry in listed:
        if entry.key in places:
            continue
        earlier = (n for n in dropped if _share_files(entry.paths, record.sources[n].paths))
        if (number := next(earlier, None)) is not None:
            dropped.remove(number)
            entry.members = record.sources[number].members
        else:
            number = free.pop(0) if free else len(record.sources)
        record.sources[number : number + 1] = [entry]
        places[entry.key] = number
    if dropped:
        name = record.sources[dropped[0]].name
        log.info(
            "catalogue: keeping %d source(s) that are not listed, such as %s", len(dropped), name
        )
    return [places[entry.key] for entry in listed]


def _source_records(sources: list[Source]) -> list[SourceRecord]:
    seen: Counter[str] = Counter()
    records = []
    for source in sources:
        paths = [bare_urls(path) for path in source.path]
        identity = key_of(paths, source.member, source.period)
        name = paths[0] + (f" and {len(paths) - 1} more" if paths[1:] else "")
        records.append(SourceRecord(key=key_of(identity, seen[identity]), name=name, paths=paths))
        seen[identity] += 1
    return records


def _share_files(new: list[str], old: list[str]) -> bool:
    """Whether two lists share a path, or a glob in one covers an entry of the other."""
    return bool(set(new) & set(old)) or any(
        fnmatch.filter(paths, pattern)
        for patterns, paths in ((new, old), (old, new))
        for pattern in patterns
        if set(pattern) & set("*?[")
    )
