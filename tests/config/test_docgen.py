import re
from pathlib import Path

from raywx.config.docgen import render
from raywx.config.loading import load_config

PAGE = Path(__file__).resolve().parents[2] / "docs" / "config.md"


def test_the_page_is_current():
    fix = "run: python -m raywx.config.docgen > docs/config.md"
    assert PAGE.read_text(encoding="utf-8") == render(), fix


def test_the_pages_example_takes_each_of_its_overrides(tmp_path):
    page = render()
    path = tmp_path / "example.yaml"
    path.write_text(page.partition("```yaml\n")[2].partition("```")[0])
    overrides = re.findall(r"^\| `(\S+=\S+)` \|", page, re.MULTILINE)
    assert overrides
    for override in overrides:
        assert load_config(path, [override]) != load_config(path)
