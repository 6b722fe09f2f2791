"""What is claimed of a system, and that nothing more is claimed of a traced one."""

import equinox as eqx
import jax
import numpy as np
import oracles
import pytest
from cases import assert_close

import ingrape as ig
from ingrape._model.systems.structure import Bands, Diagonals, Structure, structure_of

A = np.diag(np.arange(1, 12) ** 0.5, 1)
NUMBER = A.T @ A
LADDER = ig.System(NUMBER, [A + A.T, 1j * (A @ A - A.T @ A.T)], [A], [[1j * A.T]])
BANDS = Bands(
    (Diagonals((0,), ()), Diagonals((-1, 1), ()), Diagonals((), (-2, 2))),
    (Diagonals((1,), ()), Diagonals((), (-1,))),
    fixed=(1, 2),
)


def under_jit(build, *arguments):
    found = []
    jax.make_jaxpr(lambda *arguments: found.append(structure_of(build(*arguments))))(*arguments)
    return found[0]


def test_sizes_and_bands():
    assert structure_of(LADDER) == Structure(12, 2, 1, 2, False, closed=False, bands=BANDS)


@pytest.mark.parametrize(
    ("system", "closed"),
    [
        (ig.System(NUMBER, [A + A.T]), True),
        (ig.System(NUMBER, jumps=[0 * A], baths=[[0 * A], []]), True),
        (ig.System(NUMBER, jumps=[1e-200j * A]), False),
        (ig.System(NUMBER, baths=[[], [A]]), False),
        (ig.NLevel([0, 1], [], {}), True),
        (ig.NLevel([0, 1], [], {(0, 1): 0}), True),
        (ig.NLevel([0, 1], [], {(0, 1): 1e-30}), False),
        (ig.Qubit(1, 0.1, 0), True),
        (ig.Qubit(1, 0.1, 0.01), False),
    ],
)
def test_a_system_is_closed_only_if_nothing_can_dissipate(system, closed):
    assert structure_of(system).closed is closed


def test_of_traced_operators_only_shapes_and_the_class_are_known():
    assert under_jit(lambda system: system, LADDER) == Structure(12, 2, 1, 2, False, closed=False, bands=None)
    assert not under_jit(lambda rate: ig.System(NUMBER, jumps=[rate * A]), 0.0).closed
    assert not under_jit(lambda gamma: ig.Qubit(1, 0.1, gamma), 0.0).closed
    assert under_jit(lambda system: system, ig.System(NUMBER)).closed
    levels = under_jit(lambda energies: ig.NLevel(energies, [A + A.T], {(0, 1): 0}), np.arange(12.0))
    assert (levels.closed, levels.bands) == (
        True,
        Bands((Diagonals((0,), ()), Diagonals((-1, 1), ())), (), gaps=(1,), fixed=(1,)),
    )


def test_concrete_operators_stay_known_under_jit():
    assert under_jit(lambda: LADDER).bands == BANDS
    assert under_jit(lambda: ig.System(NUMBER, LADDER.drives, [A], [[1j * A.T]])).bands == BANDS


def test_stacked_lanes_have_the_bands_of_all_of_them():
    lanes = [ig.System(NUMBER, jumps=[jump]) for jump in (0 * A, A, A.T @ A.T)]
    structure = structure_of(jax.tree.map(lambda *leaves: np.stack(leaves), *lanes))
    assert (structure.closed, structure.bands.jumps) == (False, (Diagonals((-2, 1), ()),))


def test_a_replaced_operator_changes_the_structure():
    closed = ig.System(NUMBER)
    opened = structure_of(eqx.tree_at(lambda system: system.jumps, closed, A[None]))
    assert (opened.closed, opened.num_jumps, opened.bands.jumps) == (False, 1, (Diagonals((1,), ()),))


def test_a_jump_given_to_a_closed_system_under_jit_makes_it_decay():
    closed = ig.System(NUMBER, [NUMBER**2])

    @jax.jit
    def ground(jump):
        system = eqx.tree_at(lambda system: system.jumps, closed, jump[None])
        return ig.evolve(system, ig.Pulse([0.0], None, 1.0), np.eye(12)[1])[0, 0].real

    assert_close(ground(A + 0j), 1 - np.exp(-1), 1e-13)


@pytest.mark.slow
def test_any_operator_may_be_replaced_under_jit_by_more_and_denser_ones():
    rng, model = np.random.default_rng(0), oracles.ladder(12)
    dense, rho = oracles.random_model(rng, 12, 1, 2, (3,)), oracles.random_state(rng, 12)
    pulse, ladder, other = oracles.random_pulse(rng, model, 2), ig.System(*model), ig.System(*dense)
    for name in model._fields:

        def final(operators, name=name):
            system = eqx.tree_at(lambda system: getattr(system, name), ladder, operators)
            return ig.evolve(system, ig.Pulse(*pulse), rho)

        exact = model._replace(**{name: getattr(dense, name)}).trajectory(*pulse, rho)[-1]
        assert_close(jax.jit(final)(getattr(other, name)), exact, 1e-13)
