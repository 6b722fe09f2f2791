"""Inputs on other devices, and workers that were forked. Each test needs a process of its own."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

PRELUDE = """
import jax, numpy as np, ingrape as ig
from cases import assert_close, first_example, guess, replayed
jax.config.update("jax_enable_x64", True)
problem, control = first_example(), guess()
"""


def run(program, root, **variables):
    environment = os.environ | {"PYTHONPATH": str(root / "tests")} | variables
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + program],
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_solvers_run_where_their_inputs_are(root):
    program = """
from ingrape._solvers.compiled.program import Program
devices, used, advance = jax.devices(), set(), Program.advance

def watched(self, *which):
    def call(*arguments):
        outputs = advance(self, *which)(*arguments)
        used.update(outputs[0].x.devices())
        return outputs
    return call

def show(result):
    result = result.best() if result.value.ndim else result
    assert_close(result.value, replayed(result.pulse), 1e-13)
    held = set().union(*(leaf.devices() for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array)))
    print(*(sorted(device.id for device in each) for each in (used, held)))
    used.clear()

def swept(control, values=np.arange(4)):
    return ig.sweep(lambda _: (problem, control), values, ig.gauss_newton(), max_steps=3)

Program.advance = watched
mesh = jax.make_mesh((2,), ("data",), devices=devices[2:])
replicated = jax.NamedSharding(mesh, jax.P())
show(ig.optimize(problem, jax.device_put(control, devices[1]), max_steps=3))
show(ig.optimize(jax.device_put(problem, replicated), control, max_steps=3))
captured = jax.device_put(problem, replicated)
show(ig.optimize(lambda control: captured(control), control, max_steps=3))
show(swept(jax.device_put(control, devices[1])))
show(swept(control, jax.device_put(np.arange(4), replicated)))
with jax.default_device(devices[1]):
    show(swept(control))
try:
    ig.optimize(jax.device_put(problem, devices[0]), jax.device_put(control, devices[1]))
except ValueError as error:
    print(str(error).split(".")[0])
"""
    assert run(program, root, JAX_NUM_CPU_DEVICES="4") == [
        "[1] [1]",
        "[2] [2, 3]",
        "[2, 3] [2, 3]",
        "[1] [1]",
        "[2, 3] [2, 3]",
        "[1] [1]",
        "some inputs are committed to cpu:0 and others to cpu:1",
    ]


def test_a_forked_worker_ends_at_once_and_says_what_to_use(root):
    program = """
import multiprocessing

def work(action):
    try:
        action()
    except RuntimeError as error:
        print('"spawn"' in str(error), flush=True)

for action in (
    lambda: ig.optimize(problem, control),
    lambda: ig.sweep(lambda _: (problem, control), range(2)),
    lambda: problem(control),
    lambda: guess(segments=7)(),
):
    child = multiprocessing.get_context("fork").Process(target=work, args=(action,))
    child.start()
    child.join(30)
    child.kill()
"""
    assert run(program, root) == ["True"] * 4
