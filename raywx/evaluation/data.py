"""What a run is judged on: fields on the output grid, gathered by the evaluate stage."""

from dataclasses import dataclass

import numpy as np

from raywx.data.times import TimeAxis


@dataclass(frozen=True)
class Fields:
    """One member: `values` is float32 (time, variable, lat, lon). Its times may have gaps."""

    values: np.ndarray
    times: TimeAxis


@dataclass(frozen=True)
class Comparison:
    """One output beside its GCM and its reference, all filtered to the same levels."""

    gcm_train: list[Fields]
    gcm_test: list[Fields]
    reference_train: Fields
    reference_test: Fields
    raywx: list[Fields]  # one for each of gcm_test, on the same times


@dataclass(frozen=True)
class Step2Alone:
    """Step 2 run from the coarse test reference, or from the first times of a long one."""

    ridge: Fields | None  # None where the run has no closed-form start
    mean: Fields  # ridge and networks, without noise
    ensemble: list[Fields]  # with noise; empty where the run has none


@dataclass(frozen=True)
class Level:
    """One wavelet level's share of the field, on test data."""

    level: int
    # Each is (variable, lat, lon). The standard deviations are over time.
    reference_std: np.ndarray
    raywx_std: np.ndarray
    reference_snapshot: np.ndarray
    raywx_snapshot: np.ndarray


@dataclass(frozen=True)
class Curve:
    """The history of one training: Step 1, or one level of Step 2."""

    name: str
    losses: list[tuple[int, float]]  # (optimisation step, training loss)
    scores: list[tuple[int, float]]  # (optimisation step, validation score)
    best_step: int


@dataclass(frozen=True)
class EvaluationData:
    """Everything that the scores and the report are made from."""

    title: str
    lat: np.ndarray  # ascending and evenly spaced, in degrees
    lon: np.ndarray  # likewise; may be negative or pass 180, and may close the circle
    variables: list[str]  # along the variable axis: the modelled ones, then any winds
    modelled: int  # how many of `variables` are modelled. Headline scores cover those alone.
    units: list[str]
    coarse_level: int
    fine_level: int
    debiased: Comparison
    full: Comparison
    step2_alone: Step2Alone | None  # None where there are no fine levels
    levels: list[Level]
    curves: list[Curve]
    notes: list[str]  # caveats that the report must show, such as synthetic or shortened data

    def paired_with(self, alone: Step2Alone) -> tuple[Fields, Fields]:
        """The coarse and the full test reference, at the times of Step 2 alone."""
        count = len(alone.mean.times)
        coarse, full = (
            Fields(side.reference_test.values[:count], side.reference_test.times[:count])
            for side in (self.debiased, self.full)
        )
        return coarse, full
