"""One variable in one file, at one vertical level: the unit of reading."""

from dataclasses import dataclass
from math import prod

import numpy as np

from raywx.data.reader.addresses import reading
from raywx.data.reader.files import Contents, File, Index
from raywx.data.reader.packing import Packing
from raywx.errors import InputError
from raywx.sphere.cells import Cells
from raywx.sphere.grids import Grid


@dataclass(frozen=True)
class Piece:
    """Where a variable's fields lie in a file.

    A *row* is a position along its time dimension. In a forecast with a start time and a step, rows
    count through the steps of one start after another.
    """

    file: File
    variable: str
    # The global grid, or else the same as `cells`.
    grid: Grid | Cells
    cells: Cells
    packing: Packing
    # The axis of each dimension, as `Axes.roles` names them.
    roles: tuple[str, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    # Whether an absent chunk stands for missing values, as against zeros.
    absent_is_empty: bool
    vertical: int
    # Positions along `expver`, in order of preference.
    versions: tuple[int, ...]
    # Changes with the stored values; None if only they themselves can tell.
    version: str | None
    member: int = 0
    # The length of a forecast's step dimension.
    steps: int = 1
    # The units that its unpacked numbers are taken to be in, before any conversion.
    units: str = ""
    # Whether its variable has missing cells at both ends of its record, as land-only data has.
    masked: bool = False

    @property
    def regional(self) -> bool:
        """Whether its fields leave part of the globe out. Only then may cells be missing."""
        return self.masked or isinstance(self.grid, Cells)

    def globe(self) -> Grid:
        """Its grid. Raises InputError unless its fields cover the whole globe."""
        if not isinstance(self.grid, Grid) or self.masked:
            raise InputError(
                f"{self.file.name}: {self.variable} is regional or masked, but is needed "
                "over the whole globe, as the training data was; give complete global fields"
            )
        return self.grid

    def values(self, stored: np.ndarray) -> np.ndarray:
        """The physical values of stored fields, with NaN where they are missing."""
        values = self.packing.unpack(stored)
        if self.regional and (missing := self.packing.missing(stored)).any():
            return np.where(missing, np.nan, values)
        return values

    @property
    def rows_per_chunk(self) -> int:
        times, steps = self._chunk("time"), self._chunk("step")
        return steps if times == 1 and self.steps % steps == 0 else times * self.steps

    def _chunk(self, role: str) -> int:
        return self.chunks[self.roles.index(role)] if role in self.roles else 1

    @property
    def row_bytes(self) -> int:
        return prod(self.grid.shape) * self.dtype.itemsize * len(self.versions)

    def _index(self, times: slice, steps: slice, corner: bool) -> Index:
        """The stored region of some times. With `corner`, only one chunk's share of the globe."""
        fixed = {"vertical": self.vertical, "member": self.member}
        parts = {role: slice(i, i + 1) for role, i in fixed.items()}
        parts |= {"time": times, "step": steps}
        if corner:
            parts |= {r: slice(0, self.chunks[self.roles.index(r)]) for r in ("lat", "lon")}
        return tuple(parts.get(role, slice(None)) for role in self.roles)

    def read(self, contents: Contents, rows: np.ndarray) -> np.ndarray:
        """Stored values (row, lat, lon) of rising rows, reading each chunk that holds one once."""
        strides = np.unique(np.diff(rows))
        if len(strides) <= 1:
            stride = int(strides[0]) if len(strides) else 1
            return self._read(contents, slice(int(rows[0]), int(rows[-1]) + 1, stride))
        runs = np.split(rows, np.flatnonzero(np.diff(rows // self.rows_per_chunk) > 1) + 1)
        parts = [
            self._read(contents, slice(int(run[0]), int(run[-1]) + 1))[run - run[0]] for run in runs
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def missing_share(self, contents: Contents, rows: np.ndarray, corner: bool) -> np.ndarray:
        """The share of each row that is missing; with `corner`, of its first chunk only."""
        span = slice(int(rows.min()), int(rows.max()) + 1)
        stored = self._read(contents, span, sparse=True, corner=corner)
        return self.packing.missing(stored).mean(axis=(1, 2))[rows - span.start]

    def _read(
        self, contents: Contents, rows: slice, sparse: bool = False, corner: bool = False
    ) -> np.ndarray:
        if self.steps == 1:
            return self._read_region(contents, rows, slice(None), sparse, corner)
        times, steps = np.divmod(np.arange(rows.start, rows.stop, rows.step), self.steps)
        chunks, parts = times // self._chunk("time"), []
        for chunk in np.unique(chunks):
            t, s = times[chunks == chunk], steps[chunks == chunk]
            first, width = int(s.min()), int(np.ptp(s)) + 1
            region = slice(int(t[0]), int(t[-1]) + 1), slice(first, first + width)
            stored = self._read_region(contents, *region, sparse, corner)
            parts.append(stored[(t - t[0]) * width + s - first])
        return np.concatenate(parts)

    def _read_region(
        self, contents: Contents, times: slice, steps: slice, sparse: bool, corner: bool
    ) -> np.ndarray:
        # Each version of ERA5 is empty where the other is not, and Zarr stores no empty chunks.
        read = contents.read_sparse if sparse or len(self.versions) > 1 else contents.read
        index = self._index(times, steps, corner)
        with reading(self.file.name):
            stored = read(self.variable, index)
            if self.regional and not sparse and len(self.versions) == 1:
                contents.require_written(self.variable, index)
        order = "expver", "time", "step", "lat", "lon"
        kept = [self.roles.index(role) for role in order if role in self.roles]
        stored = np.moveaxis(stored, kept, range(-len(kept), 0))
        stored = stored.reshape(len(self.versions), -1, *stored.shape[-2:])
        fields = stored[self.versions[0]]
        for position in self.versions[1:]:
            empty = self.packing.missing(fields).all(axis=(1, 2), keepdims=True)
            fields = np.where(empty, stored[position], fields)
        return fields
