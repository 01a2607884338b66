"""The whole config of a run."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    ModelWrapValidatorHandler,
    field_validator,
    model_validator,
)

from raywx.config.catalogue import Catalogue
from raywx.config.defaults import PRESETS as PRESETS
from raywx.config.defaults import VERSIONS, DefaultsVersion, fill, forget_filled, implied_values
from raywx.config.regions import NAMED_REGIONS, Bounds, named_region
from raywx.config.section import OutputPath, Section, as_list
from raywx.config.sources import Gcm, Reference
from raywx.config.training import Step1, Step2, Tune
from raywx.config.typography import plain_spaces

WIND_VARIABLES = ("u", "v", "wind_speed")


def _variable_names(value: Any) -> list[Any]:
    """Accept `tas, pr` and `tas pr` for a list, since no variable's name holds a separator."""
    return [
        name
        for item in as_list(value)
        for name in (
            re.findall(r"[^\s,;]+", plain_spaces(item)) if isinstance(item, str) else [item]
        )
    ]


class Output(Section):
    """The fields that a run writes."""

    aliases: ClassVar[Mapping[str, str]] = {"realizations": "realisations"}

    resolution: float | None = Field(
        None,
        ge=0.05,
        le=45,
        description="Grid spacing in degrees. Default: one that resolves `fine_level`.",
    )
    grid: Literal["regular", "reference"] = Field(
        "regular",
        exclude_if=lambda grid: grid == "regular",
        description="`reference` writes on the reference's own grid, with its mask and its fixed "
        "local detail. `regular` is a latitude-longitude grid of `resolution`.",
    )
    winds: bool = Field(False, description="Also write `u`, `v` and `wind_speed`.")
    realisations: int = Field(
        1, ge=1, description="Downscaled realisations to draw from each test member."
    )
    calibrate: bool = Field(
        True, description="Finally calibrate the distribution at each grid point."
    )
    chunk_steps: int | None = Field(
        None, ge=1, description="Time steps in one Zarr chunk. Default: chosen by the grid's size."
    )


class Evaluate(Section):
    """Scores and the report."""

    points: dict[str, tuple[float, float]] = Field(
        {},
        description="Places to show in the report, as `name: [lat, lon]`. Default: those of nine "
        "European cities that lie in the region.",
    )
    baselines: bool = Field(True, description="Score xsdba's methods too, if it is installed.")
    bootstrap: int = Field(
        200, ge=20, description="Bootstrap resamples for each confidence interval."
    )
    memory_gb: float = Field(
        4,
        gt=0,
        description="Memory for the fields being scored. A longer record is shortened, and the "
        "report says so.",
    )


class Resources(Section):
    """The resources of each shard, and recovery from failures. None of this changes a result."""

    cpus: int = Field(1, ge=1, description="CPUs for each shard.")
    gpus: float | None = Field(
        None, ge=0, le=1, description="GPUs for each shard. Default: 1 if the cluster has any."
    )
    accelerator: str | None = Field(None, description="A Ray accelerator type, such as `V100`.")
    block_mb: float | None = Field(
        None,
        gt=0,
        description="Memory for the centers that are computed together. Default: 256, or 2048 "
        "per GPU.",
    )
    wait_seconds: float = Field(900, gt=0, description="How long to wait for resources.")
    checkpoint_seconds: float = Field(60, ge=0, description="Time between checkpoints.")
    max_failures: int = Field(
        5, ge=0, description="How many times in a row a lost shard is restarted."
    )

    def block(self, gpus: float) -> float:
        """`block_mb` for a shard with `gpus` GPUs, which need large matrices to stay busy."""
        return self.block_mb or max(256, 2048 * gpus)


