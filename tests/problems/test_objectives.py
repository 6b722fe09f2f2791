import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import START, assert_close, guess
from scipy.linalg import expm, sqrtm

import ingrape as ig


def normalised(factor):
    return factor / np.linalg.norm(factor)


@jax.jit
@jax.value_and_grad
def fidelity_along(h, a, da, b, db):
    rho, sigma = ((x + h * dx) @ (x + h * dx).conj().T for x, dx in ((a, da), (b, db)))
    return 1 - ig.Infidelity(sigma / jnp.trace(sigma))(rho / jnp.trace(rho))


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize(
    "spectra",
    [
        ((1, 2, 3, 4), (4, 1, 2, 2)),
        ((1, 0, 0, 0), (1, 2, 3, 4)),
        ((1, 2, 3, 4), (1, 0, 0, 0)),
        ((1, 0, 0, 0), (1, 0, 0, 0)),
        ((1, 2, 0, 0), (1, 2, 3, 4)),
        ((1, 2, 3, 4), (1, 1, 0, 0)),
        ((1, 2, 3, 0), (1, 3, 0, 0)),
        ((1, 1, 1, 1), (1, 1, 1, 1)),
        ((1, 1, 1, 1), (1, 1, 2, 2)),
    ],
    ids=str,
)
def test_fidelity_and_its_derivative_at_any_rank_and_with_equal_eigenvalues(size, spectra):
    rng, factors = np.random.default_rng(0), []
    for spectrum in np.array(spectra)[:, :size]:
        unitary = expm(1j * oracles.random_hermitian(rng, size))
        factors += [normalised(unitary * spectrum**0.5), oracles.random_matrix(rng, size) * (spectrum > 0)]
    a, da, b, db = factors

    def exact(h):
        return oracles.exact_fidelity(normalised(a + h * da), normalised(b + h * db))

    value, slope = fidelity_along(0.0, *factors)
    assert_close(value, exact(0), 1e-13)
    assert_close(slope, oracles.slope(exact), 1e-10)


def test_the_qubit_fidelity_has_the_papers_derivative():
    r, target = np.array([0.1, -0.5, 0.3]), np.array([0.6, 0.2, -0.4])
    rho, root = oracles.density(r), sqrtm(oracles.density(target))
    inner = sqrtm(root @ rho @ root)
    derivative = np.trace(inner) * root @ np.linalg.inv(inner) @ root
    ours = jax.jit(jax.grad(lambda r: 1 - ig.Infidelity(ig.from_bloch(target))(ig.from_bloch(r))))(r)
    assert_close(ours, oracles.bloch(derivative) / 2, 1e-13)


def test_objectives_on_a_stack_are_averaged_and_targets_pair_with_states():
    rng, model, pulse = np.random.default_rng(1), oracles.qubit(), guess()()
    starts, targets = (np.array([oracles.random_state(rng, 2) for _ in range(3)]) for _ in range(2))
    finals = [model.replay(pulse, rho) for rho in starts]
    roots = [(sqrtm(rho), sqrtm(sigma)) for rho, sigma in zip(finals, targets, strict=True)]
    expected = [
        (ig.Distance(targets), list(map(oracles.distance, finals, targets))),
        (ig.Distance(targets[0]), [oracles.distance(rho, targets[0]) for rho in finals]),
        (ig.Infidelity(targets), [1 - oracles.exact_fidelity(*pair) for pair in roots]),
        (ig.Expectation(oracles.SY), [-oracles.bloch(rho)[1] for rho in finals]),
        (ig.Expectation(oracles.SY, maximize=False), [oracles.bloch(rho)[1] for rho in finals]),
        (lambda rho: jnp.trace(rho @ rho).real, [np.linalg.norm(rho) ** 2 for rho in finals]),
    ]
    problems = [ig.Problem(ig.Qubit(1.0, 0.1, 0.01), starts, objective) for objective, _ in expected]
    values, residuals = jax.jit(lambda pulse: ([p(pulse) for p in problems], problems[0].residuals(pulse)))(
        pulse
    )
    assert_close(values, [np.mean(losses) for _, losses in expected], 1e-13)
    assert_close(residuals @ residuals, values[0], 1e-14)


def test_a_nan_from_a_users_objective_is_not_silent():
    problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), START, lambda rho: jnp.sqrt(-rho[0, 0].real))
    with pytest.raises(ValueError, match="not finite"):
        problem(guess())


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [(3, 3), (3, 2), (2, 3)])
def test_the_third_derivative_of_a_mixed_fidelity(ranks):
    rng = np.random.default_rng(0)
    start, step, target = (oracles.random_matrix(rng, 3, rank) for rank in (ranks[0], *ranks))
    target /= np.linalg.norm(target)

    def loss(x):
        factor = start + x * step
        return ig.Infidelity(target @ target.conj().T)(factor @ factor.conj().T / (abs(factor) ** 2).sum())

    def exact(x):
        return 1 - oracles.exact_fidelity((start + x * step) / np.linalg.norm(start + x * step), target)

    points = np.linspace(-0.04, 0.04, 21)
    fitted = np.polynomial.Polynomial.fit(points, list(map(exact, points)), 10)
    assert_close(jax.jit(jax.grad(jax.hessian(loss)))(0.0), fitted.deriv(3)(0), 1e-6)
