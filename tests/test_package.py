import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import ingrape as ig


def output_of(program, **options):
    return subprocess.check_output([sys.executable, "-c", program], text=True, **options)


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


@pytest.mark.slow
def test_a_solve_imports_only_what_it_needs_and_writes_a_cache_only_when_asked(tmp_path):
    program = """
import os, sys, jax
import ingrape as ig
before = dict(jax.config.values)
def solve(segments):
    problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Infidelity([1, 0]))
    ig.optimize(problem, ig.controls.paper_guess(duration=5.0, segments=segments))
solve(3)
print({"optax", "tqdm", "mpmath", "pydantic", "matplotlib"} & set(sys.modules), os.listdir())
print(before == jax.config.values)
folder = ig.cache_compiled_code()
jax.jit(lambda x: x + 1)(1)
print(folder.relative_to(os.getcwd()), len(os.listdir(folder)) > 0)"""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    output = output_of(program, cwd=tmp_path, env=environment | {"HOME": str(tmp_path)})
    assert output == f"set() []\nTrue\n{Path('.cache/ingrape')} True\n"


def test_a_cache_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match=r"cannot keep compiled code in .*file"):
        ig.cache_compiled_code(tmp_path / "file" / "cache")


def test_the_type_stub_lists_every_public_name():
    stub = ast.parse(Path(ig.__file__).with_suffix(".pyi").read_text())
    names = {alias.name for node in stub.body if isinstance(node, ast.ImportFrom) for alias in node.names}
    assert names >= set(ig.__all__) - {"__version__"}
    assert names <= set(dir(ig))
