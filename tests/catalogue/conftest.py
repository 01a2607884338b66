import pytest

from raywx.store.storage import Location
from raywx.testing.catalogue import write_catalogue


@pytest.fixture(scope="session")
def synthetic_catalogue(tmp_path_factory):
    """The folder of 400 synthetic years, two realisations of each of 200, in three parts."""
    folder = tmp_path_factory.mktemp("catalogue") / "catalogue"
    write_catalogue(Location.from_path(folder), 400, realisations=2, part_years=150)
    return folder
