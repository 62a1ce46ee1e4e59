"""What MkDocs does beyond copying docs/: generated pages, links between folders, and equations.

The Markdown files are written to be read in the repository too, so their links go by the repository's layout.
The built site fetches nothing, and works when it is opened from a folder.
"""

from __future__ import annotations

import html
import json
import logging
import os
import posixpath
import re
from pathlib import Path

import gallery
import reference
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
log = logging.getLogger("mkdocs.hooks")

_WORKER = "assets/iframe-worker-substitute.js"
"""Material fetches a script from the web for its offline search, unless one of such a name is listed."""


def on_files(files, config):
    """Add the README as the first page, the measurements, the gallery and the reference."""
    made = {"index.md": (ROOT / "README.md").read_bytes()}
    made |= {f"results/{path.name}": path.read_bytes() for path in (ROOT / "results").iterdir()}
    made |= {f"reference/{name}.md": text for name, text in reference.api_pages().items()}
    made["reference/commands.md"] = reference.commands_page()
    for example in gallery.EXAMPLES:
        made |= {f"gallery/{name}": content for name, content in gallery.example_files(example).items()}
    made[_WORKER] = _local_worker(files)
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, config, files):
    place = page.file.src_uri
    markdown = markdown.replace("<!-- The site lists every name here. -->", reference.api_index())
    if place.startswith("reference/"):
        return markdown
    folder = {"results": "results", "gallery": "examples"}.get(posixpath.dirname(place), "docs")
    folder = "" if place == "index.md" else folder

    def relinked(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, link["path"]))
        if not (ROOT / target).exists():
            return link[0]  # A generated file, or a broken link that MkDocs will report.
        if (in_site := _in_site(target)) is None:
            return link["text"]  # Source code, which the site does not hold.
        path = posixpath.relpath(in_site, posixpath.dirname(place) or os.curdir)
        return f"[{link['text']}]({path}{link['anchor']})"

    return re.sub(r"\[(?P<text>[^][]*)\]\((?P<path>[\w./-]+)(?P<anchor>#[\w-]+|)\)", relinked, markdown)


def on_page_content(content, page, config, files):
    """Turn each equation into MathML, which browsers set without a script or a font from elsewhere."""

    def typeset(equation: re.Match[str]) -> str:
        latex = re.sub(r"\{aligned\}", "{align*}", html.unescape(equation["latex"]))
        mathml = convert(latex, display="block" if equation["tag"] == "div" else "inline")
        mathml = mathml.replace("<mi>&#x000B1;</mi>", "<mo>&#x000B1;</mo>")  # ± is spaced as an operator.
        if unknown := re.search(r"\\[a-zA-Z]+", mathml):
            log.warning("%s: an equation has the unknown command %s", page.file.src_uri, unknown[0])
        return f'<{equation["tag"]} class="equation">{mathml}</{equation["tag"]}>'

    pattern = r'<(?P<tag>span|div) class="arithmatex">\\[(\[](?P<latex>.*?)\\[)\]]</(?P=tag)>'
    return re.sub(pattern, typeset, content, flags=re.S)


def _in_site(target: str) -> str | None:
    """Where a file of the repository is in the site."""
    folder, _, name = target.partition("/")
    if target == "README.md":
        return "index.md"
    if folder == "examples":
        return f"gallery/{Path(name).stem}.md" if name else "tutorial.md"
    if folder == "docs" and name and not name.startswith("site"):
        return name
    return f"results/{name or 'README.md'}" if folder == "results" else None


def _local_worker(files) -> str:
    """A page that is opened from a folder may not load its search worker from a file, but may from a text."""
    worker = next(file for file in files if re.search(r"workers/search\..*\.js$", file.src_uri))
    source = f"URL.createObjectURL(new Blob([{json.dumps(worker.content_string)}]))"
    return (
        'if (location.protocol === "file:") '
        f"window.Worker = class extends Worker {{ constructor() {{ super({source}); }} }};"
    )
