"""A new GCM run, opened as the training GCM was and checked against the model."""

import xarray as xr

from raywx.config.sources import Source
from raywx.data.reader import MemberReader, open_source
from raywx.data.times import duration_label
from raywx.errors import InputError
from raywx.inference.manifest import Manifest


def open_gcm(source: Source | xr.Dataset, manifest: Manifest) -> list[MemberReader]:
    """One record a member."""
    records = open_source(
        source,
        list(manifest.variables),
        level=manifest.coarse_level,
        units=manifest.units,
        like=manifest.gcm,
    )
    chosen = isinstance(source, Source) and source.vertical_level is not None
    for record in records:
        if "raywx_stage" in record.attrs:
            raise InputError(
                f"{record.name}: is raywx's own output, and would be corrected twice; pass the "
                "GCM run itself, since `downscale` does both steps"
            )
        if len(record.times) > 1 and record.times.step != manifest.step_seconds:
            raise InputError(
                f"{record.name}: has a time step of {duration_label(record.times.step)}, but the "
                f"model was trained on {duration_label(manifest.step_seconds)}; "
                "give it data of that step"
            )
        if not chosen:
            record.conventions.check_levels(
                record.name, manifest.gcm, "the training GCM", alike=True
            )
    return records
