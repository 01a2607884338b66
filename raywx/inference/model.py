"""A trained run, applied to new GCM runs of any length in one process."""

import os
import warnings
from typing import Any

import numpy as np
import torch
import xarray as xr
from pydantic import ValidationError

from raywx.config.sources import Source
from raywx.data.outputs import MemoryOutput, NetcdfOutput, Product, ZarrOutput, common_axis
from raywx.data.reader import Record, open_source
from raywx.data.run_folder import PREVIOUS
from raywx.data.storage import Location
from raywx.data.streaming import ForwardReader
from raywx.data.times import TimeAxis, duration_label
from raywx.errors import ConfigError, InputError, RaywxWarning, StorageError
from raywx.inference.chain import Chain
from raywx.inference.extent import Excess, caveats
from raywx.inference.manifest import Manifest, Stage
from raywx.progress import progress

Path = str | os.PathLike[str]


def load(run_dir: Path, *, device: str | None = None) -> "Model":
    """The model in a run folder, local or on S3. The default device is a GPU if there is one."""
    return Model(run_dir, device=device)


def _usable(name: str | None) -> torch.device:
    name = name or ("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.ones(1, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).strip().splitlines()[0][:120]
        raise ConfigError(f"the device {name!r} cannot be used ({cause}); try 'cpu'") from None


class Model:
    """Debiases and downscales runs of the GCM that it was trained on. Needs no Ray.

    Inputs are global GCM fields, in any form that `raywx prepare` reads. Outputs are on
    (member, time, lat, lon) over the run's region, with the GCM's own times.
    """

    def __init__(self, run_dir: Path, *, device: str | None = None) -> None:
        self._run = Location.of(run_dir)
        self._manifest = Manifest.read(self._run)
        # A superseded model.json names its parts from the run folder that it was moved out of.
        moved = self._run.parent.name == PREVIOUS and not (self._run / "run.json").exists()
        root = self._run.parent.parent if moved else self._run
        self._chain = Chain(root, self._manifest, _usable(device))

    def __repr__(self) -> str:
        m = self._manifest
        return (
            f"<raywx.Model of {', '.join(m.variables)}, "
            f"levels {m.coarse_level} to {m.fine_level}, in {self._run}>"
        )

    def debias(self, ds: xr.Dataset) -> xr.Dataset:
        """Step 1: the GCM's coarse levels, with the reference's statistics."""
        return self._in_memory(ds, "debiased", None)

    def downscale(self, ds: xr.Dataset, seed: int | None = None) -> xr.Dataset:
        """Both steps, from the raw GCM to all levels. The default seed is the run's."""
        return self._in_memory(ds, "full", seed)

    def apply(
        self,
        source: Path | dict[str, Any],
        output: Path,
        stage: Stage = "full",
        seed: int | None = None,
    ) -> None:
        """Stream files to a new Zarr store, or to NetCDF if `output` ends in `.nc`.

        `source` is a path, a glob, a URL, or a source mapping as in the config.
        """
        try:
            described = Source.model_validate(
                source if isinstance(source, dict) else os.fspath(source)
            )
        except ValidationError as error:
            first = error.errors()[0]
            raise ConfigError(
                f"the source's {'.'.join(map(str, first['loc']))}: {first['msg']}"
            ) from None
        paths = [path if "://" in path else Location.of(path).url for path in described.path]
        seed = self._checked(stage, seed)
        records = self._open(described.model_copy(update={"path": paths}))
        target = Location.of(output)
        for file in (Location.of(file) for record in records for file in record.files):
            if file.holds(target) or target.holds(file):
                raise StorageError(
                    f"{target}: would overwrite the input {file}; name another output"
                )
        if target.exists():
            raise StorageError(f"{target}: exists already; remove it or name another output")
        kind = NetcdfOutput if target.name.lower().endswith(".nc") else ZarrOutput
        self._fill(kind(target, self._product(records, stage, seed)), records, stage, seed)

    def _in_memory(self, ds: xr.Dataset, stage: Stage, seed: int | None) -> xr.Dataset:
        if not isinstance(ds, xr.Dataset):
            raise InputError(
                f"expected an xarray Dataset, not {type(ds).__name__}; for files, use `apply`"
            )
        seed = self._checked(stage, seed)
        records = self._open(ds)
        output = MemoryOutput(self._product(records, stage, seed))
        self._fill(output, records, stage, seed)
        return output.dataset

    def _checked(self, stage: str, seed: int | None) -> int:
        if stage not in ("debiased", "full"):
            raise ConfigError(f"the stage is 'debiased' or 'full', not {stage!r}")
        if stage not in self._manifest.parts:
            raise StorageError(
                f"{self._run}: Step 2 is not trained; run `raywx step2`, or only debias"
            )
        if seed is not None and (not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63):
            raise ConfigError(f"the seed is a whole number from 0 on, not {seed!r}")
        return self._manifest.seed if seed is None else int(seed)

    def _open(self, source: Source | xr.Dataset) -> list[Record]:
        m = self._manifest

        def opened(what: Source | xr.Dataset) -> list[Record]:
            return open_source(what, list(m.variables), level=m.coarse_level, units=m.units)

        try:
            records = opened(source)
        except InputError as error:
            # Files like the training ones need the same names and vertical level to be read.
            if not isinstance(source, Source) or not m.gcm:
                raise
            try:
                records = opened(
                    source.model_copy(update=m.gcm | source.model_dump(exclude_defaults=True))
                )
            except InputError:
                raise error from None
        for record in records:
            if "raywx_stage" in record.attrs:
                raise InputError(
                    f"{record.name}: is raywx's own output, and would be corrected twice; pass the "
                    "GCM run itself, since `downscale` does both steps"
                )
            if len(record.times) > 1 and record.times.step != m.step_seconds:
                raise InputError(
                    f"{record.name}: has a time step of {duration_label(record.times.step)}, "
                    f"but the model was trained on {duration_label(m.step_seconds)}; "
                    "give it data of that step"
                )
        return records

    def _times(self, record: Record) -> TimeAxis:
        return TimeAxis(record.times.seconds, record.times.calendar, self._manifest.step_seconds)

    def _product(self, records: list[Record], stage: Stage, seed: int) -> Product:
        times = common_axis([self._times(r) for r in records], [r.name for r in records])
        return self._manifest.product(
            stage, times, len(records), range(seed, seed + 1), records[0].attrs
        )

    def _fill(
        self,
        output: ZarrOutput | NetcdfOutput | MemoryOutput,
        records: list[Record],
        stage: Stage,
        seed: int,
    ) -> None:
        chain, product, excess, done = self._chain, output.product, Excess(), 0
        try:
            output.create()
            with progress("apply", sum(len(record.times) for record in records)) as advance:
                for member, record in enumerate(records):
                    times = self._times(record)
                    reader = ForwardReader(record, self._manifest.layout.coarse)
                    for start, stop, places in product.pieces(times):
                        stretch = chain.debias(reader.read, times, start, stop, stage)
                        (fields,) = chain.outputs(stretch, stage, [(seed, member)])
                        output.write(member, places, fields)
                        excess, done = excess + chain.excess(stretch), done + stop - start
                        advance(done, "")
            messages, attributes = caveats(self._manifest, [r.times for r in records], excess)
            output.finish(attributes)
        except BaseException:
            output.discard()
            raise
        for message in messages:
            warnings.warn(f"{records[0].name}: {message}", RaywxWarning, stacklevel=4)
