"""`kets=True` and `propagator`, against products of SciPy's exponentials."""

import jax
import numpy as np
import oracles
import pytest
from cases import assert_close
from scipy import sparse
from scipy.linalg import expm

import ingrape as ig

RNG = np.random.default_rng(4)
# Both have an offset, which the engine takes off and must give back as a phase.
DRIFT, DRIVE = (oracles.random_hermitian(RNG, 3) + offset * np.eye(3) for offset in (40, -7))
SYSTEM, KET = ig.System(DRIFT, [DRIVE]), oracles.random_ket(RNG, 3)
U, DT = np.array([0.7, -0.4]), np.array([0.3, 1.1])
PULSE = ig.Pulse(U, None, DT)


def unitaries(drift=DRIFT, drive=DRIVE, u=U, dt=DT):
    edges = [np.eye(len(drift))]
    for value, length in zip(u, dt, strict=True):
        edges.append(expm(-1j * (drift + value * drive) * length) @ edges[-1])
    return np.array(edges)


@pytest.mark.parametrize("engine", ["auto", pytest.param("expm", marks=pytest.mark.slow)])
def test_kets_have_their_true_phase_in_short_segments_and_squared_ones(engine):
    for scale in (1, 300):
        final = ig.evolve(SYSTEM, ig.Pulse(U, None, scale * DT), KET, kets=True, engine=engine)
        assert_close(final, unitaries(dt=scale * DT)[-1] @ KET, 1e-13 * scale)


def test_stacks_as_columns_or_rows_and_a_pure_matrix():
    stack = np.array([KET, 1j * np.eye(3)[1]])
    edges = ig.trajectory(SYSTEM, PULSE, stack[..., None], kets=True)
    assert_close(edges, stack @ unitaries().mT, 1e-13)
    assert_close(ig.trajectory(SYSTEM, PULSE, edges[-1], kets=True), edges[-1] @ unitaries().mT, 1e-13)
    positive = KET * np.exp(-1j * np.angle(KET[abs(KET).argmax()]))
    assert_close(
        ig.evolve(SYSTEM, PULSE, np.outer(KET, KET.conj()), kets=True), unitaries()[-1] @ positive, 1e-13
    )


def test_the_propagator_and_its_blocks():
    exact, words = unitaries()[-1], np.linalg.qr(oracles.random_matrix(np.random.default_rng(0), 3))[0][:2]
    assert_close(ig.propagator(SYSTEM, PULSE), exact, 1e-13)
    assert_close(ig.propagator(SYSTEM, PULSE, subspace=[2, 0]), exact[np.ix_([2, 0], [2, 0])], 1e-13)
    assert_close(ig.propagator(SYSTEM, PULSE, subspace=words), words.conj() @ exact @ words.T, 1e-13)


@pytest.mark.slow
def test_a_ket_through_two_pulses_under_jit_with_the_derivatives_of_its_phase():
    def arguments(x):
        return DRIFT + x[0] * np.eye(3), DRIVE, U * x[1], DT * x[2]

    def amplitude(x):
        drift, drive, u, dt = arguments(x)
        system, pulse = ig.System(drift, [drive]), ig.Pulse(u, None, dt)
        return ig.evolve(system, pulse, ig.evolve(system, pulse, KET, kets=True), kets=True)[0].real

    def exact(x):
        return (np.linalg.matrix_power(unitaries(*arguments(x))[-1], 2) @ KET)[0].real

    slopes = [oracles.slope(lambda h, e=e: exact(1 + h * e), 1e-5) for e in np.eye(3)]
    for derivative in (jax.grad, jax.jacfwd):
        assert_close(jax.jit(derivative(amplitude))(np.ones(3)), slopes, 1e-7)


@pytest.mark.slow
def test_the_phase_of_sparse_operators_levels_known_terms_and_a_float32_pulse():
    a = oracles.lowering(300)
    drift, drive, ket = a.T @ a / 50 + 9 * np.eye(300), a + a.T + 2 * np.eye(300), np.eye(300)[1]
    final = ig.evolve(ig.System(sparse.csr_array(drift), [sparse.csr_array(drive)]), PULSE, ket, kets=True)
    assert_close(final, unitaries(drift, drive)[-1] @ ket, 1e-12)

    levels = ig.NLevel([5, 6, 8], [DRIVE], {(0, 1): 0.0})
    assert_close(ig.propagator(levels, ig.Pulse(U, [1, 2], DT)), unitaries(np.diag([5, 6, 8]))[-1], 1e-13)
    known = ig.propagator(ig.System([DRIFT, [DRIVE, U]]), ig.Pulse(None, None, DT))
    assert_close(known, unitaries()[-1], 1e-13)

    high, dt = DRIFT + 1e6 * np.eye(3), np.array([0.25, 1.125])
    single = ig.propagator(ig.System(high, [DRIVE]), ig.Pulse(U.astype(np.float32), None, dt))
    assert single.dtype == np.complex64
    assert_close(single, unitaries(high, dt=dt)[-1], 1e-5)


def test_what_has_no_kets_is_refused():
    lossy = ig.System(DRIFT, [DRIVE], [0.1 * oracles.lowering(3)])
    with pytest.raises(ValueError, match="`kets=True` needs a closed system, but `system` is open"):
        ig.evolve(lossy, PULSE, KET, kets=True)
    with pytest.raises(ValueError, match=r"`propagator` needs a closed system.*Use `channel`"):
        ig.propagator(lossy, PULSE)
    with pytest.raises(ValueError, match="`initial` is mixed"):
        ig.trajectory(SYSTEM, PULSE, np.eye(3) / 3, kets=True)
    with pytest.raises(ValueError, match="'wilcox' carries density matrices, which have no global phase"):
        ig.evolve(SYSTEM, PULSE, KET, kets=True, engine="wilcox")
    with pytest.raises(TypeError, match="`kets` must be True or False"):
        ig.evolve(SYSTEM, PULSE, KET, kets="yes")


@pytest.mark.slow
def test_a_traced_rate_or_matrix_is_checked_when_it_runs():
    @jax.jit
    def final(gamma, rho):
        return ig.evolve(ig.Qubit(1.0, 0.5, gamma), ig.Pulse(U, [0, 0], DT), rho, kets=True)

    exact = unitaries(np.diag([0, 1]), 0.5 * oracles.SX)[-1, :, 1]
    assert_close(final(0.0, np.diag([0.0, 1.0])), exact, 1e-13)
    for gamma, rho, cause in ((0.1, np.diag([0.0, 1.0]), "closed system"), (0.0, np.eye(2) / 2, "is mixed")):
        with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=cause):
            final(gamma, rho).block_until_ready()
