"""Time a gate with sinks beside the closed one, and a steady state beside QuTiP's. Each answer is checked."""

import time
from collections.abc import Callable
from functools import reduce
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qutip
from scipy.linalg import expm

import ingrape as ig

from .report import as_ratio, as_table, as_time

jax.config.update("jax_enable_x64", True)

_ROUNDS = 15


def _in_turns(*calls: Callable[[], Any]) -> np.ndarray:
    """The median of each, after a first call."""

    def seconds(call: Callable[[], Any]) -> float:
        start = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - start

    return np.median([list(map(seconds, calls)) for _ in range(1 + _ROUNDS)][1:], 0)


def rydberg(atoms: int) -> list[str]:
    """A multiply controlled Z on atoms of three levels, at a blockade of 20Ω, whose Rydberg level decays."""

    def on_each(operator: np.ndarray) -> list[np.ndarray]:
        return [
            reduce(np.kron, [operator if j == k else np.eye(3) for j in range(atoms)]) for k in range(atoms)
        ]

    up, excited = sum(on_each(np.outer([0, 0, 1], [0, 1, 0]))), on_each(np.diag([0, 0, 1.0]))
    drift, drives = (
        10 * sum(excited) @ (sum(excited) - np.eye(3**atoms)),
        [(up + up.T) / 2, 0.5j * (up - up.T)],
    )
    levels, target = np.flatnonzero(sum(excited).diagonal() == 0), np.diag([1] * (2**atoms - 1) + [-1])
    lossy = ig.GateProblem(
        ig.System(drift, drives, sinks=[0.1 * x for x in excited]), target, subspace=levels
    )
    u = np.random.default_rng(0).normal(size=(100, 2))
    gradients = [
        jax.jit(jax.value_and_grad(lambda u, problem=problem: problem(ig.Pulse(u, None, 0.16))))
        for problem in (lossy, lossy.closed())
    ]
    steps = [expm(-0.16j * (drift - 0.005j * sum(excited) + np.tensordot(row, drives, 1))) for row in u]
    block, size = reduce(np.matmul, steps[::-1])[np.ix_(levels, levels)], len(levels)
    fidelity = (abs(np.vdot(target, block)) ** 2 + np.linalg.norm(block) ** 2) / (size * (size + 1))
    np.testing.assert_allclose(gradients[0](u)[0], 1 - fidelity, 1e-10)
    ours, closed = _in_turns(*(lambda gradient=gradient: gradient(u) for gradient in gradients))
    return [
        f"sinks, {atoms} atoms",
        as_time(ours),
        "the closed gate",
        as_time(closed),
        as_ratio(ours / closed),
    ]


def cat() -> list[str]:
    """Each call has another drive, so that no factorisation serves twice."""
    a, b = qutip.tensor(qutip.destroy(16), qutip.qeye(4)), qutip.tensor(qutip.qeye(16), qutip.destroy(4))
    g, jumps, number = 2 * np.pi * 0.36, [(2 * np.pi * 13) ** 0.5 * b, a / 3**0.5], a.dag() * a
    drift, drive, calls = g * (a * a * b.dag() + a.dag() ** 2 * b), b + b.dag(), count()
    system = ig.System(drift, [drive], jumps)

    @jax.jit
    @jax.value_and_grad
    def photons(u: jax.Array) -> jax.Array:
        return jnp.sum(ig.steady_state(system, ig.Pulse(u[None], None, 1.0)) * number.full()).real

    def by_qutip(u: float) -> float:
        return qutip.expect(number, qutip.steadystate(drift + u * drive, jumps))

    slope = (by_qutip(-3 * g + 1e-4) - by_qutip(-3 * g - 1e-4)) / 2e-4
    np.testing.assert_allclose(photons(np.float64(-3 * g)), [by_qutip(-3 * g), slope], 1e-7)
    ours, theirs = _in_turns(
        *(lambda solve=solve: solve(np.float64(-3 * g + 1e-6 * next(calls))) for solve in (photons, by_qutip))
    )
    return ["steady cat", as_time(ours), "QuTiP's value alone", as_time(theirs), as_ratio(ours / theirs)]


if __name__ == "__main__":
    header = ["Workload", "Value and gradient", "Beside", "Its time", "Ratio"]
    print(as_table(header, [rydberg(2), rydberg(3), rydberg(4), cat()]))
