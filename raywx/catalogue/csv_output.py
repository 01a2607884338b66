"""Writing CSV files in which a spreadsheet takes no text for a formula."""

import io
from collections.abc import Iterable
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from raywx.catalogue.streams import streamed
from raywx.store.storage import Location

# A spreadsheet evaluates a cell that starts with one of these signs, or with their full-width form.
_FORMULA = "^([\\s\u00a0]*[-=+@\uff0d\uff1d\uff0b\uff20]|[\t\r\n])"


def write_csv(location: Location, frame: pd.DataFrame) -> None:
    """Write a table's columns as UTF-8, all at once. Its index is left out.

    Text is quoted, and gets a leading apostrophe if it starts like a formula. Missing values are
    empty cells.
    """
    buffer = io.BytesIO()
    append_csv(buffer, frame, header=True)
    location.write(buffer.getvalue())


def stream_csv(location: Location, frames: Iterable[pd.DataFrame]) -> None:
    """Like `write_csv`, for a table that comes in one or more pieces with the same columns."""
    with streamed(location) as stream:
        for i, frame in enumerate(frames):
            append_csv(stream, frame, header=i == 0)


def append_csv(stream: IO[bytes], frame: pd.DataFrame, *, header: bool) -> None:
    """Add a table's rows to an open file, after its header if `header` is true."""
    if header:
        names = _inert(pa.array([str(name) for name in frame.columns], pa.string())).to_pylist()
        stream.write(f"{','.join(map(_quoted_if_needed, names))}\n".encode())
    columns = [_cells(column) for _, column in frame.items()]
    table = pa.table(columns, names=[str(i) for i in range(len(columns))])
    buffer = pa.BufferOutputStream()
    pyarrow.csv.write_csv(table, buffer, pyarrow.csv.WriteOptions(include_header=False))
    stream.write(buffer.getvalue())


def _cells(column: pd.Series) -> pa.Array:
    values = column.infer_objects()
    if pd.api.types.is_numeric_dtype(values):
        return pa.array(values, from_pandas=True)
    text = pa.array(values.astype("str"), pa.string(), from_pandas=True)
    if values.dtype != object:
        return _inert(text)
    # In a column of both text and numbers, a negative number must keep its sign in front.
    is_number = pa.array([pd.api.types.is_number(value) for value in values], pa.bool_())
    return pc.if_else(is_number, text, _inert(text))


def _inert(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, _FORMULA, r"'\1", max_replacements=1)


def _quoted_if_needed(name: str) -> str:
    return name if name.isidentifier() else '"' + name.replace('"', '""') + '"'
