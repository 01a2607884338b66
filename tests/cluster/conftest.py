from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def root():
    return ROOT


@pytest.fixture(params=sorted((ROOT / "cluster").glob("*.yaml")), ids=lambda path: path.stem)
def cluster(request):
    return yaml.safe_load(request.param.read_text())


@pytest.fixture(scope="session")
def template():
    return (ROOT / "infra" / "stack.yaml").read_text()
