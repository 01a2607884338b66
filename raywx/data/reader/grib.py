"""GRIB 1 and 2: index the messages once, and present them as arrays on a rectilinear grid."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from raywx.data.reader.addresses import DAMAGED, Address
from raywx.data.reader.files import Contents, Index, Inventory, SingleFile, Variable
from raywx.data.times import DAY, day_number
from raywx.errors import InputError
from raywx.sphere.grids import gaussian_latitudes
from raywx.sphere.harmonics import synthesize

_LEVEL_UNITS = {"isobaricInhPa": "hPa", "isobaricInPa": "Pa", "heightAboveGround": "m"}
_SCAN = 2**12


@dataclass(frozen=True)
class _Message:
    start: int
    length: int
    seconds: int
    level: float
    member: int


class GribFile(SingleFile):
    """Each parameter on one kind of level and one grid is an array of its own.

    Spherical harmonics and reduced Gaussian fields are put, without loss, on a full Gaussian grid.
    """

    def __init__(self, address: Address, info: dict[str, Any]) -> None:
        super().__init__(address, info)
        self.variables: dict[str, Variable] = {}
        self.coordinates: dict[str, np.ndarray] = {}
        # (time, member, level, start and length) of each array's messages.
        self.places: dict[str, np.ndarray] = {}
        groups: dict[tuple[str, str, str], list[_Message]] = defaultdict(list)
        attrs, grids = {}, {}
        with address.open() as stream:
            for start, data in _messages(stream, self.name):
                message = _decoded(data, self.name)
                short, cf = message.get("shortName"), message.get("cfVarName", "unknown")
                grid = message.get("md5GridSection")
                key = (short if cf == "unknown" else cf, message.get("typeOfLevel"), grid)
                if grid not in grids:
                    grids[grid] = _grid(message)
                if key not in attrs:
                    attrs[key] = _attributes(message, key[0])
                groups[key].append(_place(message, start, len(data)))
        uses = Counter(parameter for parameter, _, _ in groups)
        for key, messages in groups.items():
            parameter, kind, grid = key
            name = parameter if uses[parameter] == 1 else f"{parameter}_{kind}"
            name += f"_{len(self.places)}" if name in self.places else ""
            self._add(name, kind, messages, grids[grid], attrs[key])

    def _add(
        self,
        name: str,
        kind: str,
        messages: list[_Message],
        grid: tuple[np.ndarray, np.ndarray] | None,
        attrs: dict[str, Any],
    ) -> None:
        # A repeated message gets a row of its own, so that it is compared with the first.
        seen: Counter[tuple[int, int, float]] = Counter()
        keys = []
        for m in messages:
            keys.append((m.seconds, seen[m.seconds, m.member, m.level]))
            seen[m.seconds, m.member, m.level] += 1
        times, row = np.unique(keys, axis=0, return_inverse=True)
        members, member = np.unique([m.member for m in messages], return_inverse=True)
        levels, level = np.unique([m.level for m in messages], return_inverse=True)
        self.places[name] = np.zeros((len(times), len(members), len(levels), 2), np.int64)
        self.places[name][row.ravel(), member, level] = [(m.start, m.length) for m in messages]

        lat, lon = grid or (np.zeros(1), np.zeros(1))
        axes = {
            "time": (times[:, 0], {"units": "seconds since 1970-01-01", "calendar": "standard"}),
            "member": (members, {"standard_name": "realization"}),
            "level": (
                levels,
                {"axis": "Z", "units": _LEVEL_UNITS.get(kind, ""), "long_name": kind},
            ),
            "lat": (lat, {"units": "degrees_north"}),
            "lon": (lon, {"units": "degrees_east"}),
        }
        if len(members) == 1 and members[0] == 0:
            del axes["member"]
        if len(levels) == 1 and levels[0] == 0:
            del axes["level"]
        for axis, (values, own) in axes.items():
            dim, shape = f"{name}/{axis}", values.shape
            self.variables[dim] = Variable(dim, (dim,), shape, shape, values.dtype, own)
            self.coordinates[dim] = values
        fault = None
        if grid is None:
            fault = (
                f"is on a curvilinear or regional grid ({attrs['GRIB_gridType']}); regrid it to "
                "a global latitude-longitude grid"
            )
        elif attrs["GRIB_gridType"] == "sh" and attrs["GRIB_cfVarName"] in ("u", "v"):
            fault = "is a wind component in spherical harmonics; give vorticity and divergence"
        dims = tuple(f"{name}/{axis}" for axis in axes)
        shape = tuple(len(values) for values, _ in axes.values())
        chunks = (1,) * (len(shape) - 2) + shape[-2:]
        self.variables[name] = Variable(name, dims, shape, chunks, np.dtype("f8"), attrs, fault)

    def _open(self) -> Contents:
        return _Grib(self)


class _Grib(Contents):
    def __init__(self, file: GribFile) -> None:
        self._file = file
        self._stream = file.address.open()

    @property
    def attrs(self) -> dict[str, Any]:
        return {}

    @property
    def variables(self) -> dict[str, Variable]:
        return self._file.variables

    def read(self, name: str, index: Index) -> np.ndarray:
        if name in self._file.coordinates:
            return self._file.coordinates[name][index]
        shape = self.variables[name].shape
        places = self._file.places[name].reshape(*shape[:-2], 2)[index[:-2]]
        fields = np.empty((*places.shape[:-1], *shape[-2:]))
        for position in np.ndindex(places.shape[:-1]):
            start, length = places[position].tolist()
            self._stream.seek(start)
            message = _decoded(self._stream.read(length), self._file.name)
            fields[position] = _field(message, *shape[-2:])
        return fields[..., index[-2], index[-1]]

    def inventory(self, name: str) -> Inventory:
        variable = self.variables[name]
        present = self._file.places[name][..., 1].reshape(*variable.shape[:-2], 1, 1) > 0
        return Inventory(present, variable.chunks, str(self._file.version), "gap")

    def close(self) -> None:
        self._stream.close()


def _decoded(data: bytes, name: str) -> Any:
    try:
        import eccodes
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{name}: is GRIB, which needs ecCodes; run `pip install 'raywx[grib]'`"
        ) from error
    return eccodes.Message(eccodes.codes_new_from_message(data))


def _messages(stream: IO[bytes], name: str) -> Iterator[tuple[int, bytes]]:
    """The offset and bytes of each message. Bulletin headers and padding may lie between."""
    position = 0
    while True:
        stream.seek(position)
        block = stream.read(_SCAN + 16)
        skip = block.find(b"GRIB", 0, _SCAN + 3)
        if skip < 0:
            if len(block) <= _SCAN:
                return
            position += _SCAN
            continue
        position += skip
        head = block[skip : skip + 16]
        first_edition = head[7:8] == b"\x01"
        length = int.from_bytes(head[4:7] if first_edition else head[8:16], "big")
        stream.seek(position)
        data = stream.read(min(length, 2**31))
        if first_edition and length >= 2**23 and not data.endswith(b"7777"):
            # ECMWF states the length of a very long GRIB 1 message in units of 120 bytes.
            stream.seek(position)
            data = stream.read((length - 2**23) * 120 + 4)
            length = data.find(b"7777", max(0, (length - 2**23 - 1) * 120 - 4)) + 4
            data = data[:length]
        if len(data) < length or not data.endswith(b"7777"):
            raise InputError(f"{name}: is truncated in the message at byte {position:,}; {DAMAGED}")
        yield position, data
        position += length


def _attributes(message: Any, parameter: str) -> dict[str, Any]:
    return {
        "GRIB_cfVarName": parameter,
        "GRIB_gridType": message.get("gridType"),
        "long_name": message.get("name"),
        "standard_name": message.get("cfName", "unknown"),
        "units": message.get("units"),
    }


def _place(message: Any, start: int, length: int) -> _Message:
    date, clock = message.get("validityDate"), message.get("validityTime")
    days = int(day_number(date // 10000, date // 100 % 100, date % 100, "standard"))
    seconds = days * DAY + clock // 100 * 3600 + clock % 100 * 60
    level = message.get("level", 0.0, ktype=float)
    return _Message(start, length, seconds, level, message.get("number", 0))


def _grid(message: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The latitudes and longitudes on which `_field` gives values; None if there are none."""
    kind = message.get("gridType")
    if kind in ("regular_ll", "regular_gg") and not message.get("alternativeRowScanning", 0):
        shape = message.get("Nj"), message.get("Ni")
        lat, lon = (_rows(message, key, *shape) for key in ("latitudes", "longitudes"))
        return lat[:, 0].copy(), lon[0].copy()
    if kind == "sh" and message.get("J") == message.get("K") == message.get("M"):
        rings = message.get("J") + 1
        return gaussian_latitudes(rings), np.arange(2 * rings) * 180 / rings
    if kind == "reduced_gg":
        counts = message.get_array("pl")
        whole = counts.sum() == message.get("numberOfDataPoints")
        if whole and len(counts) == 2 * message.get("N"):
            lat = gaussian_latitudes(len(counts)) * (-1 if message.get("jScansPositively") else 1)
            origin = message.get("longitudeOfFirstGridPointInDegrees")
            return lat, origin + np.arange(counts.max()) * 360 / counts.max()
    return None


