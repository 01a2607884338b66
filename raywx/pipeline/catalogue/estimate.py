"""What `raywx check` says of a catalogue: its sources, and its time and size."""

import numpy as np

from raywx.pipeline.catalogue.sources import open_members, usable_years
from raywx.pipeline.catalogue.stage import CatalogueStage
from raywx.pipeline.estimate import size
from raywx.progress import duration
from raywx.store.headers import HeaderCache

# Seconds of one CPU core for one value at one time step: to read a value of the GCM's grid, to
# correct a coarse center, to draw a fine one, and to finish a grid point. docs/performance.md
# compares the result with a measured time.
_READ, _COARSE, _FINE, _POINT = 2e-8, 7e-8, 5.5e-8, 1e-8
# The last two for the regression modes of Step 2, and for a calibration to cells.
_REGRESSION_FINE, _CELL_POINT = 4e-7, 1e-7
# Measured on the test bed: the share of the exceedances that are some footprint's value, the
# events in each window's length of time, and the stored bytes of a value and of an event.
_FOOTPRINT_SHARE, _EVENTS_A_WINDOW, _VALUE_BYTES, _EVENT_BYTES = 0.29, 0.38, 3.6, 22


def describe_catalogue(stage: CatalogueStage) -> list[str]:
    """Open every source, and return the lines to print. Raises InputError for a bad source."""
    job, years, part_years, grid_values = stage.job, 0, 0, 0
    for number, source in enumerate(stage.sources):
        for readers in open_members(job, source, HeaderCache(job.root, f"source-{number}")):
            whole, parts = usable_years(job, reader := readers[""])
            years, part_years = years + len(whole), part_years + parts
            grid_values += len(whole) * reader.points

    manifest, settings = job.manifest, job.settings
    rows, variables = years * settings.realisations, len(manifest.variables)
    coarse, points = len(manifest.layout.coarse), manifest.points * len(manifest.outputs)
    each_step = variables * (_READ * grid_values + _COARSE * coarse * years)
    fine = _FINE if manifest.step2.generative else _REGRESSION_FINE
    point = _CELL_POINT if manifest.to_cells else _POINT
    each_step += rows * (fine * variables * (len(manifest.layout) - coarse) + point * points)
    footprints = _FOOTPRINT_SHARE * (1 - settings.quantile) * job.steps_a_year * manifest.points
    windows = job.steps_a_year * manifest.step_seconds / (3600 * settings.window_hours)
    each_year = _VALUE_BYTES * footprints + _EVENT_BYTES * _EVENTS_A_WINDOW * windows
    each_year += 3.5 * manifest.points

    left_out = f"; {part_years:,} part year(s) are left out" if part_years else ""
    stretches = int(np.ceil(years / job.stretch_years))
    lines = [
        f"Catalogue of {settings.variable}, estimated",
        f"  {rows:,} year(s): {years:,} GCM year(s) "
        f"x {settings.realisations} realisation(s){left_out}",
        f"  time: {duration(each_step * job.steps_a_year)} of one CPU core, for up to about "
        f"{stretches:,} worker(s) to share",
        f"  storage: {size(each_year * rows)}, and as much again while the job runs",
    ]
    if settings.keep_fields:
        lines.append(f"  kept fields: {size(3.8 * points * job.steps_a_year * rows)}")
    return lines
