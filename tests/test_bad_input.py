"""Each mistake gets an error that names its cause."""

import dynamiqs
import jax
import numpy as np
import optax
import pytest
import qutip
from cases import START, TARGET, first_example, guess
from oracles import LOWER, SX, SZ

import ingrape as ig
from ingrape import controls, environment, penalties

QUBIT, ONES = ig.Qubit(1.0, 0.1, 0.01), np.ones(4)
PROBLEM, GUESS = first_example(), guess()


class WrongShapes(ig.Control):
    def __call__(self):
        return ig.Pulse(np.ones(3), np.ones(4), 0.1)


class NoPulse(ig.Control):
    def __call__(self):
        return ONES, ONES


def piecewise(u=ONES, n=ONES, **options):
    return ig.PiecewiseConstant(u, n, **({"duration": 1.0} | options))


WRONG_VALUES = [
    (lambda: ig.Qubit(1, 0.1, -0.01), "`gamma` must not be negative"),
    (lambda: ig.Qubit(np.nan, 0.1, 0.01), "`omega` must be finite"),
    (lambda: ig.Qubit(1, [0.1, 0.2], 0.01), "`mu` must be a single number"),
    (lambda: ig.System(LOWER), "`hamiltonian` must be Hermitian"),
    (lambda: ig.System(1e-20 * LOWER), "`hamiltonian` must be Hermitian"),
    (lambda: ig.System(SZ, [SX, LOWER]), r"`drives\[1\]` must be Hermitian"),
    (lambda: ig.System(SZ, jumps=[np.eye(3)]), r"`jumps\[0\]` must have shape \(2, 2\).*\(3, 3\)"),
    (lambda: ig.System(SZ, baths=[[np.eye(4)]]), r"`baths\[0\]\[0\]`.*superoperator"),
    (lambda: ig.System(qutip.liouvillian(qutip.sigmaz())), "`hamiltonian`.*superoperator"),
    (lambda: ig.System([[1, 0], [0]]), "`hamiltonian` must be rectangular"),
    (lambda: ig.NLevel([0, 1], [], {(0, 1): -1}), r"`einstein\[\(0, 1\)\]` must not be negative"),
    (lambda: ig.NLevel([0, 1], [], {(1, 0): 1}), "`einstein` needs keys"),
    (lambda: piecewise(n=[1, 1, -2, 1]), "`n` must not be negative, but got -2"),
    (lambda: jax.jit(lambda u: piecewise(u, -ONES)())(ONES), "`n` must not be negative"),
    (lambda: piecewise(u=[1, np.inf, 1, 1]), "`u` must be finite"),
    (lambda: piecewise(n=ONES[:3]), "`u` gives 4, `n` gives 3"),
    (lambda: piecewise(w=ONES), "`n` or `w`"),
    (lambda: piecewise(duration=0), "`duration` must be positive"),
    (lambda: piecewise(duration=None, times=[0, 1, 3, 2, 4]), "`times` must increase"),
    (lambda: piecewise(times=np.arange(5)), "exactly one of `duration`"),
    (lambda: piecewise(u_bounds=(1, -1)), "`u_bounds` must have low ≤ high"),
    (lambda: piecewise(n_bounds=(-1, 1)), "`n_bounds` must not go below 0"),
    (lambda: piecewise(n=None, n_bounds=(0, 1)), "`n_bounds` is given, but"),
    (lambda: ig.Pulse(ONES, ONES, -1), "`dt` must not be negative"),
    (lambda: ig.from_bloch([1, 1, 0]), "Bloch vector `r` must lie in the ball"),
    (lambda: ig.Problem(QUBIT, [1, 1], ig.Distance(START)), "`initial` must have norm 1"),
    (lambda: ig.Problem(QUBIT, np.eye(2), ig.Distance(START)), "`initial`.*trace 1"),
    (lambda: ig.Problem(QUBIT, np.diag([1.5, -0.5]), ig.Distance(START)), "`initial`.*negative eigenvalue"),
    (lambda: ig.evolve(QUBIT, GUESS, START + LOWER), "`initial`.*Hermitian"),
    (lambda: ig.evolve(QUBIT, GUESS, [0, 0, 1]), "`initial`.*from_bloch"),
    (lambda: ig.evolve(QUBIT, GUESS, START, engine="fast"), "`engine` must be one of"),
    (lambda: ig.evolve(ig.System(SZ), GUESS, START, engine="analytic"), "'analytic' needs a Qubit"),
    (lambda: ig.evolve(QUBIT, piecewise(u=np.ones((4, 2))), START), "wrong number of controls.*`u`"),
    (lambda: ig.evolve(QUBIT, piecewise(n=None), START), "wrong number of controls.*`n`"),
    (lambda: ig.evolve(QUBIT, WrongShapes(), START), r"`control` \(WrongShapes\).*`u` gives 3"),
    (lambda: ig.Expectation(LOWER), "`observable` must be Hermitian"),
    (lambda: ig.Problem(QUBIT, START, ig.Distance(np.eye(3) / 3)), r"`target` has shape \(3, 3\)"),
    (lambda: ig.Problem(QUBIT, START, lambda rho: rho[0, 0]), "`objective` must return one real number"),
    (lambda: ig.GateProblem(QUBIT, LOWER), "`target` must be unitary"),
    (lambda: ig.GateProblem(QUBIT, np.eye(4)[[0, 2, 1, 3]]), "completely positive"),
    (lambda: ig.GateProblem(ig.System(np.eye(4)), qutip.to_super(qutip.sigmax())), "is a superoperator"),
    (lambda: ig.GateProblem(ig.System(np.eye(4)), dynamiqs.sprepost(SX, SX)), "is a superoperator of shape"),
    (lambda: ig.Distance(qutip.operator_to_vector(qutip.fock_dm(2, 0))), "`target` is a vectorised operator"),
    (lambda: ig.GateProblem(QUBIT, SX, subspace=[0, 2]), "`subspace` lists level 2"),
    (lambda: ig.GateProblem(QUBIT, SX, measure="trace"), "`measure` must be one of"),
    (lambda: ig.Ensemble([PROBLEM, PROBLEM], [1, -1]), "`weights` must not be negative"),
    (lambda: penalties.Energy(-1), "`weight` must not be negative"),
    (lambda: first_example(penalties=[penalties.ForbiddenLevels(1, [2])]), "`levels` lists level 2"),
    (lambda: controls.Thermal(QUBIT, ONES, temperature=-ONES, duration=1), "`temperature`.*below zero"),
    (lambda: controls.Thermal(QUBIT, ONES, beta=-ONES, duration=1), "`beta` must be positive"),
    (lambda: controls.Filtered(GUESS, 0.05), "`bandwidth` is wider than the pulse"),
    (lambda: controls.Filtered(GUESS, transfer=lambda w: 1 / (1 + 50j * w)), "`transfer` is wider"),
    (lambda: controls.Frozen(GUESS, lambda control: control.n), "nothing would be frozen"),
    (lambda: environment.bose_einstein(1.0, -1.0), "`beta` must be positive"),
    (lambda: environment.sample_spectrum(QUBIT, lambda w, t: -w, [0.0]), "`spectrum` must not be negative"),
    (lambda: ig.adaptive_descent(1.0, shrink=2), "`shrink` must be below 1"),
    (lambda: ig.optimize(PROBLEM, GUESS, tol=-1), "`tol` must not be negative"),
    (
        lambda: ig.optimize(ig.Problem(QUBIT, START, ig.Infidelity(TARGET)), GUESS, ig.gauss_newton()),
        "squares",
    ),
    (lambda: ig.optimize(PROBLEM, controls.Frozen(GUESS, lambda c: (c.u, c.w))), "nothing to train"),
    (lambda: ig.sweep(lambda value: None, (ONES, ONES[:2])), "`values` must have the same leading length"),
]
WRONG_KINDS = [
    (lambda: ig.Qubit("1", 0.1, 0.01), "`omega` must hold numbers"),
    (lambda: ig.System(SZ, SX), "`drives` must be a list"),
    (lambda: ig.System(SZ, baths=[LOWER]), r"`baths\[0\]` must be a list"),
    (lambda: piecewise(u=1j * ONES), "`u` must be real"),
    (lambda: ig.evolve(SZ, GUESS, START), "`system` must be"),
    (lambda: ig.evolve(QUBIT, ONES, START), "`control` must be a Control or a Pulse"),
    (lambda: ig.evolve(QUBIT, NoPulse(), START), "must return a Pulse"),
    (lambda: ig.Problem(QUBIT, START, TARGET), "`objective` must be"),
    (lambda: ig.optimize(PROBLEM, GUESS()), "Wrap its values in PiecewiseConstant"),
    (lambda: ig.optimize(GUESS, PROBLEM), "`problem` must be"),
    (lambda: ig.optimize(PROBLEM, GUESS, optax.adam), "`optimizer` must be an optax transformation"),
    (lambda: ig.optimize(PROBLEM, GUESS, max_steps=2.5), "`max_steps` must be a whole number"),
    (lambda: ig.sweep(lambda value: PROBLEM, ONES), r"`build` must return \(problem, control\)"),
    (lambda: controls.Thermal(ig.System(SZ), beta=ONES, duration=1), "transition frequencies"),
]


@pytest.mark.parametrize(("call", "message"), WRONG_VALUES, ids=[message for _, message in WRONG_VALUES])
def test_a_wrong_value(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("call", "message"), WRONG_KINDS, ids=[message for _, message in WRONG_KINDS])
def test_a_wrong_kind(call, message):
    with pytest.raises(TypeError, match=message):
        call()
