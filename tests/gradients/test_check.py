import equinox as eqx
import jax
import numpy as np
import oracles
import pytest
from cases import START, TARGET, first_example, guess

import ingrape as ig
from ingrape._transforms import custom_gradients


def by_scipy(control):
    model, pulse = oracles.qubit(), control()
    by_u, by_n, _ = model.gradient(*oracles.arrays(pulse), START, 2 * (model.replay(pulse, START) - TARGET))
    return by_u, 2 * np.asarray(control.w) * by_n


@pytest.mark.slow
def test_every_engine_and_a_right_gradient_agree_with_mpmath():
    report = ig.check_gradients(first_example(), guess(), by_scipy, mpmath=True)
    assert report.reference == "mpmath"
    assert [row.method for row in report.rows] == [
        "expm",
        "analytic",
        "wilcox",
        "finite differences",
        "supplied",
    ]
    assert max(row.relative for row in report.rows if row.method != "finite differences") < 1e-12
    assert "worst segment" in str(report)
    assert report


@pytest.mark.parametrize(
    ("plant", "place"),
    [
        (lambda u, w, control: (-u, w), "u["),
        (lambda u, w, control: (u, w / (2 * control.w)), "w["),
        (lambda u, w, control: (u * (1 + 1e-6 * (np.arange(10) == 7))[:, None], w), "u[7, 0]"),
        (lambda u, w, control: (u, np.where(np.arange(10)[:, None] == 2, np.nan, w)), "w[2, 0]"),
    ],
    ids=["wrong sign", "missing 2w", "one segment", "NaN"],
)
def test_planted_errors_are_caught(plant, place):
    report = ig.check_gradients(first_example(), guess(), lambda control: plant(*by_scipy(control), control))
    assert not report
    assert [row.method for row in report.rows if not row.passed] == ["supplied"]
    assert report["supplied"].parameter.startswith(place)
    assert f"[{report['supplied'].segment}, 0]" in report["supplied"].parameter
    assert "FAILED: supplied" in str(report)


@pytest.mark.slow
def test_a_gate_with_controls_on_their_bounds():
    problem = ig.GateProblem(ig.System(*oracles.ladder(3)), oracles.SX, subspace=[0, 1])
    control = ig.PiecewiseConstant([1, -2, 0.3], [0, 1, 0], duration=3.0, u_bounds=(-2, 1))
    report = ig.check_gradients(problem, control, eqx.filter_grad(problem))
    assert [(row.method, row.passed) for row in report.rows] == [
        (method, True) for method in ("wilcox", "finite differences", "supplied")
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("size", "jumps", "engine"), [(2, 1, "bloch"), (3, 0, "kets")])
def test_every_engine_that_applies_has_a_row(size, jumps, engine):
    model = oracles.random_model(np.random.default_rng(0), size, 1, jumps, ())
    problem = ig.GateProblem(ig.System(*model), np.eye(size)[::-1])
    report = ig.check_gradients(problem, ig.PiecewiseConstant([0.3, -1.0], duration=2.0))
    assert report.passed
    assert [row.method for row in report.rows] == [engine, "wilcox", "finite differences"]


@jax.custom_vjp
def square_with_a_wrong_gradient(x):
    return x**2


square_with_a_wrong_gradient.defvjp(lambda x: (x**2, x), lambda x, cotangent: (3 * x * cotangent,))


def test_a_loss_of_ones_own_is_checked_in_both_modes():
    report = ig.check_gradients(lambda control: (control().u ** 3 * control().n).sum(), guess())
    assert (report.reference, report.passed) == ("reverse mode", True)
    assert [row.method for row in report.rows] == ["forward mode", "finite differences"]

    report = ig.check_gradients(lambda pulse: square_with_a_wrong_gradient(pulse.u).sum(), guess()())
    assert [(row.method, row.passed) for row in report.rows] == [("finite differences", False)]
    assert "Forward mode is left out" in str(report)
    with pytest.raises(ValueError, match="`mpmath` needs a Problem"):
        ig.check_gradients(lambda control: control.u.sum(), guess(), mpmath=True)


@pytest.mark.slow
def test_an_engine_whose_forward_mode_alone_is_wrong_fails(monkeypatch):
    original = custom_gradients._Tangent.run
    monkeypatch.setattr(custom_gradients._Tangent, "run", lambda *both: [1.001 * original(*both)[0]])
    report = ig.check_gradients(first_example(), guess(segments=3))
    assert report["analytic"].relative < 1e-12
    assert [row.method for row in report.rows if not row.passed] == ["analytic", "wilcox"]
    jax.clear_caches()
