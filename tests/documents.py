"""Run the notebooks and every example in today's docs and the released ones.

``make docs`` runs this file; ``make test`` does not.
"""

import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import torchtc as tc
from benchmarks import pages
from torchtc.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("tests/stored/programs/*.md"))]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_pictures(path):
    notebook = nbclient.NotebookClient(nbformat.read(path, 4), timeout=300).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_pages_examples_run_in_a_new_interpreter(page, tmp_path):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    command, variables = [sys.executable, "-m", "tests.examples", page], os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert not re.search("(Convergence|Unfilled|Uncertainty)Warning", done.stderr), done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_pages_links_lead_somewhere(page):
    text = page.read_text("utf-8")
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
    assert "<!-- gpu -->" in (ROOT / "docs/deployment.md").read_text("utf-8")


def test_the_demo_restores_its_picture(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "demo.png")]) == 0
    before, after = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert after > before + 20
    assert tc.io.read(tmp_path / "demo.png").values.shape == (256, 768, 3)


def test_every_public_name_is_in_the_reference():
    reference = "".join((ROOT / f"docs/{name}.md").read_text("utf-8") for name in ("api", "methods"))
    modules = [tc, *(importlib.import_module(f"torchtc.interop.{name}") for name in ("deepinv", "sklearn"))]
    modules += [part for name in tc.__all__ if hasattr(part := getattr(tc, name), "__all__")]
    names = [name for module in modules for name in module.__all__] + tc.list_models()
    assert [name for name in names if not re.search(rf"`(tc\.)?{name}[`(]", reference)] == []
