"""What a config asks of a catalogue, in a form that is small enough to send to every worker."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

import numpy as np
import torch

import raywx
from raywx.catalogue.events import window_steps
from raywx.catalogue.record import RECORD, CatalogueRecord, EventDefinition
from raywx.catalogue.sums import WindowSums
from raywx.config.catalogue import Catalogue
from raywx.config.loading import dump_config, with_values
from raywx.config.schema import WIND_VARIABLES, Config
from raywx.config.sources import Source
from raywx.data.times import DAY, TimeAxis, duration_label
from raywx.errors import ConfigError
from raywx.evaluation.kinds import Kind, kind_of, millimetres
from raywx.inference.manifest import Manifest
from raywx.models.operations import Array, download
from raywx.pipeline.plan import Plan
from raywx.store.run_folder import key_of
from raywx.store.storage import Location

# A stretch holds about this many field values of one variable, which take a worker some minutes.
_STRETCH_VALUES, _MOST_STRETCH_YEARS = 2**31, 24


def catalogue_sources(config: Config) -> list[Source]:
    if not (sources := config.catalogue.gcm or config.gcm.test):
        raise ConfigError(
            "catalogue.gcm and gcm.test are both empty, so there is nothing to make a catalogue "
            "of; list the long GCM runs in catalogue.gcm"
        )
    return sources


def with_event_variable(plan: Plan) -> Plan:
    """The plan whose outputs hold the events' variable. It has the same trained networks."""
    config = plan.config
    variable, modelled = config.catalogue.variable, set(config.variables)
    choices = list(config.variables)
    if {"u", "v"} <= modelled and "wind_speed" not in modelled:
        choices.append("wind_speed")
    if variable in choices:
        return plan
    if {"vorticity", "divergence"} <= modelled and not modelled & set(WIND_VARIABLES):
        if variable in WIND_VARIABLES:
            return replace(plan, config=with_values(config, {"output.winds": True}))
        choices += WIND_VARIABLES
    raise ConfigError(
        f"catalogue.variable: this model cannot make {variable}; choose one of {', '.join(choices)}"
    )


