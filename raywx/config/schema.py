"""The whole config of a run."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from raywx.config.sources import Gcm, Reference, Section, as_list
from raywx.config.training import PAPER_QUANTILES, Step1, Step2, Tune

NAMED_REGIONS = {"western-europe": {"lat": (35, 60), "lon": (-15, 20)}}
WIND_VARIABLES = ("u", "v", "wind_speed")

_PAPER_STEP = {
    "closed_form": False,
    "share_weights": False,
    "halo": 6,
    "quantiles": PAPER_QUANTILES,
    "spectrum_form": "real_imaginary",
}
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "default": {},
    "paper": {
        "step1": {**_PAPER_STEP, "hidden": 60, "seasonal": False, "quantile_weight": 1.0},
        "step2": {
            **_PAPER_STEP,
            "channels": 64,
            "blocks": 4,
            "noise": False,
            "quantile_weight": 0.1,
            "spectrum_weight": 0.1,
        },
        "output": {"calibrate": False},
    },
}


class Bounds(Section):
    """A box of latitudes and longitudes, in degrees."""

    lat: tuple[float, float] = Field(description="`[south, north]`.")
    lon: tuple[float, float] = Field(
        description="`[west, east]`, going east: `[350, 20]` and `[-10, 20]` are the same."
    )

    @model_validator(mode="after")
    def _is_a_box(self) -> Self:
        if not -90 <= self.lat[0] < self.lat[1] <= 90:
            raise ValueError("lat must be [south, north], within -90 to 90")
        west, east = self.lon
        if west == east or abs(east - west) > 360 or max(abs(west), abs(east)) > 360:
            raise ValueError("lon must be [west, east], within -360 to 360 and at most 360 apart")
        return self


class Output(Section):
    """What is written."""

    resolution: float | None = Field(
        None, ge=0.05, le=45, description="Grid spacing in degrees. Default: fits `fine_level`."
    )
    winds: bool = Field(False, description="Also write `u`, `v` and `wind_speed`.")
    realisations: int = Field(1, ge=1, description="Full fields to draw from each test member.")
    calibrate: bool = Field(True, description="End with a monotone calibration at grid points.")
    chunk_steps: int | None = Field(
        None, ge=1, description="Time steps in one chunk. Default: by the size of the grid."
    )


class Evaluate(Section):
    """Scores and the report."""

    points: dict[str, tuple[float, float]] = Field(
        {}, description="Name to `[lat, lon]`. Default: nine cities, where the region has them."
    )
    baselines: bool = Field(True, description="Score xsdba's methods too, if it is installed.")
    bootstrap: int = Field(200, ge=20, description="Resamples behind each interval.")
    memory_gb: float = Field(
        4,
        gt=0,
        description="Fields held for scoring. Longer records are cut, and the report says so.",
    )


class Resources(Section):
    """What a shard asks of Ray, and how failures are met. None of it changes a result."""

    cpus: int = Field(1, ge=1, description="CPUs for each shard.")
    gpus: float | None = Field(
        None, ge=0, le=1, description="GPUs for each shard. Default: 1 if the cluster has any."
    )
    accelerator: str | None = Field(None, description="A Ray accelerator type, such as `V100`.")
    block_mb: float | None = Field(
        None, gt=0, description="Memory for a block of centers. Default: 256, or 2048 a whole GPU."
    )
    wait_seconds: float = Field(900, gt=0, description="How long to wait for resources.")
    checkpoint_seconds: float = Field(60, ge=0, description="Time between checkpoints.")
    max_failures: int = Field(5, ge=0, description="Losses of a shard in a row that are made good.")

    def block(self, gpus: float) -> float:
        """`block_mb` for a shard with so many GPUs, which only large products keep busy."""
        return self.block_mb or max(256, 2048 * gpus)


class Config(Section):
    """One run."""

    run_dir: str = Field(min_length=1, description="The run folder: a path or an fsspec URL.")
    variables: Annotated[list[str], BeforeValidator(as_list)] = Field(
        ["vorticity", "divergence"], min_length=1, description="Scalar fields to model."
    )
    coarse_level: int = Field(5, ge=1, le=9, description="The last level that the GCM resolves.")
    fine_level: int = Field(8, ge=1, le=9, description="The last level of the full output.")
    region: Bounds | None = Field(None, description="A box, `western-europe`, or null: the globe.")
    gcm: Gcm
    reference: Reference
    preset: Literal["default", "paper"] = Field(
        "default", description="`paper` changes the defaults to the paper's recipe alone."
    )
    seed: int = Field(0, ge=0, lt=2**31, description="Seeds weights, batches and noise.")
    shards: int | None = Field(
        None, ge=1, description="Shard actors. Default: as many as the cluster holds now."
    )
    step1: Step1 = Step1()
    step2: Step2 = Step2()
    output: Output = Output()
    evaluate: Evaluate = Evaluate()
    tune: Tune = Tune()
    resources: Resources = Resources()

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        merged = dict(values)
        for section, defaults in PRESETS.get(str(values.get("preset")), {}).items():
            given = values.get(section, {})
            merged[section] = {**defaults, **given} if isinstance(given, dict) else given
        return merged

    @field_validator("region", mode="before")
    @classmethod
    def _named_region(cls, value: Any) -> Any:
        if isinstance(value, str) and value not in NAMED_REGIONS:
            raise ValueError(
                f"no region is named {value!r}; use {', '.join(NAMED_REGIONS)} or a box"
            )
        return NAMED_REGIONS[value] if isinstance(value, str) else value

    @field_validator("variables")
    @classmethod
    def _usable_names(cls, names: list[str]) -> list[str]:
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"{name!r} is listed twice")
            taken = ("member", "time", "lat", "lon", "gcm_member", "seed")
            if name in taken or not re.fullmatch(r"\w[\w.-]*", name):
                raise ValueError(f"{name!r} cannot name an output; rename it, with `names`")
        return names

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.fine_level < self.coarse_level:
            raise ValueError("fine_level is below coarse_level; raise it")
        if self.output.winds and not {"vorticity", "divergence"} <= set(self.variables):
            raise ValueError("output.winds needs both vorticity and divergence in `variables`")
        if self.output.winds and set(WIND_VARIABLES) & set(self.variables):
            raise ValueError("output.winds writes u, v and wind_speed; drop them from `variables`")
        return self

    @property
    def resolution(self) -> float:
        """The output's grid spacing. The default is a round number that samples the last level."""
        spacings = (45, 45, 22.5, 10, 5, 2.5, 1.25, 0.5, 0.25)
        return self.output.resolution or spacings[self.fine_level - 1]
