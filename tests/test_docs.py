"""The docs' examples, run as a new user would, on a wheel installed outside the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from raywx.config.loading import build_config
from raywx.tuning import search_space
from tests.tiny import CONFIG, ROOT, blocks

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())
    for file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    assert page.name == "README.md" or f"(docs/{page.name})" in (ROOT / "README.md").read_text()


@pytest.mark.parametrize("block", [block for page in PAGES for block in blocks(page, "yaml")])
def test_yaml_examples_are_valid_config(block):
    values = yaml.safe_load(CONFIG) | yaml.safe_load(block)
    assert search_space.trials(build_config(values, name="the example", base="/data"))


@pytest.mark.ray
def test_the_demo_and_the_examples_run_from_a_wheel(tmp_path):
    source, site, work = (tmp_path / name for name in ("source", "site", "work"))
    shutil.copytree(ROOT / "raywx", source / "raywx", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run(
        [*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source], check=True
    )
    subprocess.run(
        [*pip, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl")], check=True
    )
    shipped, written = (
        {p.relative_to(root) for p in root.glob("raywx/**/*.*") if p.suffix != ".pyc"}
        for root in (site, source)
    )
    assert shipped == written

    work.mkdir()
    path = os.pathsep.join(
        [str(site / "bin"), str(Path(sys.executable).parent), os.environ["PATH"]]
    )
    environment = os.environ | {"PYTHONPATH": str(site), "PATH": path}

    def run(*line):
        result = subprocess.run(line, cwd=work, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    assert str(site) in run(sys.executable, "-c", "import raywx; print(raywx.__file__)")
    assert "synthetic" in run(
        "raywx",
        "demo",
        "step1.steps=5",
        "step2.steps=5",
        "evaluate.baselines=false",
        "evaluate.bootstrap=20",
    )
    scores = json.loads((work / "raywx-demo/scores.json").read_text())
    for stage in ("debiased", "full"):
        for score in ("bulk", "tails", "spectrum", "propagation"):
            assert (
                scores[stage]["raywx"][score]["value"] < 0.8 * scores[stage]["gcm"][score]["value"]
            )

    run(
        sys.executable,
        "-c",
        "\n".join(blocks("README.md", "python") + blocks("docs/api.md", "python")),
    )
    run("bash", "-ec", "\n".join(blocks("docs/api.md", "sh")))
    assert all((work / name).exists() for name in ("storms.nc", "mine.yaml"))
