"""The manual's examples run, its links lead somewhere, and what it says of the layout is so."""

import ast
import csv
import re
import shlex
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import matplotlib.pyplot as plt
import public_names
import pytest

import isdg_opt as isdg
from isdg_opt.cli.main import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "results/README.md"]


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        for line in re.findall(r"^isdg-opt (.*)", text, re.M):
            with pytest.raises(SystemExit) as end:
                run(shlex.split(line, comments=True))
            assert end.value.code == 0, line
    plt.close("all")


def test_the_readme_shows_the_measured_weights():
    shown = re.findall(
        r"^\| (?:Narrow|Wide) \| (\d+) \[(\d+), (\d+)\]", PAGES[0].read_text(encoding="utf-8"), re.M
    )
    with (ROOT / "results/tracking.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["model"] == "the starter"]
    for numbers, row in zip(shown, rows, strict=True):
        assert list(map(float, numbers)) == pytest.approx(
            [float(row[key]) for key in ("Q/R", "low", "high")], rel=0.01
        )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / path).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / path).read_text(encoding="utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-").rstrip("?") for heading in headings]


def test_every_public_name_exists_and_is_documented():
    for name in set(isdg.__all__) - {"__version__"}:
        assert getattr(isdg, name).__doc__, name


@pytest.mark.parametrize(
    "item", public_names.exported() + public_names.returned(), ids=lambda item: item.__name__
)
def test_every_public_argument_is_described(item):
    assert not public_names.undescribed_arguments(item)


def test_an_argument_that_is_not_described_is_found():
    class Sample:
        __module__ = "isdg_opt.sample"

        def method(self, first, second, third, *rest):
            """Mentions third.

            Args:
                first, second: described together, over
                    third: lines.
            """

    assert public_names.undescribed_arguments(Sample) == ["Sample.method(rest, third)"]


def import_graph(package):
    """The package's modules that each one imports, also inside functions and under ``TYPE_CHECKING``."""
    paths = {".".join(p.relative_to(package.parent).with_suffix("").parts): p for p in package.rglob("*.py")}
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                source = ".".join(filter(None, [*module.split(".")[: -node.level], node.module]))
                graph[module] |= {source, *(f"{source}.{alias.name}" for alias in node.names)}
    return {module: imported & paths.keys() for module, imported in graph.items()}


def test_no_modules_import_each_other():
    TopologicalSorter(import_graph(ROOT / "isdg_opt")).prepare()


@pytest.mark.parametrize(
    "line", ["from top.part.a import A", "from top.part import a", "import top.part.a", "from . import a"]
)
def test_a_cycle_inside_a_folder_is_found(line, tmp_path):
    (folder := tmp_path / "top/part").mkdir(parents=True)
    (folder / "a.py").write_text("from top.part.b import B")
    (folder / "b.py").write_text(f"if TYPE_CHECKING:\n    {line}")
    with pytest.raises(CycleError):
        TopologicalSorter(import_graph(tmp_path / "top")).prepare()


def test_imports_go_one_way():
    text = (
        (ROOT / "docs/architecture.md")
        .read_text(encoding="utf-8")
        .partition("## The parts")[2]
        .partition("## ")[0]
    )
    order = ["_version", *re.findall(r"^\| `(\w+)` \|", text, re.M)]
    for path in (ROOT / "isdg_opt").rglob("*.py"):
        part = path.relative_to(ROOT / "isdg_opt").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if (
                isinstance(node, ast.ImportFrom)
                and node.module.startswith("isdg_opt.")
                and part != "__main__"
            ):
                assert order.index(node.module.split(".")[1]) <= order.index(part), (path, node.module)
