"""GRIB 1 and 2: index the fields once, and present them as arrays on a rectilinear grid."""

import threading
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

import numpy as np

from raywx.data.reader.files import Contents, Index, Inventory, Variable
from raywx.data.reader.grib_framing import messages, split_fields
from raywx.data.reader.grib_grids import field_values, grid_of
from raywx.data.reader.headers import Header, SingleFile
from raywx.data.reader.remote import RemoteStream
from raywx.data.times import DAY, day_number
from raywx.errors import InputError

_LEVEL_UNITS = {"isobaricInhPa": "hPa", "isobaricInPa": "Pa", "heightAboveGround": "m"}
_CELL_METHODS = {
    "instant": "point",
    "avg": "mean",
    "accum": "sum",
    "max": "maximum",
    "min": "minimum",
}
# The seconds in each of ecCodes' `stepUnits`. Months and years have no fixed length.
_STEP_SECONDS = {0: 60, 1: 3600, 2: DAY, 10: 3 * 3600, 11: 6 * 3600, 12: 12 * 3600, 13: 1}
# The most combinations of time, member and vertical level that one parameter may have.
_MOST_PLACES = 2**23
# Not every build of ecCodes is safe to call from several threads.
_ECCODES = threading.Lock()


@dataclass(frozen=True)
class _Field:
    # The offset and length of its message, and its position among that message's fields.
    place: tuple[int, int, int]
    seconds: int
    level: float
    member: int
    step_type: str
    # The seconds over which it was averaged or accumulated; 0 if none or unknown.
    interval: int


class GribFile(SingleFile):
    """Each parameter on one kind of level and one grid is an array of its own.

    Spherical harmonics and reduced Gaussian fields are put, without loss, on a full Gaussian grid.
    """

    format = "grib"
    # GRIB has no header of its own, so a worker needs this one to find a field.
    header_travels = True

    def read_header(self, stream: IO[bytes]) -> Header:
        if isinstance(stream, RemoteStream):
            stream.expect_scan()
        groups: dict[tuple[str, str, str], list[_Field]] = defaultdict(list)
        attrs, grids = {}, {}
        for start, data in messages(stream, self.size, self.name):
            for position, single in enumerate(split_fields(data, start, self.name)):
                with _ECCODES:
                    message = _decoded(single, self.name)
                    short, cf = message.get("shortName"), message.get("cfVarName", "unknown")
                    grid = message.get("md5GridSection")
                    key = (short if cf == "unknown" else cf, message.get("typeOfLevel"), grid)
                    if grid not in grids:
                        grids[grid] = grid_of(message)
                    if key not in attrs:
                        attrs[key] = _attributes(message, key[0])
                    groups[key].append(_describe(message, (start, len(data), position)))
                    del message  # Freeing it calls ecCodes too.
        header = Header(self.format, {}, {}, {})
        for key, name in _names(groups).items():
            for suffix, fields in _by_step_type(groups[key]).items():
                field_attrs = attrs[key] | _cell_methods(fields)
                self._add(header, name + suffix, key[1], fields, grids[key[2]], field_attrs)
        return header

    def _add(
        self,
        header: Header,
        name: str,
        kind: str,
        fields: list[_Field],
        grid: tuple[np.ndarray, np.ndarray] | None,
        attrs: dict[str, Any],
    ) -> None:
        # A repeated field gets a row of its own, so that it is compared with the first.
        seen: Counter[tuple[int, int, float]] = Counter()
        keys = []
        for f in fields:
            keys.append((f.seconds, seen[f.seconds, f.member, f.level]))
            seen[f.seconds, f.member, f.level] += 1
        times, row = np.unique(keys, axis=0, return_inverse=True)
        members, member = np.unique([f.member for f in fields], return_inverse=True)
        levels, level = np.unique([f.level for f in fields], return_inverse=True)
        if len(times) * len(members) * len(levels) > max(_MOST_PLACES, len(fields)):
            raise InputError(
                f"{self.name}: {name} is scattered over {len(times):,} times, {len(members):,} "
                f"members and {len(levels):,} vertical levels; split the file by level or member"
            )
        header.places[name] = np.zeros((len(times), len(members), len(levels), 3), np.int64)
        header.places[name][row.ravel(), member, level] = [f.place for f in fields]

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
        for axis, (values, axis_attrs) in axes.items():
            dim, shape = f"{name}/{axis}", values.shape
            header.variables[dim] = Variable(dim, (dim,), shape, shape, values.dtype, axis_attrs)
            header.coordinates[dim] = values
        fault = None
        if grid is None:
            fault = (
                f"is on a curvilinear grid ({attrs['GRIB_gridType']}), which raywx does not read "
                "from GRIB; convert the file to NetCDF, with its latitudes and longitudes"
            )
        elif attrs["GRIB_gridType"] == "sh" and attrs["GRIB_cfVarName"] in ("u", "v"):
            fault = "is a wind component in spherical harmonics; give vorticity and divergence"
        dims = tuple(f"{name}/{axis}" for axis in axes)
        shape = tuple(len(values) for values, _ in axes.values())
        chunks = (1,) * (len(shape) - 2) + shape[-2:]
        header.variables[name] = Variable(name, dims, shape, chunks, np.dtype("f8"), attrs, fault)

    def parse(self, stream: IO[bytes]) -> Contents:
        assert self.header is not None
        return _Grib(stream, self.header, self.name)

    def inventory(self, name: str) -> Inventory:
        assert self.header is not None
        variable = self.header.variables[name]
        present = self.header.places[name][..., 1].reshape(*variable.shape[:-2], 1, 1) > 0
        return Inventory(present, variable.chunks, str(self.version), "gap")


