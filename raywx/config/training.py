"""The settings of Step 1, Step 2 and their sweeps."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from raywx.config.section import Section

# The probabilities at which the paper's quantile loss is evaluated (Eq. 3).
PAPER_QUANTILES = [0.0, 0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999, 1.0]
SpectrumForm = Literal["normalised", "real_imaginary", "amplitude_phase", "log"]


class Spacing(Section):
    """A named family of quantiles, symmetric about the median."""

    family: Literal["uniform", "normal", "logit", "chebyshev"] = Field(
        "normal", description="The scale on which the quantiles are evenly spaced."
    )
    tail: float = Field(0.002, gt=0, lt=0.5, description="The lowest probability.")
    count: int = Field(11, ge=2, le=201, description="The number of quantiles.")


def _probabilities(values: list[float]) -> list[float]:
    if not values or values[0] < 0 or values[-1] > 1 or any(a >= b for a, b in pairwise(values)):
        raise ValueError("quantiles must rise strictly, within 0 to 1")
    return values


Quantiles = Spacing | Annotated[list[float], AfterValidator(_probabilities)]


class Training(Section):
    """What the two steps have in common."""

    aliases: ClassVar[Mapping[str, str]] = {
        "linear_correction": "closed_form",
        "batch_time_steps": "batch_steps",
    }

    # Keys that came after 0.1.0, each with the value that gives that version's behaviour.
    added: ClassVar[Mapping[str, Any]] = {
        "epochs": None,
        "schedule": "constant",
        "storm_weight": 0.0,
    }

    steps: int = Field(200, ge=0, description="The most optimisation steps to take.")
    epochs: int | None = Field(
        60, ge=1, description="The most passes over the training data; null for no limit."
    )
    learning_rate: float = Field(
        0.004, gt=0, description="The highest learning rate of the Adam optimiser."
    )
    schedule: Literal["decay", "constant"] = Field(
        "decay", description="`decay` lowers the learning rate to 0 over the second half."
    )
    share_weights: bool = Field(
        True, description="Use one network for all centers of a wavelet level."
    )
    closed_form: bool = Field(
        True, description="Fit a linear model first, and train the networks on what it misses."
    )
    halo: float = Field(
        2,
        ge=0,
        le=6,
        description="Width of the margin around the region whose centers also get networks, in "
        "spacings between rings of centers.",
    )
    batch_steps: int | None = Field(
        1024, ge=256, description="Time steps in one training batch; null for all."
    )
    validate_every: int = Field(25, ge=1, description="Optimisation steps between validations.")
    patience: int = Field(
        8, ge=1, description="Stop after this many validations in a row whose weights are not kept."
    )
    quantiles: Quantiles = Field(
        Spacing(), description="The probabilities of the quantile loss: a spacing or a list."
    )
    quantile_weight: float
    spectrum_weight: float = Field(1.0, ge=0, description="Weight of the cross-spectrum loss.")
    storm_weight: float = Field(
        20.0, ge=0, description="Weight of the loss on the size, shape and motion of storms."
    )
    spectrum_form: SpectrumForm = Field("normalised", description="How cross-spectra are compared.")
    # Left out of dumps while it is null, so that the keys of earlier runs stay the same.
    network: str | None = Field(
        None,
        exclude_if=lambda name: name is None,
        description="Your own `torch.nn.Module`, as `package.module:Class`. Default: built in.",
    )

    def identity(self) -> dict[str, Any]:
        """The settings as a run's keys hash them. Those of 0.1.0 give that version's keys."""
        values = self.model_dump()
        return {k: v for k, v in values.items() if k not in self.added or v != self.added[k]}


class Step1(Training):
    """Debiasing of the coarse levels."""

    # docs/results.md has the validation scores behind these defaults.

    added: ClassVar[Mapping[str, Any]] = {**Training.added, "validate_storms": False}

    quantile_weight: float = Field(0.03, ge=0, description="Weight of the quantile loss.")
    hidden: int = Field(32, ge=1, le=1024, description="The LSTM's hidden size.")
    seasonal: bool = Field(
        True, description="Give the networks the season, and compare quantiles by season."
    )
    harmonics: int = Field(
        1, ge=0, le=6, description="Annual harmonics in the linear correction's mean and scale."
    )
    trend_days: float = Field(
        180,
        ge=0,
        description="Variations slower than this many days are the GCM's trend, which is kept "
        "unchanged; 0 keeps none.",
    )
    validate_storms: bool = Field(True, description="Count storms in the validation score.")

    @model_validator(mode="after")
    def _has_a_loss(self) -> Self:
        if self.steps and not (self.quantile_weight or self.spectrum_weight or self.storm_weight):
            raise ValueError("all loss weights are 0; set steps to 0 to train no networks")
        return self


class Step2(Training):
    """Downscaling to the fine levels."""

    added: ClassVar[Mapping[str, Any]] = {**Training.added, "read_wind": False}

    steps: int = Field(
        1500, ge=0, description="The most optimisation steps for each wavelet level."
    )
    learning_rate: float = Field(
        0.003, gt=0, description="The highest learning rate of the Adam optimiser."
    )
    epochs: int | None = Field(
        30, ge=1, description="The most passes over the reference; null for no limit."
    )
    batch_steps: int | None = Field(
        640, ge=256, description="Time steps in one training batch; null for all."
    )
    validate_every: int = Field(100, ge=1, description="Optimisation steps between validations.")
    storm_weight: float = Field(
        40.0, ge=0, description="Weight of the storm loss, in the generative mode."
    )
    quantile_weight: float = Field(
        0.0, ge=0, description="Weight of a regression's quantile regulariser; see `mode`."
    )
    spectrum_weight: float = Field(
        0.0, ge=0, description="Weight of a regression's spectrum regulariser; see `mode`."
    )
    channels: int = Field(
        16, ge=1, le=512, description="Channels of the temporal convolutional network (TCN)."
    )
    blocks: int = Field(2, ge=1, le=6, description="Residual blocks of the TCN.")
    loss: Literal["mse", "output_weighted"] = Field(
        "mse",
        description="A regression's loss; see `mode`. `output_weighted` weighs errors by the "
        "target's inverse density.",
    )
    mode: Literal["generative", "sequential", "parallel"] = Field(
        "generative",
        description="`generative` networks sample each level. The others are regressions, trained "
        "on the predictions of the coarser levels (`sequential`) or on their true values "
        "(`parallel`). `generative` falls back to `sequential` with `steps: 0`, without `noise` or "
        "`closed_form`, or with a regression's `loss` or regularisers.",
    )
    read_wind: bool = Field(
        True,
        description="Give generative networks the coarse wind, if the variables include vorticity "
        "and divergence.",
    )
    noise: bool = Field(
        True, description="Add seeded noise for the variance that the coarse fields cannot predict."
    )

    @property
    def generative(self) -> bool:
        regression = self.loss != "mse" or self.quantile_weight or self.spectrum_weight
        possible = self.steps and self.noise and self.closed_form and not regression
        return self.mode == "generative" and bool(possible)

    @property
    def sequential(self) -> bool:
        """Whether a regression reads the predictions of the coarser levels."""
        return self.mode != "parallel"


class Tune(Section):
    """A hyperparameter sweep."""

    aliases: ClassVar[Mapping[str, str]] = {"grace_period": "grace"}

    step: Literal[1, 2] = Field(1, description="The step whose settings are swept.")
    metric: Literal["validation", "storm_shape", "storm_severity", "return_levels"] = Field(
        "validation",
        description="What ranks the trials: the step's validation score, or a storm score of the "
        "whole model on the validation data.",
    )
    samples: int = Field(16, ge=1, description="The number of trials.")
    concurrency: int | None = Field(
        None,
        ge=1,
        description="The most trials to run at once. Default: as many as fit now, up to 4.",
    )
    grace: int = Field(
        10, ge=1, description="Optimisation steps before the ASHA scheduler may stop a trial."
    )
    space: dict[str, Any] = Field(
        {},
        description="For each dotted config key, its choices or range. Default: the quantiles and "
        "loss weights, or for a generative Step 2 its storm weight and learning rate.",
    )
