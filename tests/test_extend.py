"""Users' subclasses of the public base classes. The manual's page "Extending ingrape" has the plain cases."""

import dataclasses
import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import START, assert_close, first_example, guess, sample

import ingrape as ig
from ingrape import controls, extend
from ingrape._support.recording import is_self_contained

REST = ig.Pulse(np.zeros(10), np.zeros(10), 0.5)
SETTINGS = {"level": 1, "scale": 1.0}


class Padded(extend.Wrapper):
    """The pulse twice, and then one unit of time with no drive."""

    control: ig.Control

    def transform_pulse(self, pulse, context):
        u, dt = jnp.concatenate([pulse.u, pulse.u, 0 * pulse.u[:1]]), jnp.r_[pulse.dt, pulse.dt, 1.0]
        return ig.Pulse(u, None, dt)


class Doubled(extend.Wrapper):
    control: ig.Control

    def transform_pulse(self, pulse, context):
        return ig.Pulse(2 * pulse.u, pulse.n, pulse.dt)


class DoubledWithin(Doubled):
    keeps_limits = True


def lasting(control, duration):
    return eqx.tree_at(lambda free: free.duration, controls.FreeDuration(control), jnp.array(duration))


def test_a_wrapper_that_changes_the_duration_passes_real_time_inwards():
    ramp = controls.SlewLimited(ig.PiecewiseConstant([0.0, 9, 9, 9], duration=8.0), 1.0)
    pulse = sample(lasting(Padded(ramp), 5.0))
    assert_close(pulse.dt, [0.5] * 8 + [1], 1e-14)
    assert_close(pulse.u[:, 0], [0, 0.5, 1, 1.5] * 2 + [0], 1e-14)


def test_a_duration_that_a_wrapper_cannot_reach_is_refused():
    class Squared(extend.Wrapper):
        control: ig.Control

        def transform_pulse(self, pulse, context):
            return ig.Pulse(pulse.u, None, pulse.dt**2)

    with pytest.raises(ValueError, match=r"Squared must last as long as FreeDuration asks.*inner_context"):
        lasting(Squared(ig.PiecewiseConstant([1.0], duration=1.0)), 3.0)()


def test_limits_hold_after_a_wrapper_only_if_it_keeps_them():
    class Bounded(ig.Control):
        u: jax.Array

        def __call__(self):
            return ig.Pulse(self.u, None, 1.0)

        def pulse_limits(self):
            return extend.Limits(u=(-1, 1), rate=0.5)

    inner = Bounded(jnp.array([0.0, 0.4, 0.8, 0.8]))
    assert_close(sample(DoubledWithin(inner)).u[:, 0], [0, 0.5, 1, 1], 1e-15)
    assert_close(sample(DoubledWithin(Doubled(inner))).u[:, 0], [0, 1.6, 3.2, 3.2], 1e-15)


def test_a_released_control_may_have_fields_with_everyday_names():
    class Mine(ig.Control):
        limits: tuple
        step_sizes: jax.Array
        sample: int

        def __call__(self):
            return ig.Pulse(self.step_sizes, None, 1.0)

    assert_close(controls.SlewLimited(Mine((0, 1), jnp.array([0.0, 3.0]), 2), 1.0)().u[:, 0], [0, 1], 1e-15)


def test_states_answer_alike_as_kets_and_as_matrices():
    rng = np.random.default_rng(0)
    kets, operator = (
        np.array([oracles.random_ket(rng, 3) for _ in range(2)]),
        oracles.random_hermitian(rng, 3),
    )
    matrices = kets[:, :, None] * kets[:, None].conj()
    for states in (extend.States.from_kets(kets, np.array([0.3, 1])), extend.States.from_matrices(matrices)):
        assert_close(states.matrices(), matrices, 1e-15)
        assert_close(states.populations(), abs(kets) ** 2, 1e-15)
        assert_close(states.expectation(operator), np.einsum("sij,ji->s", matrices, operator).real, 1e-14)
        others = extend.States.from_kets(kets[::-1])
        assert_close(states.expectation(others), [abs(np.vdot(*kets)) ** 2] * 2, 1e-15)


class Level(extend.Objective):
    def state_losses(self, states):
        return states.populations()[:, SETTINGS["level"]]


class Scaled(extend.Engine):
    """Wrong on purpose."""

    def propagate(self, system, pulse, states, keep_edges):
        return extend.States.from_matrices(SETTINGS["scale"] * states.matrices())


@pytest.mark.slow
def test_an_objective_and_an_engine_that_read_a_global_never_go_stale(monkeypatch):
    problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), np.diag([0.25, 0.75]), Level(), engine=Scaled())
    for name, value, expected in (("level", 1, 0.75), ("level", 0, 0.25), ("scale", 2.0, 0.5)):
        monkeypatch.setitem(SETTINGS, name, value)
        assert problem(REST) == expected
        assert ig.optimize(problem, guess(), ig.adaptive_descent(1.0), max_steps=0).value == expected


