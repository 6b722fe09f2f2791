"""The README, the docs and the notebooks must run, and must match the library."""

import json
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

import ingrape as ig
from ingrape._cli import main
from ingrape._files import schema

ROOT = Path(__file__).parents[2]
PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page):
    return re.findall(r"^```(python|bash)\n(.*?)^```", PAGES[page], re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.stem)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
            result = CliRunner().invoke(main, arguments, catch_exceptions=False)
            assert (program, result.exit_code) == ("ingrape", 0), result.output


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_at_a_small_size_and_is_stored_with_its_pictures(path, monkeypatch):
    monkeypatch.setenv("SMALL", "1")
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    names = {"__name__": "__main__"}
    for cell in cells:
        exec(compile("".join(cell["source"]), path.name, "exec"), names)
    drawn = len(plt.get_fignums())
    plt.close("all")
    stored = sum("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])
    assert drawn == stored > 0


def test_links_lead_somewhere():
    links = [
        (page, link) for page, text in PAGES.items() for link in re.findall(r"\]\((?!https:)(.+?)\)", text)
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_every_public_name_and_every_key_of_a_problem_file_is_documented():
    modules = ig, ig.controls, ig.penalties, ig.environment, ig.qubit, ig.gradients, ig.plot
    names = {name for module in modules for name in module.__all__}
    assert names - set(re.findall(r"`(\w+)`", PAGES[ROOT / "docs/api.md"])) == set()
    keys = {key for table in schema.Table.__subclasses__() for key in table.model_fields}
    assert keys - set(re.findall(r"\w+", PAGES[ROOT / "docs/command-line.md"])) == set()
