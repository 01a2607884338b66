"""model.json: what a trained model is, and where in the run folder its parts lie."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ValidationError, ValidationInfo, field_validator

import raywx
from raywx.config.schema import WIND_VARIABLES
from raywx.config.training import Step1, Step2
from raywx.data.bounds import Bound
from raywx.data.reader import Conventions, MemberReader
from raywx.data.times import TimeAxis
from raywx.errors import StorageError
from raywx.models.climatology import trend_half_width
from raywx.sphere.box_analysis import ROTATIONAL
from raywx.sphere.cells import Cells
from raywx.sphere.domain import Domain
from raywx.sphere.regions import Layout, Region, ring_spacing
from raywx.sphere.sites import Sites
from raywx.store.outputs import Product
from raywx.store.run_folder import PREVIOUS
from raywx.store.storage import FORMATS, Location

Stage = Literal["debiased", "full"]
PARTS = ("step1", "debiased", "step2", "levels", "full")  # in the order in which they are fitted
_WORKING_VALUES = 2**24
_DESCRIPTIONS = {
    "vorticity": {
        "standard_name": "atmosphere_relative_vorticity",
        "long_name": "relative vorticity",
    },
    "divergence": {"standard_name": "divergence_of_wind", "long_name": "divergence"},
    "u": {"standard_name": "eastward_wind", "long_name": "eastward wind"},
    "v": {"standard_name": "northward_wind", "long_name": "northward wind"},
    "wind_speed": {"standard_name": "wind_speed", "long_name": "wind speed"},
}


class Manifest(BaseModel):
    """The contents of model.json. Its field names are that file's keys."""

    variables: dict[str, dict[str, str]]  # name to attributes, with units
    step_seconds: int
    coarse_level: int
    fine_level: int
    region: Region
    resolution: float
    winds: bool
    calibrate: bool
    seed: int
    seasons: tuple[int, ...]  # days of the year that the reference covered
    step1: Step1
    step2: Step2
    gcm: Conventions  # of the first training member
    # The folder of each of PARTS that has been fitted, relative to the run folder.
    parts: dict[str, str]
    domain: Domain | None = None  # where a regional run has data
    output_sites: Sites | None = None  # None for the region's regular grid, with no mask
    on_reference: bool = False  # whether those are the reference's own cells
    bounds: dict[str, Bound] = {}
    ordered: list[list[str]] = []  # variables whose values rise in this order

    @field_validator("step1", "step2", mode="before")
    @classmethod
    def _as_trained(cls, values: Any, info: ValidationInfo) -> Any:
        """A key that a stored model lacks came later, so it has its earlier value."""
        added = (Step1 if info.field_name == "step1" else Step2).added
        return {**added, **values} if isinstance(values, dict) else values

    @classmethod
    def read(cls, run: Location) -> "Manifest":
        file = run / "model.json"
        if not file.exists():
            places = [run / PREVIOUS / name for name in (run / PREVIOUS).names()]
            earlier = [str(place) for place in places if (place / "model.json").exists()]
            raise StorageError(
                f"{run}: holds no trained model (no model.json); name a run folder in which "
                "`raywx step1` or `raywx run` has finished"
                + (f", or an earlier config's model: {', '.join(earlier)}" if earlier else "")
            )
        try:
            return cls.model_validate(file.read_record("model"))
        except ValidationError as error:
            raise file.damaged(error.errors()[0]["msg"]) from None

    def write(self, run: Location) -> None:
        (run / "model.json").write_record("model", self.model_dump(mode="json"))

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.coarse_level, self.fine_level, self.region, self.domain)

    @cached_property
    def sites(self) -> Sites:
        return self.output_sites or Sites(Cells(*self.region.grid(self.resolution)))

    @property
    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """The output's rising axes. For a curvilinear output, see `Sites.axes`."""
        return self.sites.axes

    @property
    def grid_steps(self) -> tuple[float, float]:
        """The degrees between neighbors along each of `grid`'s axes."""
        lat, lon = (
            float(np.diff(axis).mean()) if self.on_reference and len(axis) > 1 else self.resolution
            for axis in self.grid
        )
        return lat, lon

    @property
    def points(self) -> int:
        return self.sites.count

    @property
    def units(self) -> dict[str, str]:
        return {name: attributes["units"] for name, attributes in self.variables.items()}

    @property
    def wind_sources(self) -> tuple[int, int] | None:
        names = list(self.variables)
        return (names.index("vorticity"), names.index("divergence")) if self.winds else None

    @property
    def outputs(self) -> dict[str, dict[str, str]]:
        """The output's variables, with their attributes."""
        winds = {name: {"units": "m s-1"} for name in WIND_VARIABLES} if self.winds else {}
        return {n: {**a, **_DESCRIPTIONS.get(n, {})} for n, a in (self.variables | winds).items()}

    @property
    def synthesised(self) -> list[str]:
        """The outputs that synthesis gives: all but a derived wind speed."""
        return [*self.variables, *WIND_VARIABLES[:2]] if self.winds else list(self.variables)

    @property
    def bounded(self) -> dict[int, Bound]:
        """The bounds by the index of their variable."""
        return {
            i: self.bounds[name] for i, name in enumerate(self.variables) if name in self.bounds
        }

    @property
    def to_cells(self) -> list[int]:
        """The indices of the variables that are calibrated to the reference's own cells."""
        return [
            i
            for i, name in enumerate(self.variables)
            if name not in ROTATIONAL and (self.on_reference or name in self.bounds)
        ]

    @property
    def to_levels(self) -> list[int]:
        """The indices of the other synthesised ones, which follow the sum of its levels."""
        return [i for i in range(len(self.synthesised)) if i not in self.to_cells]

    @property
    def cell_bounds(self) -> list[Bound | None]:
        return [self.bounded.get(i) for i in self.to_cells]

    @cached_property
    def valid(self) -> np.ndarray:
        """Which (point, synthesised variable) have values."""
        return self.sites.valid(self.synthesised)

    @property
    def points_per_ring(self) -> float:
        """The grid points in one ring spacing of the coarse level."""
        spacing = self.sites.cells.spacing if self.on_reference else self.resolution
        return ring_spacing(self.coarse_level) / (spacing or np.inf)

    @property
    def rain_margin(self) -> int:
        """The steps to each side over which a change in rain is measured; 0 if none is."""
        rain = any(bound.rain for bound in self.bounds.values())
        if not (rain and self.calibrate and self.step1.closed_form):
            return 0
        return trend_half_width(self.step1.trend_days, self.step_seconds)

    @property
    def chunk_steps(self) -> int:
        """How many times of all outputs to generate at once."""
        return self.steps_at_once(len(self.outputs))

    def steps_at_once(self, variables: int) -> int:
        """As many times as keep the working arrays of some variables small."""
        width = max(len(self.layout), self.points) * variables
        # In a chunk much shorter than its margins, nearly all the work would be on those.
        least = max(self.rain_margin // 32 * 32, 32)
        return max(min(_WORKING_VALUES // width // 32 * 32, 1024), least)

    def product(
        self,
        stage: Stage,
        times: TimeAxis,
        members: Sequence[int],
        seeds: range,
        sources: Sequence[MemberReader],
        chunk_steps: int | None = None,
    ) -> Product:
        """Describe an output's axes, variables and attributes.

        Args:
            stage: Which output it is.
            times: Its time axis.
            members: The number of each GCM member.
            seeds: One seed for each realisation. A debiased output has no noise, and ignores them.
            sources: The GCM members, which the attributes name.
            chunk_steps: The times in a stored chunk. The default is `self.chunk_steps`.
        """
        last = self.coarse_level if stage == "debiased" else self.fine_level
        line = f"raywx {raywx.__version__}: {stage} fields, wavelet levels 1 to {last}"
        kept = {key: value for key, value in sources[0].attrs.items() if isinstance(value, str)}
        attributes = {
            **{f"gcm_{key}": value for key, value in kept.items() if key != "history"},
            "Conventions": "CF-1.10",
            "history": f"{kept['history']}\n{line}" if "history" in kept else line,
            "raywx_inputs": "\n".join(reader.name for reader in sources),
            "raywx_stage": stage,
            "raywx_model": self.parts[stage].rpartition("/")[2],
            "raywx_format": FORMATS["output"],
        }
        drawn: list[int | None] = [*seeds] if stage == "full" else [None]
        labels = [(member, seed) for member in members for seed in drawn]
        steps = chunk_steps or self.chunk_steps
        return Product(times, self.sites, labels, self.outputs, attributes, steps)
