"""MkDocs hooks that build a site from pages written to be read in the repository.

They add the pages that lie outside docs/, redirect the links that leave docs/, and draw the
equations, so that the site needs no script from the network.
"""

import base64
import html
import io
import os
import re
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import math_to_image
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
OUTSIDE_PAGES = {
    ROOT / "README.md": "index.md",
    ROOT / "CONTRIBUTING.md": "contributing.md",
    ROOT / "examples/README.md": "examples.md",
}
# Code comes first, so that what only looks like a link inside it is passed over.
_CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|\]\((?!\w+:)([^)#\s]+)", re.DOTALL)
_MATH = re.compile(r'(?<=class="arithmatex">)\\[(\[](.*?)\\[)\]](?=</)', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the outside pages, and a listing of each other file or folder that a page links to."""

    def add(name: str, content: str) -> None:
        if old := files.get_file_from_path(name):
            files.remove(old)
        files.append(File.generated(config, name, content=content))

    def redirected(page: Path) -> str:
        def redirect(match: re.Match[str]) -> str:
            target = (page.parent / (match[1] or "")).resolve()
            if not match[1] or not target.exists():
                return match[0]  # MkDocs reports a broken link.
            if target in OUTSIDE_PAGES:
                return f"]({OUTSIDE_PAGES[target]}"
            if target.is_relative_to(DOCS) and target.is_file():
                return f"]({target.relative_to(DOCS).as_posix()}"
            # MkDocs would leave out a name that starts with a dot.
            name = f"files/{target.relative_to(ROOT).as_posix()}.md".replace("/.", "/dot-")
            add(name, _listing(target))
            return f"]({name}"

        return _CODE_OR_LINK.sub(redirect, page.read_text())

    pages = {page: page.name for page in DOCS.glob("*.md")} | OUTSIDE_PAGES
    for page, name in pages.items():
        add(name, redirected(page))
    return files


def _listing(path: Path) -> str:
    """A page that shows a file's text, or the names in a folder."""
    text = "\n".join(sorted(os.listdir(path))) if path.is_dir() else path.read_text()
    return f"# `{path.relative_to(ROOT)}`\n\n````{path.suffix[1:]}\n{text}\n````\n"


def on_page_content(content: str, page: Page, **_: Any) -> str:
    """Replace each equation by an SVG image that Matplotlib draws."""

    def draw(match: re.Match[str]) -> str:
        tex, svg = " ".join(html.unescape(match[1]).split()), io.BytesIO()
        try:
            with matplotlib.rc_context({"mathtext.fontset": "cm", "savefig.transparent": True}):
                depth = math_to_image(f"${tex}$", svg, FontProperties(size=13), format="svg")
        except ValueError as error:
            raise PluginError(f"{page.file.src_uri}: mathtext cannot draw {error}") from None
        return (
            f'<img alt="{html.escape(tex)}" style="vertical-align: {-depth:g}pt" '
            f'src="data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}">'
        )

    return _MATH.sub(draw, content)
