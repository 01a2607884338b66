"""The docs: their links, commands and site, and their examples run from an installed wheel."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main
import yaml
from typer.testing import CliRunner

import raywx
from raywx.cli.commands import app
from raywx.cli.demo import demo_config
from raywx.config.loading import build_config
from raywx.tuning import search_space
from tests.tiny import CONFIG, ROOT, blocks

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
OTHER_PAGES = [ROOT / "CONTRIBUTING.md", ROOT / "examples/README.md"]
TUTORIAL = ROOT / "docs/tutorial.md"


def commands(page):
    """The arguments of each `raywx` command in a page's shell examples."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("raywx ")]


@pytest.mark.parametrize("page", PAGES + OTHER_PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())
    for file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_nothing_points_readers_to_a_folder_beside_the_checkout():
    files = PAGES + OTHER_PAGES
    for folder in ("raywx", "examples", "jobs", "benchmarks", "cluster", "infra"):
        for suffix in ("py", "yaml", "sh", "html", "c", "h"):
            files += (ROOT / folder).rglob(f"*.{suffix}")
    assert [file for file in files if "../shared" in file.read_text()] == []


def test_the_usual_forms_of_a_timing_appear_only_on_the_performance_page():
    # Durations alone cannot be banned, since time steps and timeouts are durations too.
    timing = re.compile(
        r"\b(?:takes?|took|runs? in|in under) (?:about |under )?[\d.]+ (?:ms|s|seconds?|minutes?)\b"
        r"|\d m?s (?:a|per) \w|\d m?s \||\d times (?:as fast|faster)"
        r"|(?:years|steps|fields) (?:an|a|per) (?:core-hour|hour|second)"
    )
    found = {page.name: timing.findall(" ".join(page.read_text().split())) for page in PAGES[1:]}
    assert found.pop("performance.md")
    assert {name: timings for name, timings in found.items() if timings} == {}


def test_the_python_reference_has_every_public_name():
    listed = re.findall(r"^::: raywx\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(raywx.__all__)


@pytest.mark.parametrize("line", commands(TUTORIAL), ids=lambda line: line[0])
def test_the_tutorials_commands_parse(line):
    name, *arguments = line
    context = typer.main.get_command(app).commands[name].make_context(name, arguments)
    assert context.args == []


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows_before_training(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo_config("raywx-demo")
    init, check, *_ = commands(TUTORIAL)
    assert CliRunner().invoke(app, init).exit_code == 0
    config, (edits,) = tmp_path / check[1], blocks(TUTORIAL, "yaml")
    config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | yaml.safe_load(edits)))

    printed = CliRunner().invoke(app, check).stdout
    shown, refusal, *_ = blocks(TUTORIAL, "text")
    for line in shown.replace("...\n", "").splitlines():
        assert line.split(";")[0] in printed  # The memory after the ";" depends on the machine.
    error = CliRunner().invoke(app, [*check, "fine_level=6"]).exception
    assert refusal.removeprefix("error: ...").strip() in str(error)


@pytest.mark.slow
def test_the_site_builds(tmp_path):
    line = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    result = subprocess.run(line, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    site = {page.stem: page.read_text() for page in tmp_path.glob("*.html")}
    assert 'href="tutorial.html"' in site["index"]
    assert 'src="images/' in site["index"]
    assert 'id="raywx.WaveletFrame.analyze"' in site["reference"]
    equations = (ROOT / "docs/method.md").read_text().count("$$") // 2
    assert site["method"].count('<div class="arithmatex"><img') == equations
    for page in site.values():
        assert not re.search(r'<(?:script|link|img)[^>]* (?:src|href)="(?:https?:)?//', page)


@pytest.mark.parametrize("block", [block for page in PAGES for block in blocks(page, "yaml")])
def test_yaml_examples_are_valid_config(block):
    values = yaml.safe_load(CONFIG) | yaml.safe_load(block)
    assert search_space.trials(build_config(values, name="the example", base="/data"))


@pytest.mark.slow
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
        "output.resolution=5",
        "catalogue.realisations=1",
        "shards=1",
    )
    assert "synthetic" in (work / "raywx-demo/catalogue/risk/risk.html").read_text()
    scores = json.loads((work / "raywx-demo/scores.json").read_text())
    for stage in ("debiased", "full"):
        for score in ("bulk", "tails", "spectrum", "propagation"):
            assert (
                scores[stage]["raywx"][score]["value"] < 0.8 * scores[stage]["gcm"][score]["value"]
            )

    run(
        sys.executable,
        "-c",
        "\n".join(
            block
            for page in ("README.md", "docs/api.md", "docs/catalogue.md")
            for block in blocks(page, "python")
        ),
    )
    run("bash", "-ec", "\n".join(blocks("docs/api.md", "sh")))
    assert all((work / name).exists() for name in ("storms.nc", "mine.yaml"))