class Config(Section):
    """The settings of one run."""

    run_dir: OutputPath = Field(
        min_length=1, description="The run folder: a path or an fsspec URL."
    )
    variables: Annotated[list[str], BeforeValidator(_variable_names)] = Field(
        ["vorticity", "divergence"], min_length=1, description="Scalar fields to model."
    )
    coarse_level: int = Field(
        5, ge=1, le=11, description="The finest wavelet level that the GCM resolves."
    )
    fine_level: int = Field(
        8,
        ge=1,
        le=11,
        description="The finest wavelet level of the downscaled output. Levels 10 and 11 need "
        "regional inputs.",
    )
    region: Bounds | None = Field(
        None,
        description="A box, `western-europe`, or `global`. That is the same as null, and for "
        "regional inputs it means wherever both have data.",
    )
    bounds: dict[str, tuple[float | None, float | None]] = Field(
        {},
        exclude_if=lambda bounds: not bounds,
        description="`name: [low, high]` in the output's units, with null for no limit.",
    )
    auto_bounds: bool = Field(
        True,
        description="Give the other variables the bounds of what they measure: rain, wind speed, "
        "humidity and radiation are never negative, and tasmin stays under tasmax.",
    )
    gcm: Gcm
    reference: Reference
    preset: Literal["default", "paper"] = Field(
        "default",
        description="`paper` changes the defaults to the paper's method, with no additions.",
    )
    defaults: DefaultsVersion = Field(
        VERSIONS[-1],
        description="The raywx version whose defaults fill the keys left out. An existing run "
        "keeps its own.",
    )
    seed: int = Field(
        0, ge=0, lt=2**31, description="The random seed of weights, batches and noise."
    )
    shards: int | None = Field(
        None,
        ge=1,
        description="The number of Ray actors that share the centers. Default: as many as fit on "
        "the cluster now.",
    )
    step1: Step1 = Step1()
    step2: Step2 = Step2()
    output: Output = Output()
    evaluate: Evaluate = Evaluate()
    catalogue: Catalogue = Catalogue()
    tune: Tune = Tune()
    resources: Resources = Resources()

    @model_validator(mode="wrap")
    @classmethod
    def _apply_defaults(cls, values: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(values, dict):
            return validate(values)
        implied = implied_values(values.get("defaults"), values.get("preset"))
        config = validate(fill(values, implied, cls))
        forget_filled(config, values, implied)
        return config

    @field_validator("region", mode="before")
    @classmethod
    def _named_region(cls, value: Any) -> Any:
        region = named_region(value) if isinstance(value, str) else value
        if isinstance(region, str):
            raise ValueError(
                f"no region is named {value[:60]!r}; use global, {', '.join(NAMED_REGIONS)} or a "
                "box such as {lat: [35, 60], lon: [-15, 20]}"
            )
        if isinstance(region, list):
            raise ValueError("a box names its sides; write it as {lat: [35, 60], lon: [-15, 20]}")
        return region

    @field_validator("variables")
    @classmethod
    def _usable_names(cls, names: list[str]) -> list[str]:
        for name, count in Counter(names).items():
            if count > 1:
                raise ValueError(f"{name[:60]!r} is listed twice; keep one of them")
            if len(words := re.findall(r"\w[\w.-]*", name[:60])) > 1 and set(name) & set(
                ",;\N{FULLWIDTH COMMA}"
            ):
                raise ValueError(f"a list needs brackets and commas; write [{', '.join(words)}]")
            if name.startswith("(") and names[-1].endswith(")"):
                raise ValueError(
                    f"a list needs square brackets; write [{', '.join(names)[1:-1][:60]}]"
                )
            taken = ("member", "time", "lat", "lon", "gcm_member", "seed")
            if name in taken or not re.fullmatch(r"\w[\w.-]*", name):
                raise ValueError(
                    f"{name[:60]!r} cannot name an output; list another name, such as x, and give "
                    f"each source `names: {{x: {name[:60]!r}}}`"
                )
        return names

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.fine_level < self.coarse_level:
            raise ValueError(
                f"fine_level is below coarse_level; raise it to at least {self.coarse_level}, "
                "or lower coarse_level"
            )
        if self.output.winds and not {"vorticity", "divergence"} <= set(self.variables):
            raise ValueError("output.winds needs vorticity and divergence; add them to `variables`")
        if self.output.winds and set(WIND_VARIABLES) & set(self.variables):
            raise ValueError("output.winds writes u, v and wind_speed; drop them from `variables`")
        if self.output.grid == "reference" and self.output.resolution:
            raise ValueError("output.grid is the reference's, so remove output.resolution")
        for name, (low, high) in self.bounds.items():
            if name not in self.variables:
                raise ValueError(f"bounds names {name[:60]!r}, which is not in `variables`")
            if low is not None and high is not None and low >= high:
                raise ValueError(f"bounds.{name} must be [low, high], with low below high")
        return self

    @property
    def resolution(self) -> float:
        """The output's grid spacing. The default is a round number that samples the last level."""
        spacings = (45, 45, 22.5, 10, 5, 2.5, 1.25, 0.5, 0.25, 0.125, 0.0625)
        return self.output.resolution or spacings[self.fine_level - 1]
