"""Gives every record the same grid points, where the reference lacks some, as over the sea."""

from dataclasses import replace

import numpy as np

from raywx.evaluation.data import EvaluationData, Fields

# A point is scored if the reference has this share of its training times and of its test times.
LEAST_OBSERVED = 0.5
_NOTED_SHARE = 0.001  # fewer missing values than this change no score that a reader would notice


def scored_points(data: EvaluationData) -> np.ndarray:
    """(variable, lat, lon): where the reference has enough data, and the output has any."""
    full = data.full
    train, test, output = (
        1 - np.isnan(record.values).mean(0)
        for record in (full.reference_train, full.reference_test, full.raywx[0])
    )
    return (np.minimum(train, test) >= LEAST_OBSERVED) & (output > 0)


def shown_points(data: EvaluationData) -> np.ndarray:
    """(lat, lon): where every variable is scored, so that a place can be shown there."""
    return np.asarray(scored_points(data).all(0))


def masked(data: EvaluationData) -> EvaluationData:
    """The data with NaN at the points that are not scored. Records that have it are not copied."""
    unscored = ~scored_points(data)
    if not unscored.any():
        return data

    def blank(values: np.ndarray) -> np.ndarray:
        # A wavelet level may lack the wind variables, which come last.
        points = unscored[: values.shape[-3]]
        return values if np.isnan(values[..., points]).all() else np.where(points, np.nan, values)

    def one(fields: Fields) -> Fields:
        return fields.subset(blank)

    alone = data.step2_alone
    maps = "reference_std", "raywx_std", "reference_snapshot", "raywx_snapshot"
    return replace(
        data,
        debiased=data.debiased.subset(blank),
        full=data.full.subset(blank),
        step2_alone=alone
        and replace(
            alone,
            ridge=alone.ridge and one(alone.ridge),
            mean=one(alone.mean),
            ensemble=list(map(one, alone.ensemble)),
            truth=alone.truth and (one(alone.truth[0]), one(alone.truth[1])),
        ),
        levels=[
            replace(level, **{name: blank(getattr(level, name)) for name in maps})  # type: ignore[arg-type]
            for level in data.levels
        ],
    )


def describe(data: EvaluationData) -> list[str]:
    """Notes on the points that are left out, and on the reference's missing values."""
    scored, notes = scored_points(data), []
    if not scored.all():
        notes.append(
            f"Only {scored.any(0).sum():,} of the grid's {scored[0].size:,} points are scored. At "
            "the others there is no output, or the reference lacks over half of its times."
        )
    lacking = np.isnan(data.full.reference_test.values).mean(0)[scored]
    if scored.any() and (share := lacking.mean()) >= _NOTED_SHARE:
        notes.append(
            f"At the scored points, {100 * share:.2g}% of the reference's test values are missing. "
            "The scores skip them, but they make its spells and footprints of extremes, its worst "
            "storms and its annual maxima look somewhat smaller."
        )
    return notes
