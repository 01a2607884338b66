import shutil

import pytest


@pytest.fixture
def compiled(monkeypatch):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    monkeypatch.delenv("RAYWX_NO_COMPILE", raising=False)
    monkeypatch.delenv("CC", raising=False)


@pytest.fixture(params=["compiled", "torch"])
def backend(request, monkeypatch):
    if request.param == "compiled":
        request.getfixturevalue("compiled")
    else:
        monkeypatch.setenv("RAYWX_NO_COMPILE", "1")
    return request.param
