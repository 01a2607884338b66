"""The user's table of climate indices, and its join to a catalogue's years."""

import os
import warnings
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from raywx.catalogue.csv_input import numeric_column, read_csv_table
from raywx.config.catalogue import YEAR_COLUMNS
from raywx.errors import InputError, RaywxWarning
from raywx.store.storage import Location

KEYS = ("year", "source", "member")
# Published index files mark missing values with these.
_FILL_VALUES = (-99.9, -99.99, -999, -999.9, -9999)


def read_index_table(path: str | os.PathLike[str], taken: list[str]) -> pd.DataFrame:
    """Read a CSV of climate indices.

    Args:
        path: A file or URL with a column `year`, optionally `source` and `member`, and a numeric
            column for each index. Columns of text are left out, with a warning.
        taken: The names of the indices that the catalogue has already.

    Returns:
        The keys and the indices by line number, for `join_indices`.

    Raises:
        RaywxError: If a key is missing or repeated, or the name of an index is in use.
    """
    file, table = Location.from_path(path), read_csv_table(path)
    names = [name.lower() if name.lower() in KEYS else name for name in table]
    if "year" not in names:
        names = ["year" if name.lower() == "calendar_year" else name for name in names]
    if "year" not in names:
        raise InputError(f"{file}: needs a column `year`, but has {', '.join(names)}")
    table.columns = pd.Index(names)
    used = {name.casefold() for name in (*YEAR_COLUMNS, *taken)} - set(KEYS)
    for name in names:
        if name.casefold() in used:
            raise InputError(f"{file}: the column name {name!r} is already in use; rename it")
        used.add(name.casefold())

    keys = [key for key in KEYS if key in names]
    result = pd.DataFrame({key: _key_column(table, key, file) for key in keys})
    _refuse_repeats(result, file)
    for name in names:
        if name not in keys and (values := _index_column(table, name, file)) is not None:
            result[name] = values
    if len(result.columns) == len(keys):
        raise InputError(f"{file}: has no index; add a column of numbers beside {', '.join(keys)}")
    result.attrs["file"] = str(file)
    return result


def index_names(table: pd.DataFrame) -> list[str]:
    """The indices in a table from `read_index_table`."""
    return [name for name in table if name not in KEYS]


def join_indices(years: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """A copy of `years` with a column for each index of `table`, NaN where it has no value.

    The table's `year` is matched to `calendar_year`. Its `source` is a source's number, its path,
    or the end of its path or of its folder, such as the file name.

    Raises:
        InputError: If a name fits several sources, or two rows describe the same year.

    Warns:
        RaywxWarning: If some years get no row.
    """
    file = table.attrs.get("file", "the table of indices")
    keys = table[[key for key in KEYS if key in table]]
    if "source" in keys and not pd.api.types.is_numeric_dtype(keys["source"]):
        sources = years[["source", "path"]].drop_duplicates()
        numbers = {name: _source_number(name, sources, file) for name in keys["source"].unique()}
        keys = keys.assign(source=keys["source"].map(numbers)).query("source >= 0")
        _refuse_repeats(keys, file)
    wanted = years[["calendar_year" if key == "year" else key for key in keys]]
    rows = pd.MultiIndex.from_frame(keys).get_indexer(pd.MultiIndex.from_frame(wanted))
    if (absent := rows < 0).any():
        first = ", ".join(f"{k} {v}" for k, v in zip(keys, wanted[absent].iloc[0], strict=True))
        warnings.warn(
            f"{file}: has no row for {absent.sum():,} of the {len(years):,} years (the first is "
            f"{first}), so conditions on its indices never select them",
            RaywxWarning,
            stacklevel=2,
        )
    joined = years.copy()
    for name in index_names(table):
        joined[name] = np.append(table.loc[keys.index, name].to_numpy(float), np.nan)[rows]
    return joined


def _key_column(table: pd.DataFrame, key: str, file: Location) -> pd.Series:
    column = table[key]
    if key == "source" and not pd.api.types.is_numeric_dtype(column):
        bad, wanted = column == "", "a number or a file name"
    else:
        column = numeric_column(table, key, file)
        bad, wanted = ~((column % 1 == 0) & (column.abs() < 2**53)), "a whole number"
    if bad.any():
        raise InputError(f"{file}: line {bad.idxmax()}: `{key}` must be {wanted}")
    return column.astype(np.int64) if column.dtype == float else column


def _index_column(table: pd.DataFrame, name: str, file: Location) -> pd.Series | None:
    """A column as numbers, or None if it is text. A few cells of text among numbers are typos."""
    column = table[name]
    if not pd.api.types.is_numeric_dtype(column):
        filled = column[column != ""]
        if filled.str.fullmatch("[-+\u2212]?[0-9.,]+").mean() < 0.5:
            message = f"{file}: the column {name!r} is text, so it is left out"
            warnings.warn(message, RaywxWarning, stacklevel=3)
            return None
    values = numeric_column(table, name, file)
    is_fill = values.isin(_FILL_VALUES)
    if is_fill.any() and values[is_fill].abs().min() > 3 * values[~is_fill].abs().max():
        raise InputError(
            f"{file}: line {is_fill.idxmax()}: {values[is_fill].iloc[0]:g} in the column {name!r} "
            "looks like a mark for a missing value; leave such cells empty"
        )
    return values


def _refuse_repeats(keys: pd.DataFrame, file: object) -> None:
    repeated = keys.duplicated()
    if repeated.any():
        line = repeated.idxmax()
        first = (keys == keys.loc[line]).all(axis=1).idxmax()
        raise InputError(
            f"{file}: line {line}: has the same {' and '.join(keys)} as line {first}; keep one "
            "row a year, or tell them apart with a column `source` or `member`"
        )


def _source_number(name: str, sources: pd.DataFrame, file: str) -> int:
    """The number of the source that `name` stands for, or -1 if the catalogue has none."""
    if name.isdecimal():
        return int(name)
    name = name.replace("\\", "/").removeprefix("./").rstrip("/")
    # A source that lists several paths is named "FIRST and 2 more". The first stands for it.
    labels = sources["path"].astype(str)
    paths = labels.str.replace(r" and \d+ more$", "", regex=True).str.rstrip("/")
    stems = paths.map(lambda path: PurePosixPath(path).stem)
    folders = paths.map(lambda path: path.rpartition("/")[0])
    for fits in (
        (labels == name) | (paths == name),
        paths.str.endswith(f"/{name}"),
        stems == name,
        (folders == name) | folders.str.endswith(f"/{name}"),
    ):
        numbers = sources["source"][fits].unique()
        if len(numbers) > 1:
            raise InputError(
                f"{file}: {name!r} fits the sources {numbers[0]} and {numbers[1]}; give the "
                "source's number or its whole path"
            )
        if len(numbers):
            return int(numbers[0])
    return -1
