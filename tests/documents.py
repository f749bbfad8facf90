"""Run the notebooks and every example in today's docs and the released ones.

``make docs`` runs this file; ``make test`` does not.
"""

import importlib
import re
import shlex
import shutil
from pathlib import Path

import nbclient
import nbformat
import pytest

import torchtc as tc
from benchmarks import pages
from torchtc.cli import main
from torchtc.models.registry import MODELS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("tests/stored/programs-*/*.md"))]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_pictures(path):
    notebook = nbclient.NotebookClient(nbformat.read(path, 4), timeout=300).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    """Python blocks run in order. A ``yaml title=NAME`` block is saved; a ``console`` block's commands are run."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    text, names = page.read_text("utf-8"), {"__name__": "example"}
    for name in [name for name, model in MODELS.items() if model.__module__ == "example"]:
        del MODELS[name]
    for kind, title, code in re.findall(r"(?ms)^```(\w+)(?: title=(\S+))?\n(.*?)^```", text):
        if kind == "python":
            exec(code, names)
        elif title:
            Path(title).write_text(code)
        elif kind == "console":
            for command in re.findall(r"(?m)^\$ torchtc (.*)", code):
                assert main(shlex.split(command, comments=True)) == 0
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", re.sub(r"(?ms)^```.*?^```", "", text))
    assert [link for link in links if not leads_somewhere(page.parent / (link[0] or page.name), link[1])] == []


def leads_somewhere(target, anchor):
    if not (anchor and target.exists()):
        return target.exists()
    headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
    return anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_table_of_the_benchmarks_has_one_place_and_every_place_a_table():
    places = [name for page in pages.PAGES for name in re.findall(r"<!-- (?!end )(\S+) -->", page.read_text("utf-8"))]
    assert sorted(places) == sorted(pages.TABLES)


def test_the_demo_restores_its_picture(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "demo.png")]) == 0
    before, after = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert after > before + 20
    assert tc.io.read(tmp_path / "demo.png").values.shape == (256, 768, 3)


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    modules = [tc, *(importlib.import_module(f"torchtc.interop.{name}") for name in ("deepinv", "sklearn"))]
    modules += [part for name in tc.__all__ if hasattr(part := getattr(tc, name), "__all__")]
    names = [name for module in modules for name in module.__all__] + [
        n for n, m in MODELS.items() if m.__module__ != "example"
    ]
    assert [name for name in names if not re.search(rf"`(tc\.)?{name}[`(]", reference)] == []
