import jax
import mpmath
import numpy as np
import pytest
from cases import assert_close
from scipy.linalg import expm

import ingrape as ig
from ingrape.qubit import Case

ROOT2 = 2**0.5
POINTS = {
    "complex pair": (0.7, 0.3, Case.distinct),
    "three real": (4.0, 8.2, Case.distinct),
    "weak drive": (1e-7, 0.3, Case.distinct),
    "negative omega": (-0.7, -0.3, Case.distinct),
    "double": (3.0, 4 * ROOT2, Case.double),
    "other double": (3.0, 2.5 * 5**0.5, Case.double),
    "triple": (2 * ROOT2, 27**0.5, Case.triple),
    "triple, u < 0": (-2 * ROOT2, 27**0.5, Case.triple),
    "undriven": (0.0, 0.4, Case.undriven),
    "closed": (1.3, 0.0, Case.closed),
    "free": (0.0, 0.0, Case.undriven),
}


def matrix(u, n):
    return np.array([[-n, 1, 0], [-1, -n, -u], [0, u, -2 * n]])


@pytest.fixture(scope="module")
def spectra():
    def describe(u, n):
        return (
            ig.qubit.case(u, n),
            ig.qubit.cubic(u, n),
            ig.qubit.eigenvalues(u, n),
            ig.qubit.jordan_form(u, n),
        )

    us, ns, _ = np.array(list(POINTS.values())).T
    batch = jax.tree.map(np.asarray, jax.jit(jax.vmap(describe))(us, ns))
    return {name: jax.tree.map(lambda x, k=k: x[k], batch) for k, name in enumerate(POINTS)}


@pytest.mark.parametrize("name", POINTS)
def test_each_case_has_its_jordan_form(spectra, name):
    (u, n, expected), (case, (p, q, discriminant), values, (vectors, jordan)) = POINTS[name], spectra[name]
    assert case == expected
    assert_close(np.poly(matrix(u, n) + 4 * n / 3 * np.eye(3)), [1, 0, 3 * p, 2 * q], 1e-12)
    assert discriminant == pytest.approx(p**3 + q**2, abs=1e-13)
    assert_close(np.poly(values), np.poly(matrix(u, n)), 1e-14, 1e-13)
    assert_close(vectors @ jordan @ np.linalg.inv(vectors), matrix(u, n), 1e-12)
    assert np.count_nonzero(np.triu(jordan, 1)) == {Case.double: 1, Case.triple: 2}.get(expected, 0)


def test_the_misprinted_double_root_and_chain_are_corrected(spectra):
    assert_close(spectra["double"][2], np.array([-6, -5, -5]) * ROOT2, 1e-14)
    assert spectra["triple"][3][0][1, 1] == pytest.approx(-1 / (2 * ROOT2))


def test_cardano_agrees_with_mpmath():
    us, ns = 10 ** np.random.default_rng(0).uniform(-3, 3, (2, 40))
    for u, n, values in zip(us, ns, np.asarray(jax.jit(ig.qubit.eigenvalues)(us, ns)), strict=True):
        with mpmath.workdps(40):
            exact = np.array(mpmath.eig(mpmath.matrix(matrix(u, n).tolist()), right=False), complex)
        assert abs(exact[:, None] - values).min(1).max() < 1e-12 * abs(exact).max()


def test_one_point_gives_a_named_case():
    assert ig.qubit.case(3.0, 4 * ROOT2) is Case.double
    assert ig.qubit.case(3.0, 4 * ROOT2 + 1e-9) is Case.distinct


def test_segment_map_solves_the_bloch_equation():
    qubit, u, n, dt = ig.Qubit(2.0, 0.3, 0.2), 1.5, 0.7, 0.9
    assert_close(ig.qubit.scaled_controls(qubit, u, n), (0.45, 0.12), 1e-15)
    generator, pump = ig.qubit.bloch_equation(qubit, u, n)
    assert_close(generator, 2 * matrix(0.45, 0.12), 1e-15)
    assert_close(pump, [0, 0, 0.2], 0)
    exact = expm(dt * np.block([[generator, pump[:, None]], [np.zeros((1, 4))]]))
    assert_close(np.column_stack(jax.jit(ig.qubit.segment_map)(qubit, u, n, dt)), exact[:3], 1e-14)


def test_scaled_controls_refuse_the_rotating_frame():
    with pytest.raises(ValueError, match="omega"):
        ig.qubit.scaled_controls(ig.Qubit(0.0, 0.1, 0.1), 1.0, 1.0)
