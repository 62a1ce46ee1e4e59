"""Run each example as a notebook, and turn it with its output into a page."""

from __future__ import annotations

import base64
import os
import tempfile
from pathlib import Path

import jupytext
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted(path for path in (ROOT / "examples").iterdir() if path.suffix in (".py", ".ipynb"))


def example_files(path: Path) -> dict[str, str | bytes]:
    """The page, its pictures and the example itself, by their names. A cell that fails stops the build."""
    files: dict[str, str | bytes] = {path.name: path.read_bytes()}
    parts = []
    for cell in _executed(path).cells:
        parts.append(cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```")
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}-{len(files)}.png"
                files[name] = base64.b64decode(data["image/png"])
                parts.append(f"![The plot that the code above draws]({name})")
            elif "text/html" in data:
                parts.append(f'<div class="output">{data["text/html"]}</div>')
            else:
                text = output.get("text") or data["text/plain"]
                parts.append(f"```{{.text .output}}\n{text.rstrip()}\n```")
    parts.append(f'Download <a href="{path.name}" download>{path.name}</a>.')
    return files | {f"{path.stem}.md": "\n\n".join(parts)}


def _executed(path: Path):
    """In a kernel of its own and an empty folder, with this clone's package."""
    notebook = jupytext.read(path)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, kernel_name="python3", coalesce_streams=True)
        if os.name == "posix":  # Through files, so that the kernel opens no port.
            client.km = client.create_kernel_manager()
            client.km.transport, client.km.ip = "ipc", os.path.join(folder, "kernel")
        return client.execute(cleanup_kc=True, cwd=folder, env=environment | {"PYTHONPATH": str(ROOT)})
