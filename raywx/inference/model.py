"""The public face of a trained run."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
import xarray as xr

from raywx.config.loading import load_source
from raywx.data.plausibility import Baseline
from raywx.errors import ConfigError, InputError, StorageError
from raywx.inference.baseline import training_baseline
from raywx.inference.inputs import open_gcm
from raywx.inference.job import InferenceJob
from raywx.inference.manifest import Manifest, Stage
from raywx.inference.predictor import Predictor
from raywx.store.run_folder import PREVIOUS
from raywx.store.storage import Location

Path = str | os.PathLike[str]


def load(run_dir: Path, *, device: str | None = None) -> "Model":
    """Open a trained model. Its parts are read when they are first used.

    Args:
        run_dir: A run folder, local or on S3, in which Step 1 at least has finished.
        device: A torch device such as `cpu` or `cuda:1`. The default is a GPU if there is one.

    Returns:
        The model.

    Raises:
        RaywxError: If the folder holds no trained model, or the device cannot be used.
    """
    return Model(run_dir, device=device)


def usable_device(name: str | None) -> torch.device:
    """The device of this name, or by default any GPU. Raises ConfigError if it does not work."""
    name = name or ("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.ones(1, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).strip().splitlines()[0][:120]
        raise ConfigError(f"the device {name!r} cannot be used ({cause}); try 'cpu'") from None


class Model:
    """Debiases and downscales runs of the GCM that it was trained on. Needs no Ray.

    Inputs are GCM fields that cover what the training data did, in any form that `raywx prepare`
    reads. Outputs are on (member, time, lat, lon) over the run's region, or on the reference's own
    grid, with the GCM's own times.

    Args:
        run_dir: As for `load`.
        device: As for `load`.
    """

    def __init__(self, run_dir: Path, *, device: str | None = None) -> None:
        self._run = Location.from_path(run_dir)
        self._manifest = Manifest.read(self._run)
        # A superseded model.json names its parts from the run folder that it was moved out of.
        moved = self._run.parent.name == PREVIOUS and not (self._run / "run.json").exists()
        root = self._run.parent.parent if moved else self._run
        self._predictor = Predictor(root, self._manifest, usable_device(device))

    def __repr__(self) -> str:
        m = self._manifest
        return (
            f"<raywx.Model of {', '.join(m.variables)}, "
            f"levels {m.coarse_level} to {m.fine_level}, in {self._run}>"
        )

    def debias(self, ds: xr.Dataset) -> xr.Dataset:
        """Apply Step 1, which gives the GCM's coarse levels the reference's statistics.

        Args:
            ds: Fields of the GCM, at the time step of its training data. It is not changed.

        Returns:
            The debiased fields over the run's region, on (member, time, lat, lon).

        Raises:
            RaywxError: If `ds` lacks a variable, does not fit the model, or holds wrong values.
        """
        return self._in_memory(ds, "debiased", None)

    def downscale(self, ds: xr.Dataset, seed: int | None = None) -> xr.Dataset:
        """Apply both steps: debias the GCM, then add the fine levels.

        Args:
            ds: The raw GCM, as for `debias`. Do not pass the result of `debias`.
            seed: Chooses the noise of the fine levels. The default is the run's seed.

        Returns:
            The full fields over the run's region, on (member, time, lat, lon).

        Raises:
            RaywxError: As for `debias`, or if Step 2 is not trained.
        """
        return self._in_memory(ds, "full", seed)

    def apply(
        self,
        source: Path | Sequence[Path] | dict[str, Any],
        output: Path,
        *,
        stage: Stage = "full",
        seed: int | None = None,
    ) -> None:
        """Stream a GCM run of any length from files to files.

        Args:
            source: A path, a glob, a URL, a list of those, or a source mapping as in the config.
            output: A new Zarr store, or a NetCDF file if it ends in `.nc`. After an interruption,
                the same call finishes a Zarr store.
            stage: "debiased" stops after Step 1, and "full" does both steps.
            seed: Chooses the noise of the fine levels. The default is the run's seed.

        Raises:
            RaywxError: If the input is unusable, or the output exists already.
        """
        seed = self._checked(stage, seed)
        readers = open_gcm(load_source(source), self._manifest)
        job = InferenceJob(self._predictor, readers, stage, seed, self._baseline)
        job.to_files(Location.from_path(output))

    @cached_property
    def _baseline(self) -> Baseline:
        return training_baseline(self._predictor)

    def _in_memory(self, ds: xr.Dataset, stage: Stage, seed: int | None) -> xr.Dataset:
        if not isinstance(ds, xr.Dataset):
            raise InputError(
                f"expected an xarray Dataset, not {type(ds).__name__}; for files, use `apply`"
            )
        seed = self._checked(stage, seed)
        readers = open_gcm(ds, self._manifest)
        return InferenceJob(self._predictor, readers, stage, seed, self._baseline).to_dataset()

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
