"""The README and the docs must run, and must match the library."""

import re
import shlex
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.ndimage import distance_transform_edt

from ingrape._cli import main
from ingrape._files.problems import schema

ROOT = Path(__file__).parents[2]
PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}


def blocks(page):
    return re.findall(r"^```(python|bash)\n(.*?)^```", PAGES[page], re.MULTILINE | re.DOTALL)


def assert_same_curves(*pictures):
    """To within the few pixels by which versions of matplotlib differ. See `make picture`."""
    first, second = (np.ptp(plt.imread(picture)[..., :3], axis=-1) > 0.3 for picture in pictures)
    assert distance_transform_edt(~first)[second].max() < 8
    assert distance_transform_edt(~second)[first].max() < 8


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=() if page.stem == "README" else pytest.mark.slow)
        for page in filter(blocks, PAGES)
    ],
)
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
    if page.name == "README.md":
        assert_same_curves(tmp_path / "qubit.png", ROOT / "docs/qubit.png")


def test_links_lead_somewhere():
    links = [
        (page, link) for page, text in PAGES.items() for link in re.findall(r"\]\((?!https:)(.+?)[#)]", text)
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_every_key_of_a_problem_file_is_documented():
    tables = [kind for table in schema.Table.__subclasses__() for kind in (table, *table.__subclasses__())]
    keys = {key for table in tables for key in table.model_fields}
    assert keys - set(re.findall(r"\w+", PAGES[ROOT / "docs/command-line.md"])) == set()


def test_the_diagram_shows_the_layers_that_are_enforced():
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"][
        "contracts"
    ][0]
    rows = re.findall(r"^│ (\w.*)│", PAGES[ROOT / "docs/architecture.md"], re.MULTILINE)
    enforced = [layer.replace("_version", "") for layer in contract["layers"] if layer != "__main__"]
    assert [re.findall(r"\w+", row) for row in rows] == [re.findall(r"\w+", layer) for layer in enforced]
