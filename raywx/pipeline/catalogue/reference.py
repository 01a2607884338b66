"""The thresholds of a catalogue, from the reference on the output grid."""

import numpy as np
import torch

from raywx.catalogue.reference import cell_areas, describe_reference, independent_blocks
from raywx.catalogue.years import whole_years
from raywx.data.reader import MemberReader
from raywx.data.times import TimeAxis
from raywx.errors import ConfigError
from raywx.inference.gridded import with_speed
from raywx.inference.predictor import open_predictor
from raywx.models.operations import download
from raywx.pipeline.catalogue.job import CatalogueJob
from raywx.store.wavelets import WaveletStore

# Past this many values, the thresholds come from a random sample of the reference's times.
_SAMPLE_VALUES, _FEWEST_SAMPLED_TIMES = 2**28, 2000
# A point with less of a year's values than this has no maximum for that year.
_LEAST_OBSERVED = 0.75


def times_in_season(job: CatalogueJob, times: TimeAxis) -> np.ndarray:
    """The positions of the reference's times that lie in the months of a catalogue year."""
    chosen = np.flatnonzero(np.isin(times.month(), job.record.definition.months))
    if (needed := round(2 / (1 - job.settings.quantile))) > len(chosen):
        raise ConfigError(
            f"catalogue.quantile: the reference has {len(chosen)} training times in the "
            f"catalogue's months, and the quantile {job.settings.quantile:g} needs {needed}; "
            "lower it, or change catalogue.first_month and last_month"
        )
    return chosen


def write_reference(
    job: CatalogueJob, reference: tuple[WaveletStore, MemberReader], device: torch.device
) -> None:
    """Write the statistics of the reference's training times into the catalogue."""
    store, reader = reference
    manifest, definition, times = job.manifest, job.record.definition, store.times
    gridder = open_predictor(job.run, manifest, device).gridder
    points = len(job.record.lat) * len(job.record.lon)
    chosen = times_in_season(job, times)
    if len(chosen) > (most := max(_SAMPLE_VALUES // points, _FEWEST_SAMPLED_TIMES)):
        chosen = np.sort(np.random.default_rng(0).choice(chosen, most, replace=False))
    # A reanalysis often lacks a time here and there, which hardly moves its annual maxima.
    years, _ = whole_years(times, definition, max(job.settings.max_missing, 0.02))
    sample = np.empty((points, len(chosen)), np.float32)
    maxima = np.full((len(years), points), np.nan, np.float32)
    observed = np.zeros(maxima.shape, np.int32)
    series = job.event_series(times, list(manifest.outputs))
    for start in range(0, len(times), manifest.chunk_steps):
        stop = min(start + manifest.chunk_steps, len(times))
        fields = gridder.reference_fields(
            store.read(slice(None), start, stop), reader.select(slice(start, stop))
        )
        field = download(series(start, with_speed(fields) if manifest.winds else fields))
        places = slice(*np.searchsorted(chosen, [start, stop]))
        sample[:, places] = field[:, chosen[places] - start]
        for row, count, year in zip(maxima, observed, years, strict=True):
            inside = field[:, max(year.start - start, 0) : max(year.stop - start, 0)]
            np.fmax(row, np.fmax.reduce(definition.sign * inside, 1, initial=np.nan), out=row)
            count += (~np.isnan(inside)).sum(1)
    lengths = np.array([year.stop - year.start for year in years])
    maxima[observed < _LEAST_OBSERVED * lengths[:, None]] = np.nan
    if np.isnan(sample).all():
        raise ConfigError(
            f"catalogue.window_hours: the reference has no {definition.window_hours:g} hours "
            "without a gap to sum over; choose a shorter window"
        )

    provenance = job.record.provenance
    describe_reference(
        sample,
        independent_blocks(times[chosen], definition.first_month),
        definition.sign * maxima,
        cell_areas(*manifest.grid, *manifest.grid_steps),
        definition,
        is_speed=job.kind == "speed",
        length_ratio=provenance["reference_years"] / max(provenance["training_gcm_years"], 0.01),
    ).write(job.root, job.record)
