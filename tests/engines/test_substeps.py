"""Evolution in continuous time, against SciPy's DOP853."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import shapes
from cases import assert_close
from oracles import SX, SZ
from scipy.integrate import quad, simpson

import ingrape as ig
from ingrape import controls, extend, penalties

A = oracles.lowering(3)
H0, DRIVES, NUMBER = np.diag([0, 0.7, 1.1]), [A + A.T, 1j * (A.T - A)], A.T @ A
KET = np.array([0.6, 0, 0.8j])
RHO = np.outer(KET, KET.conj())


def shift(t, xp=jnp):
    return 0.8 * xp.sin(2 * t)


def loss_rate(t, xp=jnp):
    return 0.3 * xp.cos(t)


def system_of(is_open):
    if not is_open:
        return ig.System([H0, [NUMBER, shift]], DRIVES, baths=[[]])
    return ig.System([H0, [NUMBER, shift]], DRIVES, [[A, loss_rate]], [[0.5 * A.T]])


def exact(case, is_open, stops=None):
    def shape(t):
        u, n = case.shape(t)
        return np.r_[u, shift(t, np)], is_open * np.r_[n, loss_rate(t, np) ** 2]

    model = oracles.Model(H0, [*DRIVES, NUMBER], [], [[0.5 * A.T], [A]])
    return model.integrated(shape, case.stops if stops is None else stops, RHO)


def marked(names, quick):
    marks = dict.fromkeys(quick, ()) | {"Line, uneven": (pytest.mark.slow, pytest.mark.exhaustive)}
    return [pytest.param(name, marks=marks.get(name, pytest.mark.slow)) for name in names]


@pytest.mark.parametrize("name", marked(shapes.SMOOTH | shapes.STEPS, ["Parametric"]))
def test_every_control_converges_at_fourth_order(name):
    """The known terms vary too, so a staircase has an error to converge as well."""
    case = (shapes.SMOOTH | shapes.STEPS)[name]()
    for is_open in (True, False):
        truth = exact(case, is_open)[-1]
        with warnings.catch_warnings(action="error"):
            coarse, fine = (
                abs(ig.evolve(system_of(is_open), case.control, KET, substeps=k) - truth).max()
                for k in (1, 2)
            )
        assert coarse < 3e-4
        assert fine < coarse / 13


@pytest.mark.parametrize("name", marked(shapes.STEPS, ["Held"]))
def test_a_staircase_stays_one(name):
    case, model = shapes.STEPS[name](), oracles.Model(H0, DRIVES, [], [[0.5 * A.T]])
    final = ig.evolve(ig.System(*model), case.control, KET, substeps=3)
    assert_close(final, model.integrated(case.shape, case.stops, RHO)[-1], 1e-11)


@pytest.mark.slow
def test_trajectories_channels_and_propagators():
    case = shapes.parametric()
    states, system = exact(case, True), system_of(True)
    assert_close(ig.trajectory(system, case.control, KET, substeps=2), states, 1e-6)
    assert_close(oracles.apply(np.array(ig.channel(system, case.control, substeps=2)), RHO), states[-1], 1e-6)
    ket = ig.propagator(system_of(False), case.control, substeps=2) @ KET
    assert_close(np.outer(ket, ket.conj()), exact(case, False)[-1], 1e-6)
    assert_close(ig.trajectory(system_of(False), case.control, KET, kets=True, substeps=2)[-1], ket, 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["analytic", "bloch", "wilcox", "kets", "expm"])
def test_each_engine_has_the_value_and_the_gradient_with_a_free_duration(engine):
    """The mixed n falls below −½ here, so that a stage amplifies."""
    model = oracles.qubit(1.0, 0.5, 0 if engine == "kets" else 0.01)
    system = ig.Qubit(1.0, 0.5, 0.01) if engine == "analytic" else ig.System(*model)
    problem = ig.Problem(system, [1, 0], ig.Infidelity([0.6, 0.8]), engine=engine, substeps=2)

    def formula(t, p, xp=jnp):
        return p[0] * xp.sin(3 * t), p[1] * xp.sin(2 * t - 1) ** 4

    def ours(p):
        free = controls.FreeDuration(controls.Parametric(formula, p[:2], duration=3.0, segments=6))
        return problem(eqx.tree_at(lambda control: control.duration, free, p[2]))

    def theirs(p):
        final = model.integrated(lambda t: formula(3 * t / p[2], p, np), [0, p[2]], np.diag([1, 0]))[-1]
        return 1 - (np.array([0.6, 0.8]) @ final @ [0.6, 0.8]).real

    point = np.array([1.5, 20.0, 2.5])
    value, gradient = jax.jit(jax.value_and_grad(ours))(point)
    assert_close(value, theirs(point), 1e-6)
    assert_close(gradient, [oracles.slope(lambda x, e=e: theirs(point + x * e)) for e in np.eye(3)], 3e-6)


@pytest.mark.slow
def test_it_composes_with_every_transformation(strict):
    problem = ig.Problem(
        system_of(True), KET, ig.Infidelity([0, 1, 0]), penalties=[penalties.Roughness(0.01)], substeps=1
    )
    control = controls.FreeDuration(shapes.SMOOTH["Line, delayed"]().control)

    def loss(duration):
        return problem(eqx.tree_at(lambda control: control.duration, control, duration))

    values = jax.jit(jax.vmap(loss))(3.1 + 1e-3 * np.arange(-2, 3))
    slope, curvature = jax.jit(lambda x: jax.jvp(jax.grad(loss), (x,), (1.0,)))(3.1)
    assert_close(slope, np.array(values) @ [1, -8, 0, 8, -1] / 12e-3, 1e-8)
    assert_close(curvature, np.array(values) @ [-1, 16, -30, 16, -1] / 12e-6, 1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_gradients_are_exact_for_the_steps_that_are_taken():
    problem = ig.GateProblem(
        system_of(True), SX, subspace=[0, 1], penalties=[penalties.ForbiddenLevels(1, [2])], substeps=1
    )
    assert ig.check_gradients(problem, shapes.SMOOTH["Carriers, stretched"]().control).passed


@pytest.mark.slow
def test_penalties_integrate_the_true_shape():
    case = shapes.parametric()
    costs = [
        penalties.Energy(1.0, on="n"),
        penalties.Roughness(1.0),
        penalties.ForbiddenLevels(1.0, [2]),
        lambda pulse: jnp.sum(pulse.u[:, 0] ** 4 * pulse.dt + jnp.minimum(pulse.n[:, 0], 0)),
    ]
    times = np.linspace(0, shapes.T, 601)
    truth = [
        quad(lambda t: case.shape(t)[1] ** 2, 0, shapes.T)[0],
        quad(lambda t: (4.5 * np.cos(3 * t)) ** 2 + (3 * np.sin(2 * t + 0.3)) ** 2, 0, shapes.T)[0],
        simpson(exact(case, True, times)[:, 2, 2].real, x=times),
        quad(lambda t: case.shape(t)[0][0] ** 4, 0, shapes.T)[0],
    ]
    problems = (
        ig.Problem(system_of(True), KET, ig.Infidelity(KET), penalties=costs, substeps=k) for k in (1, 2)
    )
    coarse, fine = (abs(np.array([*each.terms(case.control).values()][1:]) / truth - 1) for each in problems)
    assert np.all(coarse < 1e-4)
    assert np.all(fine < coarse / 13 + 1e-13)


def test_the_roughness_of_steps_and_a_sum_over_samples_do_not_depend_on_substeps():
    case, cost = shapes.uneven(), [penalties.Roughness(1.0), lambda pulse: jnp.sum(pulse.u**2)]
    problem = ig.Problem(system_of(False), KET, ig.Infidelity(KET), penalties=cost, substeps=2)
    spacing = np.diff(case.stops[1:] + case.stops[:-1]) / 2
    assert_close(
        problem.terms(case.control)["roughness"], np.sum(np.diff(shapes.U[:6].T) ** 2 / spacing), 1e-11
    )
    assert_close(problem.terms(case.control)["penalty"], np.sum(shapes.U[:6] ** 2), 1e-13)


def sampled(control, count=9):
    shape, fractions = control.continuous_shape(), jnp.linspace(0.01, 0.99, count)
    return (np.array(each) for each in (shape.times(fractions), *shape.at(fractions)))


def test_limits_hold_between_the_samples():
    bounded = controls.Fourier(3 * shapes.U[:3], [0, 1], duration=3.0, segments=12, u_bounds=(-1, 1))
    _, u, n = sampled(bounded)
    assert (u.min(), u.max(), n.min()) == (-1, 1, 0)
    times, u, _ = sampled(limited := controls.SlewLimited(bounded, 0.5))
    assert_close(u[:, 4], limited().u, 1e-15)
    assert np.max(abs(u - u[:, 4:5]) - 0.5 * abs(times - times[:, 4:5])[..., None]) < 1e-15
    assert abs(u).max() <= 1


def test_a_switch_between_the_grid_points_is_named():
    def on(t):
        return jnp.where(t < 1.26, 1.0, 0.0) + 0.3 * jnp.sin(t)

    known, rest = ig.System([0 * SZ, [SX, on]]), ig.Pulse(None, None, np.full(12, 0.25))
    with pytest.warns(UserWarning, match="known term jumps at t = 1.26,"):
        ig.evolve(known, rest, [1, 0])
    square = controls.Parametric(lambda t, p: p * on(t), 1.0, duration=3.0, segments=3)
    with pytest.warns(UserWarning, match="control jumps at t = 1.26,"):
        ig.evolve(ig.System(SZ, [SX]), square, [1, 0], substeps=1)
    with warnings.catch_warnings(action="error"):
        ig.evolve(known, ig.Pulse(None, None, np.full(12, 0.21)), [1, 0])
        ig.evolve(ig.System([0 * SZ, [SX, lambda t: abs(t - 1.26)]]), rest, [1, 0])


class Doubled(controls.Fourier):
    def __call__(self):
        pulse = super().__call__()
        return ig.Pulse(2 * pulse.u, pulse.n, pulse.dt)


class Negated(extend.Wrapper):
    control: ig.Control

    def transform_pulse(self, pulse, context):
        return ig.Pulse(-pulse.u, pulse.n, pulse.dt)


class Holder(ig.Control):
    waveform: ig.Control
    """A field may have the name of the method."""
    gain: jax.Array

    def __call__(self):
        pulse = self.waveform()
        return ig.Pulse(self.gain * pulse.u, pulse.n, pulse.dt)


@pytest.mark.parametrize(
    "make",
    [
        Doubled,
        lambda *a, **k: Negated(controls.Fourier(*a, **k)),
        lambda *a, **k: Holder(controls.Fourier(*a, **k), jnp.array(3.0)),
    ],
)
def test_a_class_that_hides_a_shape_is_named_and_keeps_its_own_pulse(make):
    control, model = make([1.0], duration=3.0, segments=12), oracles.Model(SZ, [SX])
    with pytest.warns(UserWarning, match=f"{type(control).__name__} gives only samples.*Held"):
        final = ig.evolve(system := ig.System(*model), control, [1, 0], substeps=2)
    assert_close(final, model.replay(control(), np.diag([1, 0])), 1e-13)
    problem = ig.Problem(system, [1, 0], ig.Infidelity([0, 1]))
    with pytest.raises(ValueError, match="sampling error is unknown"):
        problem.sampling_error(control)
    assert problem.sampling_error(controls.Held(control)) == 0


def test_bad_substeps_are_refused():
    problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance([1, 0]), substeps=2)
    for substeps in (0, -1, 1.5):
        with pytest.raises((TypeError, ValueError), match="`substeps`"):
            ig.evolve(problem.system, ig.Pulse([0], [0], 1.0), [0, 1], substeps=substeps)
    with pytest.raises(ValueError, match=r"same `substeps`.*2 and None"):
        ig.Ensemble([problem, ig.Problem(problem.system, [0, 1], problem.objective)])
