"""A catalogue's Parquet files: the years, and the events with their footprints."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from raywx.catalogue.record import Part
from raywx.data.times import DAY, dates
from raywx.errors import DamageError
from raywx.store.storage import FORMATS, Location

YEARS = "years.parquet"
EVENT_SCHEMA = pa.schema(
    {
        "event": pa.int64(),
        "year": pa.int64(),
        "time": pa.string(),
        "seconds": pa.int64(),
        "month": pa.int8(),
        "day": pa.int8(),
        "severity": pa.float32(),
        "peak": pa.float32(),
        "lat": pa.float32(),
        "lon": pa.float32(),
        "area": pa.float32(),
        "duration": pa.float32(),
        "points": pa.int32(),
    }
)
# Footprint values in one part: files of tens of megabytes, which a reader can hold whole.
PART_VALUES = 2**23
_ROW_GROUP = 2**18


@dataclass(frozen=True)
class Events:
    """Some events and their footprints.

    Attributes:
        table: One row an event, with the columns of `EVENT_SCHEMA` or some of them.
        point: The grid points of all footprints, event after event, as `lat * len(lon) + lon`.
            The column `points` says how many belong to each event.
        value: The footprints' values at those points.
    """

    table: pd.DataFrame
    point: np.ndarray
    value: np.ndarray

    def __len__(self) -> int:
        return len(self.table)

    @property
    def offsets(self) -> np.ndarray:
        """Event `i` owns `point[offsets[i] : offsets[i + 1]]`, as in a CSR matrix."""
        return np.concatenate([[0], np.cumsum(self.table["points"].to_numpy(), dtype=np.int64)])

    def select(self, mask: np.ndarray) -> "Events":
        """The events for which `mask` is true."""
        kept = np.repeat(mask, self.table["points"].to_numpy())
        return Events(self.table[mask].reset_index(drop=True), self.point[kept], self.value[kept])

    @classmethod
    def concatenate(cls, parts: Sequence["Events"]) -> "Events":
        return cls(
            pd.concat([part.table for part in parts], ignore_index=True),
            np.concatenate([part.point for part in parts]),
            np.concatenate([part.value for part in parts]),
        )


def time_labels(seconds: np.ndarray, calendar: str) -> pd.Series:
    """Times as text such as `12345-02-30T06:00`, which suits every calendar and every year."""

    def padded(values: np.ndarray, width: int = 2) -> pa.Array:
        return pc.utf8_lpad(pa.array(values).cast(pa.string()), width, "0")

    year, month, day = dates(seconds, calendar)
    join = pc.binary_join_element_wise
    date = join(padded(year, 4), padded(month), padded(day), "-")
    clock = join(padded(seconds % DAY // 3600), padded(seconds // 60 % 60), ":")
    return join(date, clock, "T").to_pandas()


def write_part(root: Location, name: str, events: Events) -> Part:
    """Write events, in the order of their ids, as one of the catalogue's parts."""
    ids = events.table["event"].to_numpy(np.int64)
    table = pa.Table.from_pandas(events.table, EVENT_SCHEMA, preserve_index=False)
    footprints = {
        "event": np.repeat(ids, events.table["points"].to_numpy()),
        "point": events.point.astype(np.int32, copy=False),
        "value": events.value.astype(np.float32, copy=False),
    }
    write_table(root / "events" / name, table)
    write_table(root / "footprints" / name, pa.table(footprints))
    return Part(name=name, events=len(ids), first_event=int(ids[0]), last_event=int(ids[-1]))


def read_part(root: Location, part: Part, columns: Sequence[str] | None = None) -> Events:
    """A part's events with their footprints. The column `points` is always among the columns."""
    wanted = None if columns is None else list(dict.fromkeys([*columns, "points"]))
    table = read_table(root / "events" / part.name, wanted).to_pandas()
    file = root / "footprints" / part.name
    footprints = read_table(file, ["point", "value"])
    if len(table) != part.events or len(footprints) != table["points"].sum():
        raise damaged(file, "it does not match its events")
    return Events(table, footprints["point"].to_numpy(), footprints["value"].to_numpy())


def write_years(root: Location, years: pd.DataFrame) -> None:
    """Write the whole table of years, which is indexed by their ids."""
    write_table(root / YEARS, pa.Table.from_pandas(years.reset_index(), preserve_index=False))


def read_years(root: Location, count: int) -> pd.DataFrame:
    """The first `count` years, by id. Any rows after them belong to an unfinished extension."""
    table = read_table(root / YEARS)
    if len(table) < count:
        raise damaged(root / YEARS, f"it holds {len(table)} of the {count} years")
    return table[:count].to_pandas().set_index("year")


def write_table(file: Location, table: pa.Table) -> None:
    """Write Parquet all at once, with checksums and the format's version."""
    stamp = json.dumps({"kind": "catalogue", "format": FORMATS["catalogue"]})
    encodings = {
        field.name: "DELTA_BINARY_PACKED"
        if pa.types.is_integer(field.type)
        else "BYTE_STREAM_SPLIT"
        for field in table.schema
        if pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
    }
    buffer = pa.BufferOutputStream()
    pq.write_table(
        table.replace_schema_metadata({"raywx": stamp}),
        buffer,
        row_group_size=_ROW_GROUP,
        compression="zstd",
        use_dictionary=[name for name in table.column_names if name not in encodings],
        column_encoding=encodings,
        write_page_checksum=True,
    )
    file.write(buffer.getvalue().to_pybytes())


def read_table(
    file: Location, columns: Sequence[str] | None = None, events: np.ndarray | None = None
) -> pa.Table:
    """Some columns of a Parquet file, and with `events` only the rows that have those ids."""
    with _opened(file) as parquet:
        if events is None:
            return parquet.read(columns)
        column, metadata = parquet.schema_arrow.get_field_index("event"), parquet.metadata
        ranges = [
            metadata.row_group(i).column(column).statistics for i in range(parquet.num_row_groups)
        ]
        groups = [i for i, r in enumerate(ranges) if ((r.min <= events) & (events <= r.max)).any()]
        table = parquet.read_row_groups(groups, columns)
        return table.filter(pc.is_in(table["event"], pa.array(events)))


@contextmanager
def _opened(file: Location) -> Iterator[Any]:
    with file.reaching("read") as (fs, path):
        try:
            with pa.OSFile(path) if file.is_local else fs.open(path, cache_type="none") as stream:
                yield pq.ParquetFile(stream, page_checksum_verification=True, pre_buffer=True)
        except FileNotFoundError:
            raise damaged(file, "it is missing") from None
        except (pa.ArrowException, OSError) as error:
            # Arrow reports bad pages as a plain OSError, which has no error number.
            if isinstance(error, OSError) and (error.errno or type(error) is not OSError):
                raise
            raise damaged(file, " ".join(str(error).split())[:100]) from None


def damaged(file: Location, cause: str) -> DamageError:
    return DamageError(f"{file}: is damaged ({cause}); restore it, or make the catalogue again")
