"""Events and annual maxima found in a catalogue's kept fields by a plain script.

It shares no code with raywx, and holds each whole run in memory, so it knows of no cuts.
"""

import numpy as np
import pandas as pd
import scipy.signal
import xarray as xr

import raywx


def assert_matches_its_fields(catalogue: raywx.Catalogue) -> None:
    """Raise AssertionError unless every year's events and maxima are those of its fields."""
    definition, reference = catalogue.attrs["definition"], catalogue.reference
    sign, step = (
        1 if definition["extreme"] == "high" else -1,
        catalogue.attrs["provenance"]["step_seconds"],
    )
    window, checked = round(definition["window_hours"] * 3600 / step), 0
    threshold, scale, area = (
        reference[name].values.astype(float) for name in ("threshold", "scale", "area")
    )

    def index(values: np.ndarray) -> np.ndarray:
        return np.nansum(area * (np.maximum(values - sign * threshold, 0) / scale) ** 3, (-2, -1))

    for fields in catalogue.fields():
        labels = np.array([str(time).replace(" ", "T") for time in fields.indexes["time"]])
        labels = np.array([label[: label.index("T") + 6] for label in labels])
        elapsed = fields.indexes["time"] - fields.indexes["time"][0]
        steps = (elapsed.total_seconds() // step).astype(int)
        for realisation in range(fields.sizes["member"]):
            # Gaps become missing values, so that positions count time steps.
            values = np.full((steps[-1] + 1, *threshold.shape), np.nan, np.float32)
            values[steps] = sign * fields[definition["variable"]][realisation].values
            peaks = scipy.signal.find_peaks(np.pad(index(values), 1), distance=window)[0] - 1
            step_of = dict(zip(labels, steps, strict=True))
            years = catalogue.years
            own = (years.source == fields.attrs["raywx_source"]) & (
                years.realisation == realisation
            )
            for year in years[own & (years.member == int(fields.gcm_member[0]))].itertuples():
                first, last = step_of[year.start], step_of[year.end]
                maxima = catalogue.annual_maxima[definition["variable"]].sel(year=year.Index)
                np.testing.assert_array_equal(sign * maxima, np.nanmax(values[first : last + 1], 0))

                expected = peaks[(first <= peaks) & (peaks <= last)]
                events = catalogue.events[catalogue.events.year == year.Index]
                np.testing.assert_array_equal([step_of[time] for time in events.time], expected)
                openings = expected - window // 2
                footprints = np.array(
                    [np.nanmax(values[max(i, 0) : i + window], 0) for i in openings]
                )
                np.testing.assert_allclose(events.severity, index(footprints), rtol=1e-5)
                np.testing.assert_allclose(year.total_severity, index(footprints).sum(), rtol=1e-5)
                passed = np.where(footprints > sign * threshold, footprints, np.nan)
                np.testing.assert_array_equal(sign * catalogue.footprints(events.index), passed)
                np.testing.assert_array_equal(sign * events.peak, np.nanmax(passed, (1, 2)))
                checked += 1
    np.testing.assert_equal(checked, len(catalogue.years))


def assert_same_catalogue(a: raywx.Catalogue, b: raywx.Catalogue) -> None:
    """Raise AssertionError unless two catalogues hold the same values, to the last bit."""
    pd.testing.assert_frame_equal(a.years, b.years, check_exact=True)
    pd.testing.assert_frame_equal(a.events, b.events, check_exact=True)
    xr.testing.assert_identical(a.annual_maxima, b.annual_maxima)
    xr.testing.assert_identical(
        a.footprints(a.events.index.values), b.footprints(b.events.index.values)
    )
