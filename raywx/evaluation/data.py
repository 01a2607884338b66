"""The fields that a run is scored on, and ways to select parts of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from raywx.data.times import DAY, TimeAxis
from raywx.evaluation.kinds import Kind, millimetres

# Maps (time, variable, lat, lon) to a part of it that has the same four axes.
Selector = Callable[[np.ndarray], np.ndarray]
ALL = slice(None)


@dataclass(frozen=True)
class Fields:
    """One member: `values` is float32 (time, variable, lat, lon). Its times may have gaps."""

    values: np.ndarray
    times: TimeAxis

    def subset(self, selector: Selector) -> "Fields":
        return Fields(selector(self.values), self.times)

    def at(self, mask: np.ndarray) -> "Fields":
        return Fields(self.values[mask], self.times[mask])


@dataclass(frozen=True)
class FieldSource:
    """One member that is read when needed. `read` takes a gap-free range of time indices."""

    read: Callable[[int, int], np.ndarray]
    times: TimeAxis

    @classmethod
    def from_fields(cls, fields: Fields) -> "FieldSource":
        return cls(lambda start, stop: fields.values[start:stop], fields.times)

    def at(self, mask: np.ndarray) -> "FieldSource":
        index = np.flatnonzero(mask)
        return FieldSource(
            lambda start, stop: self.read(int(index[start]), int(index[stop - 1]) + 1),
            self.times[mask],
        )


def box(variables: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Selector:
    """Selects some variables, latitudes and longitudes, without copying them."""
    return lambda values: values[:, variables, rows, columns]


def subset_members(members: list[Fields], selector: Selector) -> list[Fields]:
    return [member.subset(selector) for member in members]


def concatenate(members: list[Fields]) -> np.ndarray:
    """(time, variable, lat, lon): the members end to end."""
    return members[0].values if len(members) == 1 else np.concatenate([m.values for m in members])


@dataclass(frozen=True)
class StageFields:
    """The debiased or the full output, with the GCM and reference at the same wavelet levels."""

    gcm_train: list[Fields]
    gcm_test: list[Fields]
    reference_train: Fields
    reference_test: Fields
    raywx: list[Fields]  # one for each of gcm_test, on the same times

    def subset(self, selector: Selector) -> "StageFields":
        return StageFields(
            gcm_train=subset_members(self.gcm_train, selector),
            gcm_test=subset_members(self.gcm_test, selector),
            reference_train=self.reference_train.subset(selector),
            reference_test=self.reference_test.subset(selector),
            raywx=subset_members(self.raywx, selector),
        )


@dataclass(frozen=True)
class WholeRecords:
    """The full output, the GCM and the reference at all their times, for the storm scores."""

    gcm: list[FieldSource]
    raywx: list[FieldSource]
    reference_train: FieldSource
    reference_test: FieldSource

    @classmethod
    def from_fields(cls, fields: StageFields) -> "WholeRecords":
        source = FieldSource.from_fields
        gcm, raywx = (list(map(source, members)) for members in (fields.gcm_test, fields.raywx))
        return cls(gcm, raywx, source(fields.reference_train), source(fields.reference_test))


@dataclass(frozen=True)
class Step2Alone:
    """Step 2 applied to the coarse test reference, or to the beginning of a long one."""

    ridge: Fields | None  # None where the run has no ridge regression
    mean: Fields  # the ridge regression and the networks, without noise
    ensemble: list[Fields]  # with noise; empty where the run adds no noise
    # The coarse and the full sum of the reference's levels, unless the two stages hold just those.
    truth: tuple[Fields, Fields] | None = None


@dataclass(frozen=True)
class WaveletLevel:
    """One wavelet level's share of the field, on test data."""

    level: int
    # Each is (variable, lat, lon). The standard deviations are over time.
    reference_std: np.ndarray
    raywx_std: np.ndarray
    reference_snapshot: np.ndarray
    raywx_snapshot: np.ndarray


@dataclass(frozen=True)
class TrainingCurve:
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
    kinds: list[Kind]
    coarse_level: int
    fine_level: int
    debiased: StageFields
    full: StageFields
    step2_alone: Step2Alone | None  # None where there are no fine levels
    levels: list[WaveletLevel]
    curves: list[TrainingCurve]
    notes: list[str]  # caveats that the report must show, such as synthetic or shortened data
    whole: WholeRecords | None = None  # where `full` holds only the beginning of the records

    @property
    def rain(self) -> dict[int, float]:
        """For each variable that is rain, by its number: the value that is 1 mm a day."""
        step = self.full.reference_train.times.step
        return {
            number: step / DAY / millimetres(self.units[number], step)
            for number, kind in enumerate(self.kinds)
            if kind == "rain"
        }

    def paired_with(self, alone: Step2Alone) -> tuple[Fields, Fields]:
        """The coarse and the full test reference, at the times of Step 2 alone."""
        if alone.truth:
            return alone.truth
        count = len(alone.mean.times)
        coarse, full = (
            Fields(stage.reference_test.values[:count], stage.reference_test.times[:count])
            for stage in (self.debiased, self.full)
        )
        return coarse, full
