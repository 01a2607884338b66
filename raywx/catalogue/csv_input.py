"""Reading a CSV file as people and spreadsheets save it."""

import codecs
import csv
import io
import os
import re
import statistics
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, pairwise

import numpy as np
import pandas as pd

from raywx.errors import InputError, RaywxWarning
from raywx.store.storage import Location

Row = tuple[int, list[str]]  # the line on which a row starts, and its cells

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", errors="replace") for b in range(128, 256)}
# On a tie the earlier one wins, because commas also appear inside numbers.
_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 200
_MISSING = ["", "-", "na", "n/a", "#n/a", "nan", "null", "none"]
# Typographic minus signs, and the full-width digits and punctuation of East Asian keyboards.
_PLAIN_SIGNS = {0x2212: "-", 0x2013: "-"} | {ord(c) + 0xFEE0: c for c in "0123456789+-.,%"}
_CURRENCY = "[$€£¥]"
_GROUPING = "[ '\u2019\u00a0\u2009\u202f]"


def _number_pattern(decimal: str, thousands: str) -> str:
    groups = (
        rf"[1-9]\d{{0,2}}(?:(?:{thousands}\d{{2,3}})*{thousands}\d{{3}}|(?:{_GROUPING}\d{{3}})+)"
    )
    return rf"[+-]?(?:(?:\d+|{groups})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?"


# For each decimal mark, the numbers that can be written with it.
_NUMBERS = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}
_LOOKS_NUMERIC = re.compile(r"[-+\u2212($€£¥ ]*[.,]?\d[-+\d.,'\u2019\seE%)$€£¥]*")


def read_csv_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a table with a header, whatever its encoding, delimiter and style of numbers.

    Titles above the header and blank rows are skipped. A column whose cells are all numbers or
    missing becomes numeric, with NaN where a cell is missing, and `5%` is 0.05. Any other column
    stays text, as do codes such as `007`. `numeric_column` names the cell that is not a number.

    Args:
        path: A file or URL.

    Returns:
        The table, indexed by the line on which each row starts.

    Raises:
        RaywxError: If the file is unreadable or has no rows, or if a cell has two readings.

    Warns:
        RaywxWarning: If the file is not Unicode, so that its code page has to be assumed.
    """
    file = Location.from_path(path)
    text = _decode(file.read(), file)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _find_delimiter(text, file)
    table = _as_table(list(_rows(text, delimiter, file)), file)
    return _parse_numbers(table, delimiter, file)


def numeric_column(table: pd.DataFrame, name: str, path: object) -> pd.Series:
    """A column of `read_csv_table` as floats, or an InputError that names a cell of text."""
    column = table[name]
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    cells = _bare_numbers(column[~column.str.lower().isin(_MISSING)])
    bad = cells[~cells.str.fullmatch("|".join(f"(?:{p})" for p in _NUMBERS.values()))]
    if bad.empty:
        bad = cells[~cells.str.fullmatch(r"[+-]?\d+")]
    if len(bad):
        line = bad.index[0]
        raise InputError(
            f"{path}: line {line}: {column[line][:40]!r} in the column {name!r} is not a plain "
            "number; fix or remove it"
        )
    return cells.astype(float).reindex(column.index)


def _decode(content: bytes, file: Location) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")):
        raise InputError(f"{file}: is a workbook or another binary file; save it as CSV")
    encoding = next((e for mark, e in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if encoding is None and max(even, odd) > len(content[:400]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding or b"\0" in content:
            raise InputError(f"{file}: line {line}: is not text; save it as CSV UTF-8") from None
        # Files that were pasted together can hold both encodings, so only the bad bytes change.
        text = content.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
        warnings.warn(
            f"{file}: line {line}: is not UTF-8, so its letters were read as Windows-1252; if "
            "names look wrong, save it as CSV UTF-8",
            RaywxWarning,
            stacklevel=3,
        )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{file}: line {line}: holds a NUL character; save it as CSV UTF-8")
    return re.sub("\r+\n|\r", "\n", re.sub("[\ufeff\u200b\x1a]", "", text))


def _rows(text: str, delimiter: str, file: Location) -> Iterator[Row]:
    """The rows that are not blank, without their empty cells at the end."""
    # The csv module refuses spaces between a closing quote and the delimiter.
    text = re.sub(rf'(?<!")" +(?={re.escape(delimiter)}|\n|$)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{file}: line {line}: a quoted cell does not end properly; close its quote, and "
            "double any quote inside it"
        ) from None


def _find_delimiter(text: str, file: Location) -> str:
    """The delimiter that splits the most rows, and then splits them most evenly."""

    def score(delimiter: str) -> tuple[int, int]:
        widths: Counter[int] = Counter()
        with suppress(InputError):  # quotes look misplaced when the delimiter is the wrong one
            for _, cells in islice(_rows(text[: 2**18], delimiter, file), _SAMPLE_ROWS):
                if len(cells) > 1:
                    widths[len(cells)] += 1
        even = max(widths.values(), default=0)
        return widths.total() + even, even

    best = max(_DELIMITERS, key=score)
    if score(best)[0]:
        return best
    return " " if score(" ")[0] else ","


def _find_header(rows: list[Row], file: Location) -> int:
    """The position of the first full-width row that has fewer numbers than the row after it."""
    sample = [cells for _, cells in rows[:_SAMPLE_ROWS]]
    numbers = [sum(bool(_LOOKS_NUMERIC.fullmatch(cell)) for cell in cells) for cells in sample]
    widths = [len(cells) for cells, count in zip(sample, numbers, strict=True) if count]
    width = statistics.median_low(widths or [max(map(len, sample))])
    wide = [i for i, cells in enumerate(sample) if len(cells) >= width]
    # Cells that hold an unquoted delimiter can make the rows wider than their header.
    names = [i for i, cells in enumerate(sample) if len(cells) > 1 and not numbers[i]]
    for candidates in (wide, names):
        for i in candidates:
            if numbers[i] <= len(sample[i]) // 4 and numbers[i] < sum(numbers[i + 1 : i + 2]):
                return i
    if not numbers[wide[0]]:
        return wide[0]
    for i, following in pairwise(wide[:2]):
        if numbers[i] < numbers[following]:
            return i
    raise InputError(f"{file}: line {rows[wide[0]][0]}: add a header above it to name the columns")


def _as_table(rows: list[Row], file: Location) -> pd.DataFrame:
    if not rows:
        raise InputError(f"{file}: is empty")
    position = _find_header(rows, file)
    header_line, header = rows[position]
    is_unit = [header.count(cell) > 1 or cell.startswith(("[", "(")) for cell in header if cell]
    if position and len(rows[position - 1][1]) >= len(header) and any(is_unit):
        raise InputError(
            f"{file}: line {header_line}: looks like a second header, of units; remove it, or put "
            "the units in the names, as in `value (EUR)`"
        )
    names = [" ".join(cell.split()) or f"column {i + 1}" for i, cell in enumerate(header)]
    names[0] = names[0].removeprefix("# ")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"{file}: line {header_line}: two columns are named {repeated[0]!r}; rename one"
        )
    body = {}
    for line, cells in rows[position + 1 :]:
        if cells == header or (len(cells) == 1 and cells[0].startswith(("#", "```"))):
            continue
        if len(cells) > len(names):
            raise InputError(
                f"{file}: line {line}: has {len(cells)} cells, but the header on line "
                f"{header_line} has {len(names)}; put quotes around a cell that holds the delimiter"
            )
        body[line] = cells + [""] * (len(names) - len(cells))
    if not body:
        raise InputError(f"{file}: has no rows under its header on line {header_line}")
    return pd.DataFrame(list(body.values()), pd.Index(list(body), name="line"), names, dtype="str")


def _bare_numbers(cells: pd.Series) -> pd.Series:
    """Cells with a plain minus sign, and without a percent sign or the column's one currency."""
    if not cells.str.isascii().all():
        cells = cells.str.translate(_PLAIN_SIGNS)
    cells = cells.str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)
    if sum(cells.str.contains(sign, regex=False).any() for sign in _CURRENCY[1:-1]) == 1:
        cells = cells.str.replace(f"{_GROUPING}*{_CURRENCY}{_GROUPING}*", "", regex=True)
    cells = cells.str.replace(r"^\((.*)\)$", r"-\1", regex=True)
    return cells.str.replace(f"{_GROUPING}*%$", "", regex=True)