class Excitation(extend.AbstractProblem):
    """It builds its system from a number, as a user's may."""

    decay: jax.Array

    def evolutions(self):
        return [extend.Evolution(ig.System(*lossy(self.decay)), [0, 1, 0])]

    def evaluate_states(self, pulse, evolved):
        return extend.Evaluation({"objective": evolved[0].final.populations()[0, 1]})


@extend.self_contained
class DeclaredExcitation(Excitation):
    pass


def lossy(decay):
    a = oracles.lowering(3)
    return oracles.Model(a.T @ a, [a + a.T], [decay * a])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "decays"), [(Excitation, [0.0, 0.3]), (Excitation, [0.0, 0.0]), (DeclaredExcitation, [0.0, 0.3])]
)
def test_a_sweep_of_a_users_problem_whose_lanes_turn_out_open_or_closed(kind, decays):
    control = ig.PiecewiseConstant([0.4, -0.2], duration=1.0)
    result = ig.sweep(lambda decay: (kind(decay), control), decays, ig.adaptive_descent(1.0), max_steps=0)
    exact = [lossy(decay).replay(control(), np.diag([0, 1, 0]))[1, 1].real for decay in decays]
    assert_close(result.value, exact, 1e-13)


def test_a_problem_that_hides_its_systems_cannot_be_closed_in_silence():
    with pytest.raises(TypeError, match="must define `closed`"):
        Excitation(jnp.array(0.3)).closed()


@pytest.mark.slow
def test_a_subclass_of_ensemble_keeps_its_worst_case_through_the_plain_methods():
    class Mine(ig.Ensemble):
        def loss_info(self):
            return super().loss_info()

    members = [first_example(oracles.density([0, 0, z])) for z in (0.2, 0.6)]
    result = ig.optimize(Mine(members, power=np.inf), guess())
    assert_close(result.value, 0.2**2 / 2, 1e-7)  # half way between the two targets


def test_a_penalty_is_named_after_its_class_and_a_repeated_name_is_numbered():
    class FinalHeight(extend.Penalty):
        def evaluate_term(self, system, pulse, evolved):
            return system.omega * evolved.final.expectation(np.diag([0, 1]))[0]

    terms = first_example(penalties=[FinalHeight(), FinalHeight()]).terms(REST)
    assert list(terms) == ["objective", "final_height", "final_height_2"]
    assert_close(terms["final_height"], np.exp(-0.05), 1e-14)


def test_what_a_subclass_returns_wrongly_is_named():
    class Unsummed(extend.Objective):
        def state_losses(self, states):
            return states.populations()

    class Complex(extend.Penalty):
        def evaluate_term(self, system, pulse, evolved):
            return 1j

    class Bare(extend.AbstractProblem):
        def evolutions(self):
            return [extend.Evolution(qubit, START)]

        def evaluate_states(self, pulse, evolved):
            return pulse.duration

    class Holding(Scaled):
        table: np.ndarray

    qubit = ig.Qubit(1.0, 0.1, 0.01)
    for call, message in (
        (lambda: Unsummed()([1, 0]), r"`Unsummed.state_losses` must return one real number for each state"),
        (lambda: first_example(penalties=[Complex()])(REST), r"`Complex.evaluate_term` must.*a complex one"),
        (lambda: Bare()(REST), r"`Bare.evaluate_states` must return Evaluation"),
        (lambda: ig.trajectory(qubit, REST, START, engine=Scaled()), r"'scaled' must.*\(11, 1, 2, 2\)"),
        (lambda: ig.evolve(qubit, REST, START, engine=Scaled), r"Make one first, as in Scaled"),
        (lambda: ig.evolve(qubit, REST, START, engine=Holding(np.ones(2))), r"it holds an array"),
    ):
        with pytest.raises(TypeError, match=message):
            call()


@pytest.mark.parametrize(
    "base",
    [ig.Control, extend.Wrapper, extend.Objective, extend.Penalty, extend.AbstractProblem, extend.Engine],
)
def test_a_base_class_has_no_private_method_for_built_in_classes_to_override(base):
    fields = {field.name for field in dataclasses.fields(base)}
    private = {name for name in vars(base) if name[0] == "_" and name[:2] != "__"} - fields - {"_abc_impl"}
    assert not private
    assert all(
        method.__doc__ or name in vars(ig.Control)
        for name, method in vars(base).items()
        if inspect.isfunction(method) and name[0] != "_"
    )


def test_an_evolution_in_a_field_is_self_contained_unless_its_system_holds_a_function():
    drives = [oracles.SX]
    assert is_self_contained(ig.extend.Evolution(ig.System(oracles.SZ, drives), [1, 0]))
    driven = ig.System([oracles.SZ, [oracles.SX, lambda t: t]], drives)
    assert not is_self_contained(ig.extend.Evolution(driven, [1, 0]))
