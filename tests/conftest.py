from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared_data():
    """Real data that is not part of the repository."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real data sets in ../shared/data are absent")
    return SHARED / "data"
