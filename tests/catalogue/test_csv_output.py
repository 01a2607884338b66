import csv

import numpy as np
import pandas as pd
import pytest

from raywx.catalogue.csv_output import stream_csv, write_csv
from raywx.store.storage import Location


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame(
        {
            "=name": ["=1+1", " @x", 'a;"b",\nc', None],
            "x": [-1.5, np.nan, 0.1, 1e-30],
            "mixed": [-2, "-2+3", "ü", None],
            "kind": pd.Categorical(["+a", "\tb", "c-d", "+a"]),
        }
    )
    write_csv(Location.from_path(tmp_path / "t.csv"), frame)
    with open(tmp_path / "t.csv", newline="", encoding="utf-8") as file:
        assert list(csv.reader(file)) == [
            ["'=name", "x", "mixed", "kind"],
            ["'=1+1", "-1.5", "-2", "'+a"],
            ["' @x", "", "'-2+3", "'\tb"],
            ['a;"b",\nc', "0.1", "ü", "c-d"],
            ["", "1e-30", "", "'+a"],
        ]


def test_pieces_make_one_table(tmp_path):
    pieces = (pd.DataFrame({"x": values}) for values in ([], [1, 2], [3]))
    stream_csv(Location.from_path(tmp_path / "t.csv"), pieces)
    assert (tmp_path / "t.csv").read_text() == "x\n1\n2\n3\n"


def test_a_failed_stream_leaves_no_file(tmp_path):
    with pytest.raises(ZeroDivisionError):
        pieces = (pd.DataFrame({"x": [1 / n]}) for n in (1, 0))
        stream_csv(Location.from_path(tmp_path / "t.csv"), pieces)
    assert list(tmp_path.iterdir()) == []