def _parse_numbers(table: pd.DataFrame, delimiter: str, file: Location) -> pd.DataFrame:
    """Convert the numeric columns. A cell such as `1,234` is read as the file's other cells are."""
    numeric: dict[str, tuple[pd.Series, str | None]] = {}
    for name, column in table.items():
        cells = _bare_numbers(column[~column.str.lower().isin(_MISSING)])
        point, comma = (cells.str.fullmatch(pattern) for pattern in _NUMBERS.values())
        is_code = cells.str.fullmatch(r"0\d+|\d{19,}")
        if not (point | comma).all() or is_code.any():
            continue
        if not point.all() and not comma.all():
            first, second = sorted([(~point).idxmax(), (~comma).idxmax()])
            raise InputError(
                f"{file}: line {second}: {column[second]!r} and {column[first]!r} on line {first} "
                f"have different decimal marks; use one in the column {name!r}"
            )
        numeric[str(name)] = cells, "." if not comma.all() else "," if not point.all() else None

    marks = {mark for _, mark in numeric.values() if mark}
    for name, (cells, mark) in numeric.items():
        mark = mark or _implied_decimal_mark(cells, marks, delimiter, file)
        plain = cells.str.replace(rf"[^-+\deE{mark}]", "", regex=True).str.replace(",", ".")
        whole = len(plain) == len(table) and plain.str.fullmatch(r"-?\d{1,18}").all()
        values = plain.astype(np.int64 if whole else float).reindex(table.index)
        percent = table[name].str.endswith("%")
        if percent.any():
            if len(unmarked := values[~percent & (values.abs() > 0)]):
                raise InputError(
                    f"{file}: line {unmarked.index[0]}: has no % in the column {name!r}, though "
                    "other lines do; write all of them alike"
                )
            values = values / 100
        if np.isinf(values).any():
            raise InputError(f"{file}: line {np.isinf(values).idxmax()}: {name!r} is too large")
        table[name] = values
    return table


def _implied_decimal_mark(cells: pd.Series, marks: set[str], delimiter: str, file: Location) -> str:
    """The decimal mark of a column that does not show it, given the `marks` of the others."""
    if len(marks) == 1:
        return next(iter(marks))
    unclear = cells[cells.str.contains("," if delimiter in ", " else "[.,]")]
    if unclear.empty:
        return "."
    raise InputError(
        f"{file}: line {unclear.index[0]}: {unclear.iloc[0]!r} in the column {cells.name!r} could "
        "have decimals or thousands; drop the thousands separators, or add a fourth decimal"
    )
