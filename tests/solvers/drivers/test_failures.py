"""A run keeps its work when a user's function fails, and on a machine that rounds differently."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from cases import assert_close
from scipy.interpolate import interp1d

import ingrape as ig
from ingrape._solvers.drivers.checkpoints.optimizer_identity import identity_of
from ingrape._solvers.methods.optax_method import OptaxMethod

END = {"of the table": 2.2}
FREE = ig.controls.FreeDuration(ig.PiecewiseConstant(np.full(10, 0.3), duration=2.0, u_bounds=(-1, 1)))


def table(t):
    return interp1d([0, END["of the table"]], [0.1, 0.1])(t)


def tabulated():
    system = ig.System([0 * oracles.SZ, [oracles.SZ, table]], [oracles.SX / 2])
    return ig.Problem(system, [1, 0], ig.Infidelity([0, 1]), engine="expm")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["optimize", "sweep"])
def test_a_table_that_ends_during_a_run_is_named_and_the_run_can_go_on(kind, tmp_path, monkeypatch, caplog):
    def solve(**options):
        if kind == "optimize":
            return ig.optimize(tabulated(), FREE, optax.adam(0.01), max_steps=40, **options)
        return ig.sweep(lambda _: (tabulated(), FREE), range(2), optax.adam(0.01), max_steps=40, **options)

    message = r"^the coefficient of `hamiltonian\[1\]` fails at t = 2.2\d+, with ValueError"
    with pytest.raises(ValueError, match=message) as caught:
        solve(checkpoint=tmp_path / "run.npz")
    assert len(str(caught.value)) < 230
    assert not caplog.records
    best = caught.value.result if kind == "optimize" else caught.value.result.best()
    final = oracles.Model(0.1 * oracles.SZ, [oracles.SX / 2]).replay(best.pulse, np.diag([1, 0]))
    assert_close(best.value, final[0, 0].real, 1e-13)
    assert 2.19 < 0.95 * best.pulse.duration <= 2.2  # one more step takes the last midpoint past the end

    monkeypatch.setitem(END, "of the table", 9.0)
    assert_close(solve(checkpoint=tmp_path / "run.npz").history, solve().history, 1e-14)


@pytest.mark.slow
def test_a_table_that_ends_after_the_last_midpoint_gives_a_result_and_a_warning():
    with pytest.warns(UserWarning, match="has no value in a part of the pulse"):
        result = ig.optimize(tabulated(), FREE, optax.adam(0.01), max_steps=25)
    assert 2.2 < result.pulse.duration < 2.2 / 0.95


def test_a_checkpoint_resumes_where_a_small_loss_rounds_differently_but_not_for_another_loss(tmp_path):
    def solve(parts, floor, max_steps):
        """The loss is 1 − F, where F is summed from so many parts."""

        def loss(control):
            fidelity = jnp.exp(-floor - 1e-6 * jnp.sum((control.u - 0.999) ** 2))
            return 1 - jnp.sum(fidelity * parts / parts.sum())

        guess = ig.PiecewiseConstant(np.ones(3), duration=1.0)
        return ig.optimize(loss, guess, optax.sgd(1e4), max_steps=max_steps, checkpoint=tmp_path / "run.npz")

    first, *others = np.random.default_rng(0).uniform(size=(6, 7))
    start = solve(first, 0.0, 1).history[0]
    (tmp_path / "run.npz").rename(tmp_path / "kept.npz")
    for parts in others:
        (tmp_path / "run.npz").write_bytes((tmp_path / "kept.npz").read_bytes())
        assert solve(parts, 0.0, 3).history[0] == start
    kept = (tmp_path / "run.npz").read_bytes()
    with pytest.raises(ValueError, match=r"another problem.* It is left as it is"):
        solve(first, 1e-11, 5)
    assert (tmp_path / "run.npz").read_bytes() == kept


def test_an_optimiser_is_recognised_if_its_numbers_differ_only_by_rounding():
    def identity(rate):
        return identity_of(OptaxMethod(optax.sgd(rate)).bound_to(FREE))

    stored = jax.tree.map(np.asarray, identity(0.1).entries())
    assert identity(np.nextafter(0.1, 1).item()).matches(stored)
    assert not identity(0.1 + 1e-12).matches(stored)
