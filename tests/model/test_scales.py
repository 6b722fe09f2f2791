"""Small terms beside large ones."""

import warnings

import jax
import numpy as np
import oracles
import pytest
from cases import assert_close, flat
from compiling import jit_as_shipped
from scipy.linalg import block_diag, expm

import ingrape as ig

HIDDEN = {
    "a decay on the large level": (
        np.diag([0, 2.5e15 - 0.5e6j]),
        r"imaginary part -500000 of entry \(1, 1\)",
    ),
    "a decay of a few roundings": (np.diag([0, 1e15 - 1j]), "imaginary part -1 "),
    "a decay on a small level": (np.diag([0, 1 - 1e-3j, 1e15]), "imaginary part -0.001 "),
    "a decay among numbers that float32 holds": (
        np.array([[0, 1e6], [1e6, 5e9 - 50j]]),
        "imaginary part -50 ",
    ),
    "a coupling to the large level": (
        np.array([[0, 1], [0, 1e15]]),
        r"between entries \(0, 1\) and \(1, 0\)",
    ),
    "a coupling between small levels": (
        np.array([[0, 0.1, 1e6], [0, 1, 0], [1e6, 0, 1e15]]),
        "difference 0.1 ",
    ),
    "a coupling with the wrong sign": (np.array([[0, 1e3j], [1e3j, 1e15]]), "difference 2000 "),
    "a decay in another basis": (
        expm(1j * oracles.SY) @ np.diag([0, 1e15 - 1e5j]) @ expm(-1j * oracles.SY),
        "jumps",
    ),
}


@pytest.mark.parametrize("name", HIDDEN)
@pytest.mark.parametrize("unit", [2.0**-80, 1.0])
def test_a_term_that_is_not_hermitian_is_named(name, unit):
    matrix, message = HIDDEN[name]
    with pytest.warns(UserWarning, match=message if unit == 1 else "not Hermitian") as caught:
        ig.System(unit * matrix)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("name", ["a decay on the large level", "a decay in another basis"])
