"""The configs in examples/."""

import pytest

from raywx.cli.check import check
from raywx.config.loading import load_config
from tests.tiny import ROOT

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.name)
def test_every_example_is_a_valid_config_and_is_listed(example, monkeypatch):
    monkeypatch.setenv("RAYWX_DATA", "/weather")
    monkeypatch.setenv("BUCKET", "weather")
    config = load_config(str(example), [])
    sources = [*config.gcm.train, *config.gcm.test, config.reference.source, *config.catalogue.gcm]
    for source in sources:
        assert all(path.startswith(("/weather/", "s3://weather/")) for path in source.path)
    assert f"({example.name})" in (EXAMPLES / "README.md").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "expected"),
    [("speedy", "11 x 15 at 2.5"), ("gfs", "21 x 29 at 1.25"), ("era5", "covers 19% of the year")],
)
def test_the_real_cases_pass_the_check(shared_data, tmp_path, monkeypatch, case, expected):
    monkeypatch.setenv("RAYWX_DATA", str(shared_data))
    config = load_config(str(EXAMPLES / f"{case}.yaml"), [f"run_dir={tmp_path}/run"])
    printed = check(config, deep=False)
    assert "2,666 in levels 1 to 5" in printed
    assert expected in printed
