"""A new GCM run, opened as the training GCM was and checked against the model."""

from dataclasses import replace

import xarray as xr

from raywx.config.sources import Source
from raywx.data.coverage import for_run, require_reach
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
    readers = open_source(
        source,
        list(manifest.variables),
        level=manifest.coarse_level,
        units=manifest.units,
        like=manifest.gcm,
        find_files=find_files,
    )
    chosen = isinstance(source, Source) and source.vertical_level is not None
    for reader in readers:
        if "raywx_stage" in reader.attrs:
            raise InputError(
                f"{reader.name}: is raywx's own output, and would be corrected twice; pass the "
                "GCM run itself, since `downscale` does both steps"
            )
        refuse_monthly(reader)
        if len(reader.times) > 1 and reader.times.step != manifest.step_seconds:
            raise InputError(
                f"{reader.name}: has a time step of {duration_label(reader.times.step)}, but the "
                f"model was trained on {duration_label(manifest.step_seconds)}; "
                "give it data of that step"
            )
        reader.conventions.check_cells(reader.name, manifest.gcm, "the training GCM")
        if not chosen:
            reader.conventions.check_levels(
                reader.name, manifest.gcm, "the training GCM", alike=True
            )
    readers = [for_run(reader, manifest.domain, manifest.bounds) for reader in readers]
    for reader in readers:
        require_reach(reader, manifest.output_sites)
    return readers


def model_times(reader: MemberReader, manifest: Manifest) -> TimeAxis:
    """The times at which the model sees an input.

    The model reads the time of day, so daily data must have the hour on which it was trained.
    """
    times = reader.times
    if len(times) == 1 and manifest.gcm.day_lead is not None:
        cell = next(iter(reader.conventions.cells.values()))
        lead = cell.day_lead(int(times.seconds[0]))
        reader = replace(reader, conventions=replace(reader.conventions, day_lead=lead))
    seconds = reader.stamped_like(manifest.gcm).times.seconds
    return TimeAxis(seconds, times.calendar, manifest.step_seconds)