def _rows(message: Any, key: str, rings: int, columns: int) -> np.ndarray:
    order: Any = "F" if message.get("jPointsAreConsecutive", 0) else "C"
    return message.get_array(key).reshape(rings, columns, order=order)


def _field(message: Any, rings: int, columns: int) -> np.ndarray:
    """A message's values as (lat, lon)."""
    kind = message.get("gridType")
    if message.get("numberOfMissing", 0):
        return np.full((rings, columns), np.nan)
    if kind == "sh":
        # ECMWF's harmonics have a mean square of 1 and no Condon-Shortley sign.
        signs = (-1.0) ** np.triu_indices(rings)[0]
        harmonics = message.get_array("values").view(np.complex128) * signs * np.sqrt(4 * np.pi)
        return synthesize(harmonics, gaussian_latitudes(rings), np.arange(columns) * 360 / columns)
    if kind != "reduced_gg":
        return _rows(message, "values", rings, columns)
    field = np.empty((rings, columns))
    ends = np.cumsum(message.get_array("pl"))[:-1]
    for ring, values in zip(field, np.split(message.get_array("values"), ends), strict=True):
        spectrum = np.fft.rfft(values, norm="forward")
        if len(values) % 2 == 0 and len(values) < columns:
            # The shortest wave stands for both signs of its order, which the longer ring parts.
            spectrum[-1] /= 2
        ring[:] = np.fft.irfft(spectrum, columns, norm="forward")
    return field