class _Grib(Contents):
    def __init__(self, stream: IO[bytes], header: Header, name: str) -> None:
        self._stream, self._header, self._name = stream, header, name

    @property
    def attrs(self) -> dict[str, Any]:
        return {}

    @property
    def variables(self) -> dict[str, Variable]:
        return self._header.variables

    def read(self, name: str, index: Index) -> np.ndarray:
        shape = self.variables[name].shape
        places = self._header.places[name].reshape(*shape[:-2], 3)[index[:-2]]
        # A time, member or vertical level that the file lacks reads as missing values.
        fields = np.full((*places.shape[:-1], *shape[-2:]), np.nan)
        for at in np.ndindex(places.shape[:-1]):
            start, length, position = places[at].tolist()
            if length:
                self._stream.seek(start)
                singles = split_fields(self._stream.read(length), start, self._name)
                single = next(islice(singles, position, None))
                with _ECCODES:
                    fields[at] = field_values(_decoded(single, self._name), *shape[-2:])
        return fields[..., index[-2], index[-1]]


def _decoded(data: bytes, name: str) -> Any:
    try:
        import eccodes
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{name}: is GRIB, which needs ecCodes; run `pip install 'raywx[grib]'`"
        ) from error
    return eccodes.Message(eccodes.codes_new_from_message(data))


def _names(groups: dict[tuple[str, str, str], list[_Field]]) -> dict[tuple[str, str, str], str]:
    """Name each array by its parameter, adding its kind of level and a number where needed.

    The names are part of a run's fingerprint. Version 0.1.0 saw only each message's first field, so
    the arrays that it knew are named first, and as if there were no others.
    """
    firsts = {
        key: min(starts)
        for key, fields in groups.items()
        if (starts := [f.place[0] for f in fields if f.place[2] == 0])
    }
    names: dict[tuple[str, str, str], str] = {}
    for keys in (sorted(firsts, key=firsts.__getitem__), list(groups)):
        uses = Counter(parameter for parameter, _, _ in keys)
        for key in keys:
            name = key[0] if uses[key[0]] == 1 else f"{key[0]}_{key[1]}"
            names.setdefault(key, f"{name}_{len(names)}" if name in names.values() else name)
    return names


def _by_step_type(fields: list[_Field]) -> dict[str, list[_Field]]:
    """Separate, say, a parameter's means from its instants if both are given for the same times.

    The keys are suffixes for the arrays' names.
    """
    slots = {(f.seconds, f.member, f.level, f.step_type) for f in fields}
    if len(slots) == len({slot[:3] for slot in slots}):
        return {"": fields}
    step_types = dict.fromkeys(f.step_type for f in fields)
    return {f"_{kind}": [f for f in fields if f.step_type == kind] for kind in step_types}


def _cell_methods(fields: list[_Field]) -> dict[str, str]:
    """The CF `cell_methods` attribute, as far as all the fields agree on it."""
    # A forecast's step 0 is often marked as an instant, whatever the later steps are.
    step_types = {f.step_type for f in fields} - {"instant"} or {"instant"}
    method = _CELL_METHODS.get(step_types.pop())
    if step_types or method is None:
        return {}
    intervals = {f.interval for f in fields} - {0}
    if len(intervals) != 1:
        return {"cell_methods": f"time: {method}"}
    seconds = intervals.pop()
    size, unit = next(
        pair for pair in ((3600, "hour"), (60, "minute"), (1, "second")) if seconds % pair[0] == 0
    )
    count = seconds // size
    return {"cell_methods": f"time: {method} (interval: {count} {unit}{'s' * (count > 1)})"}


def _attributes(message: Any, parameter: str) -> dict[str, Any]:
    return {
        "GRIB_cfVarName": parameter,
        "GRIB_gridType": message.get("gridType"),
        "long_name": message.get("name"),
        "standard_name": message.get("cfName", "unknown"),
        "units": message.get("units"),
    }


def _describe(message: Any, place: tuple[int, int, int]) -> _Field:
    # ecCodes never returns from working out the valid time if this unit is marked as missing.
    if message.get("indicatorOfUnitOfTimeRange", 0, ktype=int) >= 255:
        raise ValueError("a GRIB field's forecast step has no unit")
    date, clock = message.get("validityDate"), message.get("validityTime")
    days = int(day_number(date // 10000, date // 100 % 100, date % 100, "standard"))
    seconds = days * DAY + clock // 100 * 3600 + clock % 100 * 60
    level = message.get("level", 0.0, ktype=float)
    step_type, interval = message.get("stepType", "unknown"), 0
    if step_type != "instant" and step_type in _CELL_METHODS:
        first, last, unit = (
            message.get(key, 0, ktype=int) for key in ("startStep", "endStep", "stepUnits")
        )
        interval = max(last - first, 0) * _STEP_SECONDS.get(unit, 0)
    return _Field(place, seconds, level, message.get("number", 0), step_type, interval)