@dataclass(frozen=True)
class CatalogueJob:
    """
    Attributes:
        run: The run folder, which holds the model.
        manifest: The model.
        root: The catalogue's folder.
        record: The record of a new, empty catalogue with these settings.
        settings: The config's `catalogue` section, without its sources.
        kind: What the events' variable measures.
    """

    run: Location
    manifest: Manifest
    root: Location
    record: CatalogueRecord
    settings: Catalogue
    kind: Kind

    @classmethod
    def from_plan(cls, plan: Plan) -> "CatalogueJob":
        """The job of a plan from `with_event_variable`. Impossible settings raise ConfigError."""
        config, manifest, settings = plan.config, plan.manifest(), plan.config.catalogue
        _refuse_impossible(config, manifest)
        units = manifest.outputs.get(settings.variable) or manifest.outputs["u"]
        root = Location.from_path(settings.out) if settings.out else plan.root / "catalogue"
        kind = kind_of(settings.variable, plan.inputs.reference)
        summed = kind == "rain" and not _holds_unsummed(root, settings.variable, plan.keys["full"])
        definition = EventDefinition(
            units="mm" if summed else units["units"],
            summed=summed,
            last_month=settings.last_month or (settings.first_month - 2) % 12 + 1,
            **settings.model_dump(include=set(EventDefinition.model_fields) - {"last_month"}),
        )
        for name, index in settings.indices.items():
            if outside := sorted(set(index.months) - set(definition.months)):
                raise ConfigError(
                    f"catalogue.indices.{name}.months: month {outside[0]} is not in a catalogue "
                    "year; remove it, or change catalogue.first_month and last_month"
                )
        contents = settings.model_dump(
            mode="json", include={"realisations", "max_missing", "keep_fields", "indices"}
        )
        # Catalogues that were made before rain was summed keep their key.
        defined = definition.model_dump(exclude=set() if summed else {"summed"})
        record = CatalogueRecord(
            key=key_of(plan.keys["full"], defined, contents),
            definition=definition,
            lat=manifest.grid[0].tolist(),
            lon=manifest.grid[1].tolist(),
            realisations=settings.realisations,
            provenance={
                "raywx": raywx.__version__,
                "created": datetime.now(UTC).isoformat(timespec="seconds"),
                "run_dir": str(plan.root),
                "model": plan.keys["full"],
                "seed": config.seed,
                "step_seconds": manifest.step_seconds,
                "reference": plan.inputs.reference.name,
                "synthetic": any(
                    "synthetic" in str(r.attrs.get("source")).lower() for r in plan.inputs.records
                ),
                "reference_years": _years(plan.reference.times.seconds.size, manifest),
                "training_gcm_years": _years(sum(m.roles.both.sum() for m in plan.gcm), manifest),
                "config": dump_config(with_values(config, {"catalogue.gcm": []})),
            },
        )
        return cls(plan.root, manifest, root, record, settings.model_copy(update={"gcm": []}), kind)

    @property
    def work(self) -> Location:
        """The folder of finished stretches that are not yet part of the catalogue."""
        return self.root / "work"

    @property
    def steps_a_year(self) -> float:
        return len(self.record.definition.months) / 12 * 365.25 * DAY / self.manifest.step_seconds

    @property
    def stretch_years(self) -> int:
        values = self.steps_a_year * self.manifest.points * self.settings.realisations
        usual = int(np.clip(_STRETCH_VALUES // values, 1, _MOST_STRETCH_YEARS))
        return self.settings.stretch_years or usual

    @property
    def chunk_steps(self) -> int:
        """How many times to simulate at once. Kept fields are written as whole chunks."""
        manifest = self.manifest
        if self.settings.keep_fields or manifest.to_cells:
            return manifest.chunk_steps
        return manifest.steps_at_once(len(manifest.variables))

    @property
    def event_outputs(self) -> list[str]:
        """The model's outputs from which the events' variable follows."""
        variable = self.settings.variable
        return [variable] if variable in self.manifest.outputs else ["u", "v"]

    def event_series(self, times: TimeAxis, names: list[str]) -> Callable[[int, Array], Array]:
        """Gives the events' values (point, time), from a chunk's first time and its outputs.

        Rain is summed across chunks, so each realisation needs its own, and the chunks in order.

        Args:
            times: The axis on which the chunks lie.
            names: The outputs that a chunk (point, output, time) holds.
        """
        definition, field = self.record.definition, partial(self._event_field, names)
        if not definition.summed:
            return lambda start, outputs: field(outputs)
        factor = millimetres(self.manifest.outputs[definition.variable]["units"], times.step)
        sums = WindowSums(times, window_steps(definition, times.step), factor)
        return lambda start, outputs: sums.add(start, download(field(outputs)))

    def _event_field(self, names: list[str], outputs: Array) -> Array:
        parts = [torch.as_tensor(outputs)[:, names.index(name)] for name in self.event_outputs]
        field, sites = torch.hypot(*parts) if parts[1:] else parts[0], self.manifest.sites
        return sites.on_axes(download(field)) if sites.cells.curvilinear else field


def _holds_unsummed(root: Location, variable: str, model: str) -> bool:
    """Whether the folder has this model's catalogue of single steps' rain, which stays one."""
    if not (root / RECORD).exists():
        return False
    old = CatalogueRecord.read(root)
    same = (old.definition.variable, old.provenance.get("model")) == (variable, model)
    return same and not old.definition.summed


def _years(steps: int, manifest: Manifest) -> float:
    return round(float(steps) * manifest.step_seconds / (365.25 * DAY), 2)


def _refuse_impossible(config: Config, manifest: Manifest) -> None:
    settings = config.catalogue
    if settings.realisations > 1 and not (config.step2.noise and manifest.layout.fine_levels):
        raise ConfigError(
            "catalogue.realisations: this model draws no noise, so all realisations would be the "
            "same; set it to 1, or use step2.noise and a fine_level above coarse_level"
        )
    if (settings.window_hours * 3600 / manifest.step_seconds) % 1:
        raise ConfigError(
            f"catalogue.window_hours: {settings.window_hours:g} hours is no multiple of the time "
            f"step, {duration_label(manifest.step_seconds)}; choose one that is"
        )
