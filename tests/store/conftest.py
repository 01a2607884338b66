import pytest

from raywx.store.storage import Location


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.slow)])
def root(request, tmp_path):
    """An empty folder, on disk and on a mock of S3."""
    base = tmp_path if request.param == "disk" else request.getfixturevalue("s3")
    return Location.from_path(base) / "run"
