"""A model applied to one GCM run of any length, in one process, a chunk at a time."""

import warnings

import xarray as xr

import raywx
from raywx.data.plausibility import Baseline, Fault, ValueScreen, distinct, judge, sample
from raywx.data.reader import MemberReader
from raywx.data.times import TimeAxis
from raywx.errors import InputError, RaywxWarning, StorageError
from raywx.inference.inputs import model_times
from raywx.inference.manifest import Stage
from raywx.inference.predictor import Predictor
from raywx.inference.reading import ForwardReader
from raywx.inference.resume_marker import ResumeMarker
from raywx.inference.training_range import RangeExceedance, caveats
from raywx.progress import log, progress
from raywx.store.outputs import Attributes, MemoryOutput, NetcdfOutput, ZarrOutput, common_axis
from raywx.store.run_folder import key_of
from raywx.store.storage import Location

Output = ZarrOutput | NetcdfOutput | MemoryOutput
# The share of an input that is checked before writing starts. The rest is checked when read.
_PREVIEW_SHARE = 0.02


class InferenceJob:
    """Applies a model to a GCM run, and writes the fields to memory or to files.

    Args:
        predictor: The trained model.
        readers: The run's members.
        stage: "debiased" for Step 1 alone, or "full" for both steps.
        seed: The seed of the noise.
        baseline: The training GCM's typical values, against which the input's are checked.
    """

    def __init__(
        self,
        predictor: Predictor,
        readers: list[MemberReader],
        stage: Stage,
        seed: int,
        baseline: Baseline,
    ) -> None:
        self._predictor, self._readers, self._stage, self._seed = predictor, readers, stage, seed
        manifest = predictor.manifest
        # An input of a single time has no time step, so every axis takes the model's.
        self._times = [
            TimeAxis(r.times.seconds, r.times.calendar, manifest.step_seconds) for r in readers
        ]
        axis = common_axis(self._times, [reader.name for reader in readers])
        members = [reader.member or 0 for reader in readers]
        self._product = manifest.product(stage, axis, members, range(seed, seed + 1), readers)
        self._done, self._excess = 0, RangeExceedance()
        self._baseline = baseline
        # By member, the faults in the values that were read before an interruption.
        self._faults: dict[int, list[Fault]] = {}

    def to_dataset(self) -> xr.Dataset:
        """Compute the whole output in memory."""
        output = MemoryOutput(self._product)
        output.create()
        self._warn(self._fill(output, None))
        return output.dataset

    def to_files(self, target: Location) -> None:
        """Write a NetCDF file or a Zarr store, by `target`'s name. An unfinished store resumes."""
        files = [Location.from_path(file) for reader in self._readers for file in reader.files]
        for file in files:
            if file.holds(target) or target.holds(file):
                raise StorageError(
                    f"{target}: would overwrite the input {file}; name another output"
                )
        product, netcdf = self._product, target.name.lower().endswith((".nc", ".nc4"))
        inputs = [reader.fingerprint for reader in self._readers]
        key = key_of(inputs, _as_keyed(product.attributes), product.members, product.chunks)
        marker = ResumeMarker(target, key)
        self._done, self._excess, self._faults = marker.read()
        if not self._done:
            self._preview()
        output = (NetcdfOutput if netcdf else ZarrOutput)(target, product)
        try:
            if self._done:
                log.info("apply: resuming after %d times", self._done)
            else:
                if not netcdf:
                    marker.write(0, self._excess, {})
                output.create()
            messages = self._fill(output, None if netcdf else marker)
        except BaseException as error:
            # Fixing a local input changes its fingerprint, so this output could not be resumed.
            faulty = isinstance(error, InputError) and all(file.is_local for file in files)
            if faulty or netcdf or not self._done:
                output.discard()
            raise
        if not netcdf:
            marker.remove()
        self._warn(messages)

    def _screen(self, reader: MemberReader) -> ValueScreen:
        return ValueScreen(reader, self._predictor.manifest.coarse_level, self._baseline)

    def _preview(self) -> None:
        """Refuse an input if a sample shows that its values are wrong."""
        for reader in self._readers:
            screen = self._screen(reader)
            for _ in screen.read(sample(reader, _PREVIEW_SHARE)):
                pass
            screen.check()

    def _fill(self, output: Output, marker: ResumeMarker | None) -> list[str]:
        """Write the chunks that are not yet done, finish the output, and return the warnings."""
        predictor, stage, reached = self._predictor, self._stage, 0
        value_warnings: list[str] = []
        with progress("apply", sum(map(len, self._times)), self._done) as advance:
            for row, (reader, times) in enumerate(zip(self._readers, self._times, strict=True)):
                screen, earlier = self._screen(reader), self._faults.get(row, [])
                coefficients = ForwardReader(
                    reader, predictor.manifest.layout.coarse, screen, predictor.device
                )
                seen = model_times(reader, predictor.manifest)
                for start, stop, places in self._product.pieces(times):
                    reached += stop - start
                    if reached <= self._done:
                        continue
                    stretch = predictor.debias(coefficients.read, seen, start, stop, stage)
                    (fields,) = predictor.outputs(
                        stretch, stage, [(self._seed, reader.member or 0)]
                    )
                    output.write(row, places, fields)
                    self._done, self._excess = reached, self._excess + predictor.excess(stretch)
                    if marker:
                        self._faults[row] = distinct([*earlier, *screen.faults(finished=False)])
                        marker.write(self._done, self._excess, self._faults)
                    advance(reached, "")
                self._faults[row] = distinct([*earlier, *screen.faults()])
                value_warnings += judge(self._faults[row])
        messages, attributes = caveats(predictor.manifest, self._times, self._excess)
        value_warnings = list(dict.fromkeys(value_warnings))
        if value_warnings:
            attributes["raywx_warnings"] = "\n".join([*value_warnings, *messages])
        output.finish(attributes)
        return [*value_warnings, *(f"{self._readers[0].name}: {message}" for message in messages)]

    def _warn(self, messages: list[str]) -> None:
        for message in messages:
            warnings.warn(message, RaywxWarning, stacklevel=4)


def _as_keyed(attributes: Attributes) -> Attributes:
    """A store's key always names the first version, so that any later one can finish the store."""
    before, _, after = str(attributes["history"]).rpartition(f"raywx {raywx.__version__}:")
    return attributes | {"history": f"{before}raywx 0.1.0:{after}"}
