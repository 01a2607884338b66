import numpy as np
import pandas as pd
import pytest

from raywx.catalogue.index_table import join_indices, read_index_table
from raywx.catalogue.store import CatalogueStore
from raywx.config.catalogue import YEAR_COLUMNS
from raywx.errors import InputError, RaywxWarning

YEARS = pd.DataFrame(
    {
        "calendar_year": [2001, 2000, 2000, 2000],
        "source": [0, 0, 1, 1],
        "path": ["/x/a/run.nc", "/x/a/run.nc", "/x/b/run.nc", "/x/b/run.nc"],
        "member": [0, 0, 0, 1],
    },
    pd.Index([7, 3, 9, 4], name="year"),
)


@pytest.fixture
def join(tmp_path):
    def join(text):
        (tmp_path / "indices.csv").write_text(text)
        return join_indices(YEARS, read_index_table(tmp_path / "indices.csv", ["nao"]))

    return join


def test_years_keep_their_order_and_ids(join):
    joined = join("Year;enso\n1999;9\n2000;0,5\n2001;-1\n")
    pd.testing.assert_frame_equal(joined, YEARS.assign(enso=[-1, 0.5, 0.5, 0.5]))


@pytest.mark.parametrize("source", ["1", "/x/b/run.nc", "b/run.nc"])
def test_sources_and_members_are_matched(join, source):
    with pytest.warns(RaywxWarning, match="no row for 3 of the 4 years"):
        joined = join(f"year,source,member,enso\n2000,{source},1,2\n")
    np.testing.assert_array_equal(joined["enso"], [np.nan, np.nan, np.nan, 2])


@pytest.mark.parametrize(
    ("path", "source"),
    [
        ("/x/b/2000.nc and 2 more", "2000.nc"),
        ("/x/b/2000.nc and 2 more", "/x/b/2000.nc and 2 more"),
        ("/x/member-2/*.nc", "member-2"),
    ],
)
def test_a_source_of_many_files_is_matched(tmp_path, path, source):
    (tmp_path / "indices.csv").write_text(f"year,source,enso\n2000,{source},2\n")
    years = YEARS.replace("/x/b/run.nc", path)
    with pytest.warns(RaywxWarning, match="no row for 2 of the 4 years"):
        joined = join_indices(years, read_index_table(tmp_path / "indices.csv", []))
    np.testing.assert_array_equal(joined["enso"], [np.nan, np.nan, 2, 2])


def test_a_table_of_other_sources_gives_no_values(join):
    with pytest.warns(RaywxWarning, match="no row for 4 of the 4 years"):
        assert join("year,source,enso\n2000,other.nc,2\n")["enso"].isna().all()


def test_notes_are_left_out(join):
    with pytest.warns(RaywxWarning, match="'note' is text"):
        assert "note" not in join("year,enso,note\n2000,1,warm\n2001,2,\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("when,enso\n2000,1\n", "needs a column `year`"),
        ("year,member\n2000,1\n", "has no index"),
        ("year,enso\n2000,1\n2000,2\n", "line 3: has the same year as line 2"),
        ("year,source,enso\n2000,0,1\n2000,a/run.nc,2\n", "line 3: has the same year and source"),
        ("year,source,enso\n2000,run.nc,1\n", "fits the sources 0 and 1"),
        ("year,enso\n2000.5,1\n", "line 2: `year` must be a whole number"),
        ("year,enso\n2000,1\n2001,1.o\n", "line 3: '1.o'"),
        ("year,enso\n2000,1\n2001,-99.9\n", "line 3: -99.9 .* missing value"),
        ("year,Weight\n2000,1\n", "'Weight' is already in use"),
        ("year,NAO\n2000,1\n", "'NAO' is already in use"),
    ],
)
def test_unclear_tables_are_refused(join, text, message):
    with pytest.raises(InputError, match=f"indices.csv: .*{message}"):
        join(text)


def test_every_built_in_column_is_protected(synthetic_catalogue):
    years = CatalogueStore.open(synthetic_catalogue).years
    assert set(years.reset_index()) - {"nao"} == set(YEAR_COLUMNS)
