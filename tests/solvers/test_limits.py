"""Optimisation within an experiment's limits, against SciPy's SLSQP and replays by SciPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from cases import assert_close
from oracles import SX, SY, SZ
from scipy.optimize import Bounds, minimize

import ingrape as ig
from ingrape.controls import Carriers, Filtered, FreeDuration, Frozen, Mapped, Parametric, Polar, SlewLimited

M, RATE = 20, 1.0
HIGH = np.r_[0, np.full(M - 2, 1.2), 0]
NOISE = np.random.default_rng(1).uniform(-0.5, 0.5, (M, 2))
MODEL = oracles.Model(SZ / 2, [SX / 2, SY / 2])
GATE = ig.GateProblem(ig.System(*MODEL), SX)


def samples(duration, unit=1.0):
    high = HIGH[:, None] / unit
    return ig.PiecewiseConstant(NOISE / unit, duration=duration * unit, u_bounds=(-high, high))


def polar(duration):
    return Polar(abs(NOISE[:, 0]), 6 * NOISE[:, 1], duration=duration, amplitude_bounds=(0, HIGH))


def assert_playable(pulse, rate=RATE):
    u, _, dt = oracles.arrays(pulse)
    assert abs(np.diff(u, axis=0)).max() <= rate * dt[0] * (1 + 1e-13)
    assert abs(u).max() <= 1.2 * (1 + 1e-15)
    assert not u[[0, -1]].any()


def infidelity(pulse, model=MODEL):
    return oracles.gate_infidelity(model, oracles.arrays(pulse), SX, [0, 1])


@pytest.fixture(scope="module")
def best_short_gate():
    """There is too little time for the gate, so the bounds and the slew rate both bind."""
    steps = np.kron(np.diff(np.eye(M), axis=0), np.eye(2))
    rows, high = np.r_[steps, -steps], np.repeat(HIGH, 2)
    limit = {"type": "ineq", "fun": lambda x: RATE * 3.6 / M - rows @ x, "jac": lambda x: -rows}

    def loss(x):
        return oracles.gate_infidelity(
            MODEL, (x.reshape(M, 2), np.zeros((M, 0)), np.full(M, 3.6 / M)), SX, [0, 1]
        )

    return minimize(
        loss, 0.1 * high, bounds=Bounds(-high, high), constraints=limit, method="SLSQP", tol=1e-12
    ).fun


@pytest.mark.slow
def test_the_default_reaches_the_constrained_minimum_through_pulses_that_all_keep_the_limits(best_short_gate):
    seen = []
    result = ig.optimize(GATE, SlewLimited(samples(3.6), RATE), callback=seen.append)
    for step in seen:
        assert_playable(step.pulse)
    assert_close([result.value, infidelity(result.pulse)], best_short_gate, 0, 1e-6)
    assert result.status == ig.Status.stationary
    assert np.all(np.diff(result.history) < 0)
    assert_close(result.control.control.u, result.pulse.u, 1e-15)


@pytest.mark.slow
def test_it_does_so_in_any_units_and_comes_near_behind_a_map(best_short_gate):
    seconds = ig.GateProblem(ig.System(MODEL.hamiltonian * 1e9, MODEL.drives), SX)
    assert_close(
        ig.optimize(seconds, SlewLimited(samples(3.6, 1e-9), RATE * 1e18)).value, best_short_gate, 0, 1e-6
    )
    result = ig.optimize(GATE, SlewLimited(Mapped(samples(3.6), lambda t, u, n: (-u, n)), RATE))
    assert_playable(result.pulse)
    assert_close([result.value, infidelity(result.pulse)], best_short_gate, 0, 0.15)


@pytest.mark.slow
def test_the_least_loss_has_its_derivative_in_the_rate():
    def least(rate):
        return ig.optimize(GATE, SlewLimited(samples(3.6), rate)).value

    assert_close(jax.jit(jax.grad(least))(1.05), (least(1.051) - least(1.049)) / 0.002, 0, 1e-3)


ENDS = np.array([0, -1])
NESTED = {
    "polar": lambda: SlewLimited(polar(7.0), RATE),
    "frozen": lambda: Frozen(
        SlewLimited(
            ig.PiecewiseConstant(NOISE * (HIGH[:, None] > 0), duration=9.0, u_bounds=(-1.2, 1.2)), RATE
        ),
        lambda c: c.control.u[ENDS],
    ),
    "free and filtered": lambda: FreeDuration(Filtered(SlewLimited(samples(7.0), RATE), 6.0, oversample=2)),
    "carriers": lambda: SlewLimited(Carriers(polar(7.0), [[1.0]], oversample=2), RATE),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NESTED)
def test_nested_controls_converge_resume_and_are_rebuilt_from_a_file(name, tmp_path):
    whole = ig.optimize(GATE, NESTED[name]())
    assert infidelity(whole.pulse) < 1e-10
    assert_playable(whole.pulse)
    ig.optimize(GATE, NESTED[name](), max_steps=3, checkpoint=tmp_path / "checkpoint")
    assert_close(
        ig.optimize(GATE, NESTED[name](), checkpoint=tmp_path / "checkpoint").history, whole.history, 0
    )
    ig.save(tmp_path / "result", whole)
    assert_close(ig.load(tmp_path / "result").control().u, whole.pulse.u, 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.03), "function"], ids=["adam", "function"])
def test_other_optimisers_and_losses_leave_a_guess_that_is_out_of_reach(optimizer):
    arguments = (lambda c: GATE(c), None) if optimizer == "function" else (GATE, optimizer)
    result = ig.optimize(arguments[0], SlewLimited(samples(7.0), 0.5), arguments[1], tol=1e-8)
    assert infidelity(result.pulse) < 1e-8
    assert_playable(result.pulse, 0.5)


@pytest.mark.slow
def test_everything_at_once_in_a_sweep(tmp_path):
    hadamard, t = (SX + SZ) / 2**0.5, (np.arange(2 * M) + 0.5) * 7 / (2 * M)

    def build(w):
        systems = [
            ig.System([x * SZ, [SZ, lambda t: 0.2 * jnp.cos(w * t)]], MODEL.drives) for x in (0.49, 0.51)
        ]
        gates = [ig.GateProblem(system, SX, subspace=hadamard, free_phases=(2,)) for system in systems]
        limited = SlewLimited(Carriers(polar(7.0), [[w]], oversample=2), RATE * w)
        return ig.Ensemble(gates, power=np.inf), Mapped(limited, lambda t, u, n: (u / w, n))

    results = ig.sweep(build, np.array([1.0, 1.3]), tol=1e-6, checkpoint=tmp_path / "checkpoint")
    assert np.all(results.status == ig.Status.reached_tol)
    for lane, w in enumerate((1.0, 1.3)):
        u, n, dt = oracles.arrays(results.lane(lane).pulse)
        assert_playable(results.lane(lane).control())
        model = oracles.Model(0.51 * SZ, [*MODEL.drives, SZ])
        channel = model.channel(np.c_[u, 0.2 * np.cos(w * t)], n, dt)
        assert oracles.apply(channel, oracles.density([1, 0, 0]))[0, 1].real < -0.5 + 1e-5
    ig.save(tmp_path / "result", results.lane(1))
    assert_close(ig.load(tmp_path / "result", like=build(1.3)[1]).control().u, u, 1e-13)


@pytest.mark.slow
def test_a_parametric_pulse_in_seconds_ends_on_its_bound_and_loads_like_its_guess(tmp_path):
    def bell(t, p):
        return p["height"] * jnp.exp(-(((t - 20e-9) / p["width"]) ** 2))

    bounds = 0, {"height": 2e8, "width": None}
    guess = Parametric(bell, {"height": 1e8, "width": 2e-9}, duration=40e-9, segments=M, bounds=bounds)
    hurry = [lambda pulse: 1e-10 * jnp.abs(pulse.u[M // 4, 0])]
    result = ig.optimize(ig.GateProblem(ig.System(0 * SZ, [SX / 2]), SX, penalties=hurry), guess)
    assert result.control.parameters["height"] == 2e8
    assert_close(np.sum(result.pulse.u) * 2e-9, np.pi, 0.05)
    ig.save(tmp_path / "result", result)
    assert ig.load(tmp_path / "result", like=guess).control.parameters == result.control.parameters


class Ramp(ig.Control):
    ends: jax.Array
    level: jax.Array

    def __call__(self):
        return ig.Pulse(jnp.linspace(*self.ends, 4) + self.level, None, 0.5)

    def parameter_bounds(self):
        return Ramp([-1, 0], None), Ramp(0.1, 3)


@pytest.mark.parametrize(
    "optimizer",
    [
        None,
        pytest.param(optax.sgd(0.5), marks=pytest.mark.slow),
        pytest.param(ig.adaptive_descent(1.0), marks=pytest.mark.slow),
    ],
    ids=["default", "optax", "paper"],
)
def test_every_optimiser_keeps_to_a_subclass_s_bounds(optimizer):
    guess = FreeDuration(Ramp(jnp.array([5, 0], "float32"), jnp.array(0, "float32")), bounds=(2, 2))
    found = ig.optimize(
        lambda c: c().u[0, 0] - 3 * c().u[-1, 0], guess, optimizer, max_steps=30
    ).control.control
    assert (found.ends[0], found.level) == (-1, 3)
    assert 0.1 - 1e-8 < float(found.ends[1]) <= 0.1


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        (lambda c: (-1, 1), TypeError, "two copies of the control"),
        (lambda c: (c, eqx.tree_at(lambda c: c.level, c, -1)), ValueError, "`level`.*low ≤ high"),
        (lambda c: (c, eqx.tree_at(lambda c: c.ends, c, jnp.ones(3))), ValueError, r"`ends`.*shape \(2,\)"),
    ],
)
def test_bad_bounds_of_a_subclass_are_named(answer, error, message):
    class Bad(Ramp):
        def parameter_bounds(self):
            return answer(self)

    with pytest.raises(error, match=message):
        ig.optimize(lambda c: c().u.sum(), FreeDuration(Bad(jnp.zeros(2), jnp.zeros(()))))


@pytest.mark.slow
def test_the_worst_case_is_minimised_through_its_kinks():
    models = [oracles.Model(x * SZ, [SX / 2]) for x in (-0.3, 0.0, 0.1, 0.4)]
    members = [ig.Problem(ig.System(*model), [1, 0], ig.Infidelity([0, 1])) for model in models]
    result = ig.optimize(
        ig.Ensemble(members, power=np.inf),
        ig.PiecewiseConstant(NOISE[:8, 0] + 0.5, duration=7.0, u_bounds=(-1, 1)),
    )

    def losses(u):
        return np.array(
            [
                model.trajectory(u[:, None], np.zeros((8, 0)), np.full(8, 7 / 8), np.diag([1, 0]))[
                    -1, 0, 0
                ].real
                for model in models
            ]
        )

    found = np.asarray(result.pulse.u[:, 0])
    below = {"type": "ineq", "fun": lambda z: z[-1] - losses(z[:-1])}
    best = minimize(lambda z: z[-1], np.r_[found, 1], bounds=[(-1, 1)] * 9, constraints=below, tol=1e-12).fun
    assert_close(result.value, losses(found).max(), 1e-13)
    assert 1e-3 < best <= result.value * (1 + 1e-9) < 1.001 * best
