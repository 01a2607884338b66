import csv
import io

import numpy as np
import pytest

from raywx.catalogue.csv_input import numeric_column, read_csv_table
from raywx.errors import RaywxError, RaywxWarning


@pytest.fixture
def read(tmp_path):
    def read(content):
        file = tmp_path / "table.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_csv_table(file)

    return read


@pytest.mark.parametrize("seed", range(20))
def test_a_table_reads_the_same_however_it_was_saved(read, seed):
    rng = np.random.default_rng(seed)
    names = rng.choice(["Zürich", "a, b", "c;d", 'the "Hub"', "two\nlines", "NA", "=1+1"], 6)
    names[0] = "Łódź"
    lat, value = rng.uniform(-9, 9, 6).round(2), rng.integers(1, 10 ** rng.integers(2, 9), 6)
    decimal = str(rng.choice([".", ","]))
    thousands = str(rng.choice(["", " ", "\u202f", "'", "," if decimal == "." else "."]))
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=str(rng.choice(list(",;\t|"))),
        quoting=int(rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])),
        lineterminator=str(rng.choice(["\n", "\r\n"])),
    )
    titles = [["Exposure, as of 2024"], ["In euros", "", ""], []]
    writer.writerows([*titles[: rng.integers(4)], ["name", " lat", "value "]])
    for row in zip(names, lat, value, strict=True):
        numbers = f"{row[1]:.2f}".replace(".", decimal), f"{row[2]:,}".replace(",", thousands)
        writer.writerows([[row[0], *numbers], *[["", "", ""]] * rng.integers(2)])
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])

    table = read(text.getvalue().encode(encoding))

    assert table.to_dict("list") == {"name": list(names), "lat": list(lat), "value": list(value)}


def test_rows_are_indexed_by_their_lines(read):
    table = read('sep=;\nTitle\n\nname;x\n"a\nb";1\n\nc;\n# a note\n')
    assert table.index.tolist() == [5, 8]
    np.testing.assert_array_equal(table["x"], [1, np.nan])


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("\u22121.5", -1.5),
        ('"$1,200.50"', 1200.5),
        ("(3)", -3),
        ("3-", -3),
        ("\uff14\uff12", 42),
        ("5 %", 0.05),
        ("1E+3", 1000),
    ],
)
def test_numbers_as_spreadsheets_show_them(read, cell, expected):
    assert read(f"name,x\na,{cell}\n")["x"].tolist() == [expected]


def test_codes_stay_text_until_numbers_are_asked_for(read):
    table = read("code,x\n007,1\n12,oops\n")
    assert table["code"].tolist() == ["007", "12"]
    assert numeric_column(table, "code", "file").tolist() == [7, 12]
    with pytest.raises(RaywxError, match="line 3: 'oops'"):
        numeric_column(table, "x", "file")


def test_an_assumed_code_page_is_reported(read):
    with pytest.warns(RaywxWarning, match="line 2.*Windows-1252"):
        assert read("name;x\nKöln;1,5\n".encode("cp1252"))["name"].tolist() == ["Köln"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\nx;1.234\n", "line 2: '1.234'.*decimals or thousands"),
        ('a,b\nx,"1,234"\n', "line 2: '1,234'.*decimals or thousands"),
        ("a;b\nx;1.5\ny;2,5\n", "line 3.*different decimal marks"),
        ("a,b\nx,1,000\ny,2,000\n", "line 2: has 3 cells"),
        ('a,b\nx,1\n"y,2\nz,3\n', "line 3: a quoted cell"),
        ("a,b\nx,5%\ny,7\n", "line 3: has no %"),
        ("a,b\nx,1e999\n", "line 2.*too large"),
        ("lat,lon\ndeg,deg\n1,2\n", "line 2: looks like a second header"),
        ("a,a\n1,2\n", "two columns are named 'a'"),
        ("1,2\n3,4\n", "line 1: add a header"),
        ("a,b\n", "no rows"),
        ("\n \n", "is empty"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_unclear_files_are_refused(read, content, message):
    with pytest.raises(RaywxError, match=f"table.csv: .*{message}"):
        read(content)
