import numpy as np
import oracles
import pytest
from cases import START, TARGET, assert_close, first_example, guess

import ingrape as ig
from ingrape import gradients


def error(method, pulse, *arguments):
    model = oracles.qubit()
    exact = model.gradient(*oracles.arrays(pulse), START, 2 * (model.replay(pulse, START) - TARGET))[0]
    return abs(method(first_example(), pulse, *arguments).u - exact).max() / abs(exact).max()


@pytest.mark.slow
def test_the_trapezoidal_rule_is_of_second_order_in_its_nodes():
    coarse, fine = (error(gradients.trapezoid_gradient, guess()(), nodes) for nodes in (5, 9))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.02)


@pytest.mark.slow
def test_first_order_grape_is_of_first_order_in_the_step():
    coarse, fine = (error(gradients.first_order_gradient, guess(segments)()) for segments in (50, 100))
    assert np.log2(coarse / fine) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_the_literal_eigenbasis_is_exact_away_from_repeated_roots():
    assert error(gradients.diagonalized_gradient, guess()()) < 1e-12


@pytest.mark.slow
def test_unguarded_expm_is_exact_on_short_segments_and_fails_on_stiff_ones():
    pulse = guess()()
    assert error(gradients.unguarded_gradient, pulse) < 1e-12
    stiff = ig.Pulse(pulse.u, pulse.n.at[0].set(1e9), pulse.dt)
    assert not error(gradients.unguarded_gradient, stiff) < 0.1  # the error may be NaN


@pytest.mark.slow
def test_the_papers_jacobian():
    by_u, by_w = gradients.paper_jacobian(ig.Qubit(1.0, 0.1, 0.01), guess(), START)
    for axis, pauli in enumerate((oracles.SX, oracles.SY, oracles.SZ)):
        exact_u, exact_n, _ = oracles.qubit().gradient(*oracles.arrays(guess()()), START, pauli)
        assert_close(by_u[:, axis], exact_u[:, 0], 1e-14)
        assert_close(by_w[:, axis], (2 * guess().w * exact_n)[:, 0], 1e-14)


@pytest.mark.slow
def test_the_error_map_shows_the_eigenbasis_failing_beside_the_triple_root():
    errors = gradients.error_map([1.0, 8**0.5 + 1e-11], [0.5, 27**0.5])
    for engine in ("analytic", "wilcox", "expm"):
        assert max(errors.state[engine].max(), errors.gradient[engine].max()) < 1e-14
    assert errors.gradient["diagonalized"][0, 0] < 1e-14 < 1e-9 < errors.gradient["diagonalized"][1, 1]
    ax = ig.plot.error_map(errors, "diagonalized")
    lines = {line.get_label(): line.get_data() for line in ax.lines}
    p, _, discriminant = ig.qubit.cubic(*lines[r"$\Delta = 0$"])
    assert_close(discriminant / (1 + abs(p)) ** 3, 0, 1e-9)
    assert_close(np.array(lines["triple point"])[:, 1], [8**0.5, 27**0.5], 1e-15)
