"""The stores and keys that follow from a config and its inputs. Nothing here writes."""

from dataclasses import dataclass, field
from functools import cached_property

from raywx.config.loading import for_run
from raywx.config.schema import Config
from raywx.data.known_bounds import ordered_groups
from raywx.data.reader import MemberReader
from raywx.data.split import Seasons
from raywx.errors import StorageError
from raywx.evaluation import has_baselines
from raywx.evaluation.points import check_points
from raywx.inference.manifest import PARTS, Manifest
from raywx.pipeline.inputs import Inputs, open_inputs
from raywx.sphere.regions import Layout, Region
from raywx.store.headers import HeaderCache, TaskRunner
from raywx.store.run_folder import OWN_NAMES, RunFolder, key_of
from raywx.store.storage import Location
from raywx.store.wavelets import WaveletStore, chunk_steps
from raywx.training.tasks import Member


@dataclass(frozen=True)
class Plan:
    """A config with its opened inputs. It holds no connection, so it can be sent to any worker."""

    config: Config
    inputs: Inputs
    # The headers that opening read. `working_on` saves them once it holds the run folder.
    headers: HeaderCache | None = field(default=None, repr=False, compare=False)

    @classmethod
    def from_config(cls, config: Config, pool: TaskRunner | None = None) -> "Plan":
        """Open the inputs, and make every check that needs no pass over their fields.

        Args:
            config: The run's config. Headers that its run folder has kept are not read again.
            pool: Opens the inputs if many are remote files. Without it, threads do.

        Raises:
            RaywxError: If the inputs, the region or the run folder cannot be used.
        """
        root = Location.from_path(config.run_dir)
        # An upgrade must not change the settings of a run that exists.
        if stored := RunFolder(root).stored_config():
            config = for_run(config, stored)
        headers, gcm = HeaderCache(root), config.gcm
        sources = [config.reference.source, *gcm.train, *gcm.validation, *gcm.test]
        with headers.opening(sources, pool) as find_files:
            plan = cls(config, open_inputs(config, find_files), headers)
        check_points(config.evaluate.points, *plan.manifest().grid)
        for file in {
            Location.from_path(file) for reader in plan.inputs.records for file in reader.files
        }:
            if file.holds(plan.root) or any((plan.root / name).holds(file) for name in OWN_NAMES):
                raise StorageError(
                    f"{plan.root}: a run there would overwrite the input {file}; "
                    "use another run_dir"
                )
        RunFolder(plan.root).check()
        return plan

    @property
    def root(self) -> Location:
        return Location.from_path(self.config.run_dir)

    @property
    def region(self) -> Region:
        return self.inputs.extent.region

    @cached_property
    def layout(self) -> Layout:
        config, domain = self.config, self.inputs.extent.domain
        return Layout(config.coarse_level, config.fine_level, self.region, domain)

    def store(self, reader: MemberReader, layout: Layout) -> WaveletStore:
        """Where a member's coefficients are, or will be."""
        region = vars(layout.region) if layout.fine_levels or layout.regional else None
        key = key_of(
            reader.fingerprint,
            reader.units,
            layout.coarse_level,
            layout.fine_level,
            region,
            *self._reading(reader),
        )
        parts = reader.spans(chunk_steps(len(layout), len(self.config.variables)))
        location = self.root / "prepared" / f"{key}.zarr"
        variables = tuple(self.config.variables)
        return WaveletStore(
            location, reader.times, len(layout), variables, tuple(parts)
        ).as_stored()

    def _reading(self, reader: MemberReader) -> list[object]:
        """What else a member's coefficients depend on. For a plain global run, nothing."""
        found: list[object] = [reader.powers] if reader.powers else []
        found += [reader.domain.digest] if reader.domain else []
        return found + ([self.inputs.reference.fingerprint] if reader.usual else [])

    @cached_property
    def gcm(self) -> list[Member]:
        pairs = zip(self.inputs.gcm, self.inputs.gcm_roles, strict=True)
        return [Member(self.store(reader, self.layout.coarse), roles) for reader, roles in pairs]

    @cached_property
    def reference(self) -> Member:
        return Member(self.store(self.inputs.reference, self.layout), self.inputs.reference_roles)

    @cached_property
    def keys(self) -> dict[str, str]:
        """For each model part and each result, a hash of everything that it depends on."""
        config, inputs, output = self.config, self.inputs, self.config.output
        common = (
            inputs.reference.fingerprint,
            config.reference.validation,
            config.variables,
            config.coarse_level,
            vars(self.region),
            config.seed,
            *self._reading(inputs.reference),
        )
        gcm = [
            (r.fingerprint, bool(roles.train.any()))
            for r, roles in zip(inputs.gcm, inputs.gcm_roles, strict=True)
        ]
        keys = {"step1": key_of(common, gcm, config.step1.identity())}
        # The generative networks also train on the debiased GCM.
        driven = [keys["step1"]] if config.step2.generative else []
        keys["step2"] = key_of(common, config.fine_level, config.step2.identity(), *driven)
        sites, bounds = inputs.extent.sites, {name: vars(b) for name, b in inputs.bounds.items()}
        finish = filter(None, [sites and (output.grid, sites.digest), bounds, self._ordered])
        keys["debiased"] = key_of(
            keys["step1"], config.resolution, output.winds, output.calibrate, *finish
        )
        keys |= dict.fromkeys(
            ("levels", "full", "model.json"), key_of(keys["debiased"], keys["step2"])
        )
        tests = [reader.fingerprint for reader in inputs.gcm_test], output.chunk_steps
        keys["output/debiased.zarr"] = key_of(keys["debiased"], tests)
        keys["output/full.zarr"] = key_of(keys["full"], tests, output.realisations)
        truth = inputs.reference_test and inputs.reference_test.fingerprint
        baselines = config.evaluate.baselines and has_baselines()
        scored = key_of(keys["output/full.zarr"], truth, config.evaluate.model_dump(), baselines)
        return keys | {"scores.json": scored, "report.html": scored}

    @property
    def _ordered(self) -> list[list[str]]:
        return ordered_groups(self.inputs.reference.units) if self.config.auto_bounds else []

    def part(self, name: str) -> str:
        """The folder of one of PARTS, from the run's root."""
        return f"{name if name.startswith('step') else 'calibration'}/{self.keys[name]}"

    def folder(self, name: str) -> Location:
        return self.root / self.part(name)

    def manifest(self, through: str = "full") -> Manifest:
        """Describe the model that consists of the PARTS up to and including `through`."""
        config, reference = self.config, self.inputs.reference
        return Manifest(
            variables={
                name: {**reference.variable_attrs.get(name, {}), "units": reference.units[name]}
                for name in config.variables
            },
            step_seconds=reference.times.step,
            coarse_level=config.coarse_level,
            fine_level=config.fine_level,
            region=self.region,
            resolution=config.resolution,
            winds=config.output.winds,
            calibrate=config.output.calibrate,
            seed=config.seed,
            seasons=Seasons.from_times(reference.times).days,
            step1=config.step1,
            step2=config.step2,
            gcm=self.inputs.gcm[0].conventions,
            domain=self.inputs.extent.domain,
            output_sites=self.inputs.extent.sites,
            on_reference=config.output.grid == "reference",
            bounds=self.inputs.bounds,
            ordered=self._ordered,
            parts={name: self.part(name) for name in PARTS[: PARTS.index(through) + 1]},
        )
