import ast
import subprocess
import sys
from pathlib import Path

import ingrape as ig


def output_of(program):
    return subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, text=True).stdout


def test_help_imports_nothing_heavy():
    program = """
import sys
from ingrape._cli import main
main(["--help"], standalone_mode=False)
print({"jax", "numpy", "pydantic", "matplotlib"} & set(sys.modules))"""
    assert output_of(program).endswith("set()\n")


def test_the_library_imports_no_matplotlib_and_changes_no_jax_setting():
    program = """
import sys, jax
before = jax.config.values
import ingrape as ig
ig.optimize, ig.sweep, ig.load, ig.check_gradients, ig.Qubit(1.0, 0.1, 0.01)
print("matplotlib" in sys.modules, [key for key in before if before[key] != jax.config.values[key]])"""
    assert output_of(program) == "False []\n"


def test_the_type_stub_lists_every_public_name():
    stub = ast.parse(Path(ig.__file__).with_suffix(".pyi").read_text())
    names = {alias.name for node in stub.body if isinstance(node, ast.ImportFrom) for alias in node.names}
    assert names >= set(ig.__all__) - {"__version__"}
    assert names <= set(dir(ig))
