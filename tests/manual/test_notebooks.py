"""The notebooks, at a small size."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_at_a_small_size_and_is_stored_with_its_pictures(path, monkeypatch):
    monkeypatch.setenv("SMALL", "1")
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    names = {"__name__": "__main__"}
    for cell in cells:
        exec(compile("".join(cell["source"]), path.name, "exec"), names)
    drawn = len(plt.get_fignums())
    stored = sum("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])
    assert drawn == stored > 0
