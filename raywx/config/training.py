"""The settings of Step 1, Step 2 and their sweeps."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from raywx.config.sources import Section

PAPER_QUANTILES = [0.0, 0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999, 1.0]
SpectrumForm = Literal["normalised", "real_imaginary", "amplitude_phase", "log"]


class Spacing(Section):
    """A named family of quantiles, symmetric about the median."""

    family: Literal["uniform", "normal", "logit", "chebyshev"] = Field(
        "normal", description="The scale on which the quantiles are evenly spaced."
    )
    tail: float = Field(0.002, gt=0, lt=0.5, description="The lowest quantile.")
    count: int = Field(11, ge=2, le=201, description="How many quantiles.")


def _probabilities(values: list[float]) -> list[float]:
    if not values or values[0] < 0 or values[-1] > 1 or any(a >= b for a, b in pairwise(values)):
        raise ValueError("quantiles must rise strictly, within 0 to 1")
    return values


Quantiles = Spacing | Annotated[list[float], AfterValidator(_probabilities)]


class Training(Section):
    """What the two steps have in common."""

    steps: int = Field(60, ge=0, description="Most optimisation steps (in Step 2, for each level).")
    learning_rate: float = Field(0.003, gt=0, description="Adam's step size.")
    share_weights: bool = Field(True, description="One network for all centers of a level.")
    closed_form: bool = Field(True, description="Start from the closed-form solution.")
    halo: float = Field(
        2, ge=0, le=6, description="Ring spacings around the region in which centers get networks."
    )
    batch_steps: int | None = Field(
        None, ge=256, description="Time steps drawn for one optimisation step; null for all."
    )
    validate_every: int = Field(5, ge=1, description="Optimisation steps between validations.")
    patience: int = Field(4, ge=1, description="Validations without a gain before stopping.")
    quantiles: Quantiles = Field(Spacing(), description="A spacing, or an explicit list.")
    quantile_weight: float
    spectrum_weight: float = Field(1.0, ge=0, description="Weight of the cross-spectrum loss.")
    spectrum_form: SpectrumForm = Field("normalised", description="How cross-spectra are compared.")
    # Left out of dumps while it is null, so that the keys of earlier runs stay the same.
    network: str | None = Field(
        None,
        exclude_if=lambda name: name is None,
        description="Your own `torch.nn.Module`, as `package.module:Class`. Default: built in.",
    )


class Step1(Training):
    """Debiasing of the coarse levels."""

    # docs/results.md has the validation scores behind these defaults.

    quantile_weight: float = Field(0.03, ge=0, description="Weight of the quantile loss.")
    hidden: int = Field(32, ge=1, le=1024, description="The LSTM's hidden size.")
    seasonal: bool = Field(
        True, description="Give the networks the season, and compare quantiles by season."
    )
    harmonics: int = Field(
        1, ge=0, le=6, description="Annual harmonics in the start's mean and scale."
    )
    trend_days: float = Field(
        180, ge=0, description="Anomalies slower than this pass through unchanged; 0 for none."
    )

    @model_validator(mode="after")
    def _has_a_loss(self) -> Self:
        if self.steps and not (self.quantile_weight or self.spectrum_weight):
            raise ValueError("both loss weights are 0; set steps to 0 to train no networks")
        return self


class Step2(Training):
    """Downscaling to the fine levels."""

    batch_steps: int | None = Field(
        2920, ge=256, description="Time steps drawn for one optimisation step; null for all."
    )
    quantile_weight: float = Field(0.0, ge=0, description="Weight of the quantile regulariser.")
    spectrum_weight: float = Field(0.0, ge=0, description="Weight of the spectrum regulariser.")
    channels: int = Field(32, ge=1, le=512, description="The TCN's width.")
    blocks: int = Field(2, ge=1, le=6, description="The TCN's residual blocks.")
    loss: Literal["mse", "output_weighted"] = Field(
        "mse", description="`output_weighted` weighs errors by the target's inverse density."
    )
    mode: Literal["sequential", "parallel"] = Field(
        "sequential", description="Train on earlier levels' predictions, or on their true values."
    )
    noise: bool = Field(True, description="Add what the coarse state leaves open as seeded noise.")


class Tune(Section):
    """A sweep."""

    step: Literal[1, 2] = Field(1, description="The step whose settings are swept.")
    samples: int = Field(16, ge=1, description="Trials.")
    concurrency: int | None = Field(
        None, ge=1, description="Most trials at once. Default: as many as fit now, up to 4."
    )
    grace: int = Field(10, ge=1, description="Optimisation steps before ASHA may stop a trial.")
    space: dict[str, Any] = Field(
        {}, description="Dotted config key to its range. Default: spacings and loss weights."
    )
