"""What the files in the `format-*` folders hold. They stand for users' files: never write them again."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ingrape as ig
from ingrape import controls

QUBIT = ig.Qubit(1.0, 0.1, 0.01)
U, N = np.array([0.3, -0.7, 0.2, 0.9]), np.array([0.5, 0.1, 2.0, 1.0])


def built_in_controls():
    piecewise = ig.PiecewiseConstant(U, N, duration=2.0, u_bounds=(-1, 1), n_bounds=(0, 3))
    spline = controls.Spline(U, N, duration=2.0, segments=4)
    return {
        "piecewise": piecewise,
        "squared": ig.PiecewiseConstant(U, w=N, times=[0, 0.1, 0.5, 1.5, 2.0]),
        "fourier": controls.Fourier(U, N, duration=2.0, segments=4),
        "spline": spline,
        "neural": controls.Neural(QUBIT, duration=2.0, segments=4, seed=0, width=3),
        "thermal": controls.Thermal(QUBIT, U, temperature=N, duration=2.0),
        "spectral": controls.Spectral(QUBIT, U, heights=N, centres=[0.9], widths=[0.3], duration=2.0),
        "frozen": controls.Frozen(piecewise, lambda control: control.u),
        "nested": controls.Filtered(controls.FreeDuration(spline, bounds=(1, 3)), 5.0),
    }


def experimental_control():
    """In `format-2/experiment.npz`."""
    polar = controls.Polar(abs(U), N, duration=2.0, amplitude_bounds=(0, [0, 1, 1, 0]), n=N)
    return controls.Carriers(controls.SlewLimited(polar, 0.5), [[1.0]], oversample=2)


def through_a_line():
    """In `format-3/line.npz`, and inside a `Mapped` in `format-3/mapped-line.npz`."""
    held = controls.Held(controls.Spline(U, N, duration=2.0, segments=4))
    return controls.Line(held, step_response=([0.3, 1.0, 9.0], [0.0, 1.2, 1.2]), oversample=2, tail=0.5)


def in_continuous_time(**options):
    """`format-7/checkpoint-refined.npz` stopped at 30 steps, after its steps had been refined."""
    guess = controls.Fourier([1.0, 2.0, 1.0], [1.0], duration=5.0, segments=2)
    return ig.optimize(penalised()[0], guess, accuracy=1e-9, **options)


def slew_limited():
    """With a worst case, so that its checkpoint holds places and a softer power."""
    problem, guess = first_example()
    return ig.Ensemble([problem, first_example(0.4)[0]], power=np.inf), controls.SlewLimited(guess, 5.0)


def result_of(control):
    terms = {"objective": np.float64(0.25)}
    return ig.Result(
        control, control(), np.float64(0.25), 2, ig.Status.max_steps, np.array([1, 0.5, 0.25]), terms
    )


def first_example(z=0.5, penalties=()):
    problem = ig.Problem(QUBIT, [0, 1], ig.Distance(ig.from_bloch([0, 0, z])), penalties=penalties)
    return problem, controls.paper_guess(duration=5.0, segments=10)


def penalised(z=0.5):
    return first_example(z, [ig.penalties.Energy(1e-4)])


def slow_line(omega):
    return 1 / (1 + 1.5j * omega)


def filtered(z=0.5):
    """Before checkpoints had format 5, the tail of this response wrapped round."""
    problem, guess = first_example(z)
    return problem, controls.Filtered(guess, transfer=slow_line)


def saturated(z=0.5):
    """Before checkpoints had format 5, the saturation's flat top was taken for a pin."""
    limit = np.array([0, 1, 1, 0])
    knob = ig.PiecewiseConstant(U * limit, N, duration=5.0, u_bounds=(-limit, limit))
    mixed = controls.Mapped(knob, lambda t, u, n: (u + jnp.minimum(n, 0.4), n))
    return first_example(z)[0], controls.Filtered(mixed, 3.0)


def half_filtered(z=0.5):
    """In `format-2/half-filtered*.npz`, whose pulses have an n that was averaged onto a uniform grid."""
    knob = ig.PiecewiseConstant(U, N, times=[0, 0.3, 1, 3, 5])
    return first_example(z)[0], controls.Filtered(knob, 6.0, on="u")


def under_limits(limit=1e-3, **options):
    """`format-8/checkpoint-limited.npz` and `format-4/infeasible.npz` stopped at 3 steps."""
    return ig.optimize(*penalised(), at_most={"objective": limit}, **options)


def jittered(control, key):
    return first_example(0.5 + 0.1 * jax.random.normal(key))[0](control)


def checkpointed_runs():
    """Each takes `max_steps` and `checkpoint`. The stored ones stopped at `max_steps=3`."""
    adam = optax.adam(0.1)
    return {
        "default": lambda **options: ig.optimize(*first_example(), **options),
        "adam": lambda **options: ig.optimize(*first_example(), adam, **options),
        "keyed": lambda **options: ig.optimize(jittered, first_example()[1], adam, key=0, **options),
        "sweep": lambda **options: ig.sweep(first_example, np.array([0.5, 0.4]), **options),
        "shared": lambda **options: ig.sweep(first_example, np.linspace(0.1, 0.5, 5), adam, **options),
        "penalised": lambda **options: ig.optimize(*penalised(), **options),
        "slew": lambda **options: ig.optimize(*slew_limited(), **options),
        "penalised-sweep": lambda **options: ig.sweep(penalised, np.array([0.5, 0.4]), **options),
        "filtered": lambda **options: ig.optimize(*filtered(), **options),
        "saturated": lambda **options: ig.optimize(*saturated(), adam, **options),
        "filtered-sweep": lambda **options: ig.sweep(filtered, np.array([0.5, 0.4]), adam, **options),
    }
