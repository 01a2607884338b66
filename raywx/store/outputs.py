"""CF outputs on (member, time, lat, lon): in Zarr, in NetCDF, or in memory.

Each kind is filled by `write`, and looks complete only after `finish`.
"""

import json
import os
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from raywx.data.times import TimeAxis
from raywx.errors import InputError
from raywx.sphere.sites import Sites
from raywx.store.storage import Location

Attributes = dict[str, Any]
_POINTS_AT_ONCE = 128  # whose series stay in the cache while they are transposed


def common_axis(axes: Sequence[TimeAxis], names: Sequence[str]) -> TimeAxis:
    """One axis that holds every member's times."""
    first = axes[0]
    for times, name in zip(axes, names, strict=True):
        if times.calendar != first.calendar or (times.seconds[0] - first.seconds[0]) % first.step:
            raise InputError(
                f"{name}: its calendar or hours differ from those of {names[0]}, so they cannot "
                "share an output; generate one of them with `raywx apply`"
            )
    return TimeAxis(
        np.unique(np.concatenate([t.seconds for t in axes])), first.calendar, first.step
    )


@dataclass(frozen=True)
class Product:
    """An output's coordinates, attributes and chunking: everything but its values."""

    times: TimeAxis
    sites: Sites
    members: Sequence[tuple[int, int | None]]  # (the GCM's member, the seed of the noise)
    variables: dict[str, Attributes]
    attributes: Attributes
    chunk_steps: int

    @property
    def dimensions(self) -> tuple[str, ...]:
        return "member", "time", *self.sites.cells.dimensions

    @property
    def rows(self) -> slice:
        """Takes the grid's rows to the stored order, and back."""
        return slice(None, None, -1 if self.sites.southward else 1)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return len(self.members), len(self.times), *self.sites.cells.shape

    @property
    def chunks(self) -> tuple[int, int, int, int]:
        return 1, min(self.chunk_steps, len(self.times)), *self.sites.cells.shape

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray, Attributes]]:
        """Each coordinate's (dimensions, values, attributes), by name."""
        time, encoding = self.times.to_cf()
        sources, seeds = zip(*self.members, strict=True)
        member = ("member",)
        coordinates = {
            "member": (member, np.arange(len(self.members)), {"standard_name": "realization"}),
            "time": (("time",), time, {"standard_name": "time", "axis": "T", **encoding}),
            **self._horizontal(),
            "gcm_member": (member, np.array(sources), {"long_name": "member of the GCM"}),
        }
        if seeds[0] is not None:
            coordinates["seed"] = (member, np.array(seeds), {"long_name": "seed of the noise"})
        return coordinates

    def _horizontal(self) -> dict[str, tuple[tuple[str, ...], np.ndarray, Attributes]]:
        cells = self.sites.cells
        lat = {"standard_name": "latitude", "units": "degrees_north"}
        lon = {"standard_name": "longitude", "units": "degrees_east"}
        found: dict[str, tuple[tuple[str, ...], np.ndarray, Attributes]]
        if cells.curvilinear:
            found = {name: ((name,), *axis) for name, axis in cells.axes.items()}
            # A rotated grid may have given the short names to its own axes.
            names = ("latitude", "longitude") if "lat" in cells.dimensions else ("lat", "lon")
            found[names[0]] = cells.dimensions, cells.lat, lat
            found[names[1]] = cells.dimensions, cells.lon, lon
        else:
            found = {
                "lat": (("lat",), cells.lat[self.rows], lat | {"axis": "Y"}),
                "lon": (("lon",), cells.lon, lon | {"axis": "X"}),
            }
        return found | {name: ((), np.array(0, "i4"), a) for name, a in cells.mapping.items()}

    def described(self, name: str) -> Attributes:
        """A variable's attributes, with its grid mapping."""
        mapping = next(iter(self.sites.cells.mapping), None)
        return self.variables[name] | ({"grid_mapping": mapping} if mapping else {})

    def stored_attributes(self, name: str) -> Attributes:
        others = *self.dimensions, *self.sites.cells.mapping
        extra = [key for key in self.coordinates() if key not in others]
        return {**self.described(name), "coordinates": " ".join(extra)}

    def places(self, member: TimeAxis) -> np.ndarray:
        """Where a member's times lie on the output's axis."""
        return np.searchsorted(self.times.seconds, member.seconds)

    def pieces(self, member: TimeAxis) -> Iterator[tuple[int, int, np.ndarray]]:
        """A member's times, chunk by chunk: their range in the member, and their places here."""
        places = self.places(member)
        edges = np.flatnonzero(np.diff(places // self.chunk_steps)) + 1
        for start, stop in pairwise([0, *edges.tolist(), len(places)]):
            yield start, stop, places[start:stop]

    def block(self, fields: np.ndarray, places: np.ndarray) -> tuple[slice, np.ndarray]:
        """Fields (point, variable, time) as (variable, time, lat, lon), with NaN in their gaps."""
        steps = slice(int(places[0]), int(places[-1]) + 1)
        block = np.empty((fields.shape[1], steps.stop - steps.start, len(fields)), np.float32)
        rows: slice | np.ndarray = slice(None)
        if len(places) < block.shape[1]:
            block[:], rows = np.nan, places - steps.start
        for first in range(0, len(fields), _POINTS_AT_ONCE):
            points = slice(first, first + _POINTS_AT_ONCE)
            block[:, rows, points] = fields[points].transpose(1, 2, 0)
        return steps, block.reshape(*block.shape[:2], *self.sites.cells.shape)[:, :, self.rows]


@dataclass(frozen=True)
class ZarrOutput:
    """An output in Zarr. Any process may write, as long as no two write the same chunk."""

    location: Location
    product: Product

    def create(self) -> None:
        product = self.product
        with self.location.reaching("write"):
            for name, (dimensions, values, attributes) in product.coordinates().items():
                array = self._create(name, values.shape, values.dtype, dimensions, attributes)
                array[...] = values
            for name in product.variables:
                self._create(
                    name,
                    product.shape,
                    "float32",
                    product.dimensions,
                    product.stored_attributes(name),
                    chunks=product.chunks,
                    compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
                )

    def _create(
        self,
        name: str,
        shape: Any,
        dtype: Any,
        dimensions: Any,
        attributes: Attributes,
        **options: Any,
    ) -> Any:
        return zarr.create_array(
            (self.location / name).zarr_store(),
            shape=shape,
            dtype=dtype,
            dimension_names=dimensions,
            attributes=attributes,
            fill_value=np.nan if np.dtype(dtype).kind == "f" else -1,
            overwrite=True,
            **options,
        )

    def write(self, member: int, places: np.ndarray, fields: np.ndarray) -> None:
        """Write (point, variable, time) at the positions `places` of the time axis."""
        steps, block = self.product.block(fields, places)
        with self.location.reaching("write"):
            for name, values in zip(self.product.variables, block, strict=True):
                array = zarr.open_array((self.location / name).zarr_store(), mode="r+")
                array[member, steps] = values

    def finish(self, attributes: Attributes) -> None:
        """Write the root's metadata, without which the store does not open."""
        names = [*self.product.coordinates(), *self.product.variables]
        arrays = {name: json.loads((self.location / name / "zarr.json").read()) for name in names}
        root = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": {**self.product.attributes, **attributes},
            "consolidated_metadata": {
                "kind": "inline",
                "must_understand": False,
                "metadata": arrays,
            },
        }
        (self.location / "zarr.json").write(json.dumps(root).encode())

    def discard(self) -> None:
        self.location.remove()

    def read(self, member: int, places: np.ndarray) -> np.ndarray:
        """(time, variable, lat, lon) at the positions `places` of the time axis."""
        product, sites = self.product, self.product.sites
        masks = sites.valid(list(product.variables)).T.reshape(-1, *sites.cells.shape)
        fields = [
            (self.location / name).read_zarr((member, places), self.location, mask[product.rows])
            for name, mask in zip(product.variables, masks, strict=True)
        ]
        return np.stack(fields, axis=1)[:, :, product.rows]


class NetcdfOutput:
    """An output in NetCDF. It is written to a local temporary file, and moved at the end."""

    def __init__(self, location: Location, product: Product) -> None:
        self.location, self.product = location, product

    def create(self) -> None:
        import netCDF4

        folder = (
            self.location.parent.url or "/" if self.location.is_local else tempfile.gettempdir()
        )
        self._draft = os.path.join(folder, f".{self.location.name}.{os.getpid()}.partial")
        with self.location.reaching("write"):
            os.makedirs(folder, exist_ok=True)
            self._file = netCDF4.Dataset(self._draft, "w")
        for name, size in zip(self.product.dimensions, self.product.shape, strict=True):
            self._file.createDimension(name, size)
        for name, (dimensions, values, attributes) in self.product.coordinates().items():
            coordinate = self._file.createVariable(name, values.dtype, dimensions)
            coordinate.setncatts(attributes)
            coordinate[...] = values
        for name in self.product.variables:
            variable = self._file.createVariable(
                name,
                "f4",
                self.product.dimensions,
                chunksizes=self.product.chunks,
                fill_value=np.nan,
            )
            variable.setncatts(self.product.stored_attributes(name))

    def write(self, member: int, places: np.ndarray, fields: np.ndarray) -> None:
        steps, block = self.product.block(fields, places)
        for name, values in zip(self.product.variables, block, strict=True):
            self._file[name][member, steps] = values

    def finish(self, attributes: Attributes) -> None:
        self._file.setncatts({**self.product.attributes, **attributes})
        self._file.close()
        with self.location.reaching("write") as (fs, path):
            if self.location.is_local:
                os.replace(self._draft, path)
            else:
                fs.put_file(self._draft, path)
                os.unlink(self._draft)

    def discard(self) -> None:
        if hasattr(self, "_file") and self._file.isopen():
            self._file.close()
        Location(self._draft).remove()


class MemoryOutput:
    """An output in memory. After `finish`, it is the xarray Dataset `dataset`."""

    def __init__(self, product: Product) -> None:
        self.product = product

    def create(self) -> None:
        self._values = np.full(
            (len(self.product.variables), *self.product.shape), np.nan, np.float32
        )

    def write(self, member: int, places: np.ndarray, fields: np.ndarray) -> None:
        steps, block = self.product.block(fields, places)
        self._values[:, member, steps] = block

    def finish(self, attributes: Attributes) -> None:
        product = self.product
        coordinates = product.coordinates()
        coordinates["time"] = (
            ("time",),
            product.times.to_xarray(),
            {"standard_name": "time", "axis": "T"},
        )
        variables = {
            name: (product.dimensions, values, product.described(name))
            for name, values in zip(product.variables, self._values, strict=True)
        }
        self.dataset = xr.Dataset(variables, coordinates, {**product.attributes, **attributes})
