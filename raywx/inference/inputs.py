"""A new GCM run, opened as the training GCM was and checked against the model."""

from dataclasses import replace

import xarray as xr

from raywx.config.sources import Source
from raywx.data.reader import MemberReader, open_source, refuse_monthly
from raywx.data.reader.formats import FileFinder, list_files
from raywx.data.times import TimeAxis, duration_label
from raywx.errors import InputError
from raywx.inference.manifest import Manifest


def open_gcm(
    source: Source | xr.Dataset, manifest: Manifest, find_files: FileFinder = list_files
) -> list[MemberReader]:
    """Open the input of a trained model.

    Args:
        source: The GCM run's files, or a Dataset.
        manifest: The model's description.
        find_files: Lists a source's files, perhaps from a cache of their headers.

    Returns:
        One reader for each member, in the model's units and with the GCM's own times.

    Raises:
        InputError: If the input is unusable, or does not fit the model.
    """
    records = open_source(
        source,
        list(manifest.variables),
        level=manifest.coarse_level,
        units=manifest.units,
        like=manifest.gcm,
        find_files=find_files,
    )
    chosen = isinstance(source, Source) and source.vertical_level is not None
    for record in records:
        if "raywx_stage" in record.attrs:
            raise InputError(
                f"{record.name}: is raywx's own output, and would be corrected twice; pass the "
                "GCM run itself, since `downscale` does both steps"
            )
        refuse_monthly(record)
        if len(record.times) > 1 and record.times.step != manifest.step_seconds:
            raise InputError(
                f"{record.name}: has a time step of {duration_label(record.times.step)}, but the "
                f"model was trained on {duration_label(manifest.step_seconds)}; "
                "give it data of that step"
            )
        record.conventions.check_cells(record.name, manifest.gcm, "the training GCM")
        if not chosen:
            record.conventions.check_levels(
                record.name, manifest.gcm, "the training GCM", alike=True
            )
    return records


def model_times(record: MemberReader, manifest: Manifest) -> TimeAxis:
    """The times at which the model sees an input.

    The model reads the time of day, so daily data must have the hour on which it was trained.
    """
    times = record.times
    if len(times) == 1 and manifest.gcm.day_lead is not None:
        cell = next(iter(record.conventions.cells.values()))
        lead = cell.day_lead(int(times.seconds[0]))
        record = replace(record, conventions=replace(record.conventions, day_lead=lead))
    seconds = record.stamped_like(manifest.gcm).times.seconds
    return TimeAxis(seconds, times.calendar, manifest.step_seconds)
