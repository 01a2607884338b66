"""A model applied to one GCM run of any length, in one process, a chunk at a time."""

import warnings

import xarray as xr

from raywx.data.plausibility import Baseline, Fault, ValueScreen, distinct, judge, sample
from raywx.data.reader import MemberReader
from raywx.data.times import TimeAxis
from raywx.errors import InputError, RaywxWarning, StorageError
from raywx.inference.inputs import model_times
from raywx.inference.manifest import Stage
from raywx.inference.predictor import Predictor
from raywx.inference.resume_marker import ResumeMarker
from raywx.inference.training_range import RangeExceedance, caveats
from raywx.progress import log, progress
from raywx.store.outputs import MemoryOutput, NetcdfOutput, ZarrOutput, common_axis
from raywx.store.run_folder import key_of
from raywx.store.storage import Location
from raywx.store.streaming import ForwardReader

Output = ZarrOutput | NetcdfOutput | MemoryOutput
# The share of an input that is checked before anything is written. All is checked as it is read.
_PREVIEW_SHARE = 0.02


class InferenceJob:
    def __init__(
        self,
        predictor: Predictor,
        records: list[MemberReader],
        stage: Stage,
        seed: int,
        baseline: Baseline,
    ) -> None:
        self._predictor, self._records, self._stage, self._seed = predictor, records, stage, seed
        manifest = predictor.manifest
        # A single time has no step of its own.
        self._times = [
            TimeAxis(r.times.seconds, r.times.calendar, manifest.step_seconds) for r in records
        ]
        axis = common_axis(self._times, [record.name for record in records])
        members = [record.member or 0 for record in records]
        self._product = manifest.product(stage, axis, members, range(seed, seed + 1), records)
        self._done, self._excess = 0, RangeExceedance()
        self._baseline = baseline
        # By member, the faults in the values that were read before an interruption.
        self._faults: dict[int, list[Fault]] = {}

    def to_dataset(self) -> xr.Dataset:
        output = MemoryOutput(self._product)
        output.create()
        self._warn(self._fill(output, None))
        return output.dataset

    def to_files(self, target: Location) -> None:
        files = [Location.from_path(file) for record in self._records for file in record.files]
        for file in files:
            if file.holds(target) or target.holds(file):
                raise StorageError(
                    f"{target}: would overwrite the input {file}; name another output"
                )
        product, netcdf = self._product, target.name.lower().endswith((".nc", ".nc4"))
        inputs = [record.fingerprint for record in self._records]
        key = key_of(inputs, product.attributes, product.members, product.chunks)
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
            # A faulty local file has to change, and then nothing could be resumed.
            faulty = isinstance(error, InputError) and all(file.is_local for file in files)
            if faulty or netcdf or not self._done:
                output.discard()
            raise
        if not netcdf:
            marker.remove()
        self._warn(messages)

    def _screen(self, record: MemberReader) -> ValueScreen:
        return ValueScreen(record, self._predictor.manifest.coarse_level, self._baseline)

    def _preview(self) -> None:
        """Refuse an input if a sample shows that its values are wrong."""
        for record in self._records:
            screen = self._screen(record)
            for _ in screen.read(sample(record, _PREVIEW_SHARE)):
                pass
            screen.check()

    def _fill(self, output: Output, marker: ResumeMarker | None) -> list[str]:
        """Write the chunks that are not yet done, and finish. Gives the warnings."""
        predictor, stage, reached = self._predictor, self._stage, 0
        doubts: list[str] = []
        with progress("apply", sum(map(len, self._times)), self._done) as advance:
            for row, (record, times) in enumerate(zip(self._records, self._times, strict=True)):
                screen, earlier = self._screen(record), self._faults.get(row, [])
                reader = ForwardReader(record, predictor.manifest.layout.coarse, screen)
                seen = model_times(record, predictor.manifest)
                for start, stop, places in self._product.pieces(times):
                    reached += stop - start
                    if reached <= self._done:
                        continue
                    stretch = predictor.debias(reader.read, seen, start, stop, stage)
                    (fields,) = predictor.outputs(
                        stretch, stage, [(self._seed, record.member or 0)]
                    )
                    output.write(row, places, fields)
                    self._done, self._excess = reached, self._excess + predictor.excess(stretch)
                    if marker:
                        self._faults[row] = distinct([*earlier, *screen.faults(finished=False)])
                        marker.write(self._done, self._excess, self._faults)
                    advance(reached, "")
                self._faults[row] = distinct([*earlier, *screen.faults()])
                doubts += judge(self._faults[row])
        messages, attributes = caveats(predictor.manifest, self._times, self._excess)
        doubts = list(dict.fromkeys(doubts))
        if doubts:
            attributes["raywx_warnings"] = "\n".join([*doubts, *messages])
        output.finish(attributes)
        return [*doubts, *(f"{self._records[0].name}: {message}" for message in messages)]

    def _warn(self, messages: list[str]) -> None:
        for message in messages:
            warnings.warn(message, RaywxWarning, stacklevel=4)