def test_it_is_named_when_traced_too(name):
    with pytest.warns(UserWarning, match="Decay belongs in `jumps`"):
        jax.block_until_ready(jax.jit(ig.System)(HIDDEN[name][0]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [2, 3, 10, 40])
def test_mere_rounding_is_not_named(size):
    rng = np.random.default_rng(0)
    for trial in range(40):
        matrix = oracles.random_matrix(rng, size)
        basis = np.linalg.qr(matrix if trial % 2 else matrix.real)[0]
        energies = np.diag(rng.normal(size=size) * 10.0 ** rng.integers(0, 16, size))
        turned = basis @ energies @ basis.conj().T
        single = (
            basis.astype(np.complex64) @ energies.astype(np.complex64) @ basis.conj().T.astype(np.complex64)
        )
        phases = np.diag(np.exp(1j * rng.uniform(0, 7, size)))
        for operator in (
            turned,
            basis.conj().T @ turned @ basis,
            phases @ (energies + np.eye(size, k=1) + np.eye(size, k=-1)) @ phases.conj(),
            block_diag(turned, 1.0),
            np.kron(turned, oracles.SY),
            single,
            single.astype(complex),
        ):
            ig.System(operator)


def chain(size):
    return np.diag(np.sqrt(np.arange(1, size)), 1)


def survival(jumps, engine="auto"):
    """Of the top level after one unit of time, in float32, with its derivative in that time."""
    size = len(jumps[0])
    system = ig.System(np.zeros((size, size)), jumps=jumps)

    def top(dt):
        return ig.evolve(system, ig.Pulse(None, None, dt), np.eye(size)[-1], engine=engine)[-1, -1].real

    value, slope = jit_as_shipped(jax.value_and_grad(top))(np.ones(1, np.float32))
    assert value.dtype == np.float32
    return value, slope[0]


@pytest.mark.parametrize(
    ("size", "fast", "engine"),
    [
        (3, 1e9, "wilcox"),
        pytest.param(3, 1e9, "expm", marks=pytest.mark.slow),
        pytest.param(12, 1e8, "wilcox", marks=pytest.mark.slow),
        pytest.param(51, 100, "wilcox", marks=pytest.mark.slow),
    ],
)
def test_a_slow_decay_survives_fast_decay_and_dephasing_in_float32(size, fast, engine):
    top, slow = np.diag(np.eye(size)[-1]), 0.2**0.5 * np.eye(size, k=size - 1)
    value, slope = survival(
        [fast**0.5 * np.pad(chain(size - 1), (0, 1)), slow, (fast / 9) ** 0.5 * top], engine
    )
    assert_close([value, slope], np.exp(-0.2) * np.array([1, -0.2]), 2e-6)


@pytest.mark.slow
def test_a_rate_whose_share_of_each_substep_is_below_rounding():
    value, slope = survival([10 * np.pad(chain(33), (0, 1)), 5e-5**0.5 * np.eye(34, k=33)])
    assert_close([value, slope / 5e-5], [np.exp(-5e-5), -np.exp(-5e-5)], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["wilcox", "expm"])
@pytest.mark.parametrize(("dtype", "fast", "error"), [(np.float32, 1e9, 1e-5), (np.float64, 1e18, 1e-13)])
def test_a_slow_leak_from_two_levels_in_fast_exchange(dtype, fast, error, engine):
    exchange = fast**0.5 * np.outer([1, 0, 0], [0, 1, 0])
    system = ig.System(np.zeros((3, 3)), jumps=[exchange, exchange.T, np.outer([0, 0, 1], [0, 1, 0])])
    final = ig.evolve(system, ig.Pulse(None, None, np.ones(1, dtype)), [1, 0, 0], engine=engine)
    assert_close(final[2, 2].real, 1 - np.exp(-0.5), error)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("engine", ["wilcox", "expm"])
def test_a_large_offset_costs_a_float32_pulse_nothing(engine):
    system = ig.System(np.diag([1e9, 1e9 + 1.25]), [oracles.SX])
    pulse = ig.Pulse(np.float32([0.5]), None, 2.0)
    exact = oracles.Model(np.diag([0, 1.25]), [oracles.SX]).replay(pulse, np.diag([1, 0]))
    assert_close(ig.evolve(system, pulse, [1, 0], engine=engine), exact, 1e-6)


@pytest.mark.slow
def test_a_floor_below_zero_is_not_lost_beside_a_large_eigenvalue():
    energy = ig.Expectation(np.diag([0, -0.1, 1e15]), maximize=False)
    problem = ig.Problem(ig.System(np.zeros((3, 3)), [block_diag(oracles.SX, 0)]), [1, 0, 0], energy)
    assert_close(ig.optimize(problem, ig.PiecewiseConstant([0.1], duration=1.0)).value, -0.1, 1e-10)


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.block_until_ready(call())
    return [str(warning.message).split(":")[0] for warning in caught if warning.category is UserWarning]


def problem_at(omega, dtype=np.float32):
    return ig.Problem(ig.Qubit(*dtype([omega, 0.1, 0.01])), [0, 1], ig.Distance([1, 0]))


SINGLE = flat(np.float32(1), np.float32(1))
PHASES = {
    "a float32 system": lambda omega: problem_at(omega)(flat(1.0, 1.0)),
    "a float32 pulse": lambda omega: problem_at(omega, np.float64)(SINGLE),
    "a strong drive": lambda omega: problem_at(1.0)(flat(np.float32(omega), np.float32(1))),
    "an ensemble": lambda omega: ig.Ensemble([problem_at(omega)] * 2)(SINGLE),
    "jit": lambda omega: jax.jit(lambda problem: problem(SINGLE))(problem_at(omega)),
    "optimize": lambda omega: ig.optimize(problem_at(omega), SINGLE, max_steps=2).value,
}


@pytest.mark.parametrize("name", [*list(PHASES)[:-1], pytest.param("optimize", marks=pytest.mark.slow)])
def test_one_warning_where_float32_cannot_hold_the_phase(name):
    assert warnings_of(lambda: PHASES[name](1e6)) == ["float32 cannot hold the phase of this evolution"]
    assert warnings_of(lambda: PHASES[name](100.0)) == []


@pytest.mark.slow
def test_one_warning_from_a_sweep_and_from_a_loss_of_ones_own():
    fast = problem_at(1e6)
    assert len(warnings_of(lambda: ig.sweep(lambda _: (fast, SINGLE), np.arange(3), max_steps=2))) == 1
    assert len(warnings_of(lambda: ig.optimize(lambda control: fast(control), SINGLE, max_steps=2))) == 1


def test_so_many_segments_that_their_changes_round_away():
    pulse = ig.Pulse(*np.zeros((2, 100_000), np.float32), 1e-5)
    assert len(warnings_of(lambda: problem_at(1.0)(pulse))) == 1


def dense_drift(size):
    """It couples all but the top level, and leaves no bands."""
    return np.pad(oracles.random_hermitian(np.random.default_rng(0), size - 1), (0, 1))


@pytest.mark.slow
def test_without_bands_a_slow_decay_beside_dephasing_is_kept_or_named():
    def top(size, dephasing):
        level = np.eye(size)[-1]
        system = ig.System(
            dense_drift(size), jumps=[0.2**0.5 * np.eye(size, k=size - 1), dephasing**0.5 * np.diag(level)]
        )
        return ig.evolve(system, ig.Pulse(None, None, np.ones(1, np.float32)), level)[-1, -1].real

    assert_close(top(24, 1e8), np.exp(-0.2), 2e-6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = abs(float(top(33, 1e4)) - np.exp(-0.2))
    assert error < 2e-4 or ["lost a slow rate" in str(warning.message) for warning in caught] == [True]


def test_float64_has_a_limit_too():
    assert warnings_of(lambda: problem_at(1e9, np.float64)(flat(1.0, 1.0))) == []
    assert len(warnings_of(lambda: problem_at(2.5e15, np.float64)(flat(1.0, 1.0)))) == 1


def test_the_rounding_of_a_frame_that_was_taken_off_does_not_end_a_float32_run():
    a, b = np.kron(oracles.LOWER.real, np.eye(2)), np.kron(np.eye(2), oracles.LOWER.real)
    frame = 2 * np.pi * 5 * (a.T @ a + b.T @ b)

    @jax.jit
    def size(detuning, coupling, decay=0.0, one_sided=0.0):
        lab = frame + detuning * (b.T @ b) + coupling * (a.T @ b + b.T @ a)
        dressed = jax.numpy.linalg.eigh(lab)[1]
        hamiltonian = dressed.T @ lab @ dressed - frame - 1j * decay * (a.T @ a) + one_sided * a
        return abs(ig.System(hamiltonian).hamiltonian).max()

    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("error")
        for detuning, coupling in np.random.default_rng(0).uniform([0.2, 0.02], [1, 0.1], (100, 2)):
            highest = detuning / 2 + np.hypot(detuning / 2, coupling)
            assert_close(size(detuning, coupling, 0.0, 0.0), highest, 1e-4)
        for fault in ((1e-2, 0.0), (0.0, 1e-2)):
            with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="must be Hermitian"):
                size(0.5, 0.05, *fault).block_until_ready()
        with pytest.warns(UserWarning, match="imaginary part"):
            size(0.5, 0.05, 1e-4, 0.0).block_until_ready()


@pytest.mark.filterwarnings("ignore:`hamiltonian` is not Hermitian")
@pytest.mark.parametrize("is_double", [False, True])
def test_a_hamiltonian_that_is_nothing_but_rounding_does_not_end_a_run(is_double):
    @jax.jit
    def size(lab, decay):
        energies, dressed = jax.numpy.linalg.eigh(lab)
        rest = dressed.conj().T @ lab @ dressed - jax.numpy.diag(energies + 1j * decay)
        return abs(ig.System(rest).hamiltonian).max()

    rng = np.random.default_rng(0)
    with jax.enable_x64(is_double):
        for _ in range(20):
            lab = np.diag(2 * np.pi * 5 * np.arange(4)) + oracles.random_hermitian(rng, 4)
            assert size(lab, 0.0) < (1e-12 if is_double else 5e-4)
        with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="must be Hermitian"):
            size(lab, 1e-3).block_until_ready()


def test_a_traced_decay_in_very_small_units_is_still_named():
    with pytest.warns(UserWarning, match="imaginary part -1e-20"):
        jax.block_until_ready(jax.jit(ig.System)(np.diag([0, 1e-20 - 1e-20j])))
