import pytest

SAMPLE = """\
# Météo
run_dir: runs/a
region: western-europe
gcm:
  train: [data/1.nc, {path: ../2.nc, member: 0}]
  test: data/3*.nc
reference:
  source: données brutes/*.nc
  train: [[2001-01-01, 2001-12-31]]
  test: [2002, 2002]
step1:
  learning_rate: 1e-3
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    """The current folder, which is not the config's."""
    folder = tmp_path / "here"
    folder.mkdir()
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def sample(tmp_path, here):
    path = tmp_path / "configs" / "run.yaml"
    path.parent.mkdir()
    path.write_text(SAMPLE, encoding="utf-8")
    return path


@pytest.fixture
def edited(sample):
    """A function that rewrites the sample with `old` replaced by `new`, and returns its path."""

    def edit(old, new):
        assert old in SAMPLE
        sample.write_text(SAMPLE.replace(old, new), encoding="utf-8")
        return sample

    return edit
