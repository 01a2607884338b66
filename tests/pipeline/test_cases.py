import pytest

from raywx.cli.check import check
from raywx.config.loading import load_config


@pytest.mark.parametrize(
    ("case", "expected"),
    [("speedy", "11 x 15 at 2.5"), ("gfs", "21 x 29 at 1.25"), ("era5", "covers 19% of the year")],
)
def test_the_real_cases_pass_the_check(shared_data, tmp_path, case, expected):
    config = load_config(
        str(shared_data.parent / f"cases/{case}.yaml"), [f"run_dir={tmp_path}/run"]
    )
    printed = check(config, deep=False)
    assert "2,666 in levels 1 to 5" in printed and expected in printed
