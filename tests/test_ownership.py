"""Nothing that the library holds changes when the caller reuses an array."""

import pickle
from functools import partial

import jax
import numpy as np
import oracles
import pytest
from cases import assert_close, guess

import ingrape as ig
from ingrape import controls, penalties
from ingrape._model.pulses.fixed import expose

QUBIT, X = ig.Qubit(1.0, 0.1, 0.01), oracles.SX


def aligned(values):
    """JAX uses such a buffer in place, without a copy."""
    values = np.asarray(values)
    raw = np.empty(values.nbytes + 64, np.uint8)
    buffer = raw[-raw.ctypes.data % 64 :][: values.nbytes].view(values.dtype).reshape(values.shape)
    buffer[...] = values
    return buffer


def test_jax_does_share_an_aligned_buffer():
    held = jax.block_until_ready(jax.device_put(buffer := aligned(np.ones(4))))
    buffer[:] = 2
    assert held[0] == 2


RAMP, STEPS = np.linspace(0.1, 1, 4), {"duration": 2.0}
MAKERS = {
    "pulse": lambda a: ig.Pulse(a(RAMP), a(RAMP), a(RAMP)),
    "piecewise": lambda a: ig.PiecewiseConstant(
        a(RAMP), w=a(RAMP), times=a(np.arange(5.0)), u_bounds=(0, a(RAMP))
    ),
    "spline": lambda a: controls.Spline(a(RAMP), a(RAMP), segments=4, **STEPS),
    "polar": lambda a: controls.Polar(a(RAMP), a(RAMP), n=a(RAMP), **STEPS),
    "parametric": lambda a: controls.Parametric(lambda t, p: p["a"] * t, {"a": a(RAMP)}, segments=4, **STEPS),
    "thermal": lambda a: controls.Thermal(QUBIT, a(RAMP), temperature=a(RAMP), **STEPS),
    "spectral": lambda a: controls.Spectral(
        QUBIT, a(RAMP), heights=a(RAMP), centres=a([0.9]), widths=a([0.3]), **STEPS
    ),
    "slew": lambda a: controls.SlewLimited(ig.PiecewiseConstant(RAMP, **STEPS), a([1.0])),
    "qubit": lambda a: ig.Qubit(a(1.0), a(0.1), a(0.01)),
    "levels": lambda a: ig.NLevel(a([0, 1.0]), a([X]), {(0, 1): a(0.1)}),
    "system": lambda a: ig.System([a(X), [a(X), a(RAMP)]], a([X]), a([X]), a([[X]])),
    "problem": lambda a: ig.Problem(
        QUBIT, a(np.diag([1 + 0j, 0])), ig.Expectation(a(X)), penalties=[penalties.Energy(a([0.1]))]
    ),
    "gate": lambda a: ig.GateProblem(QUBIT, a(X)),
    "ensemble": lambda a: ig.Ensemble([ig.GateProblem(QUBIT, X)] * 2, weights=a([0.5, 0.5]), power=a(2.0)),
}


@pytest.mark.parametrize("name", MAKERS)
def test_what_was_made_from_a_buffer_does_not_change_with_it(name):
    buffers = []

    def lent(values):
        buffers.append(aligned(values))
        return buffers[-1]

    made = jax.block_until_ready(MAKERS[name](lent))
    for buffer in buffers:
        buffer[...] = 7
    again = MAKERS[name](np.array)
    for ours, theirs in zip(*(jax.tree.leaves(expose(x)) for x in (made, again)), strict=True):
        assert np.array_equal(ours, theirs)


def test_each_lane_reads_what_its_own_build_left():
    wanted, scale = {}, aligned([0.0])

    def build(value):
        wanted["u"], scale[0] = float(value), value
        return lambda control: ((control.u - wanted["u"]) ** 2 + (control.w - scale) ** 2).sum(), guess(3)

    results = ig.sweep(build, [0.3, 0.5, 0.7])
    assert_close(results.pulse.u[:, 0, 0], [0.3, 0.5, 0.7], 1e-7)
    assert_close(results.pulse.n[:, 0, 0], [0.09, 0.25, 0.49], 1e-7)


def test_a_coefficient_that_python_calls_cannot_read_what_build_changes():
    height = {}

    def field(t):
        return height["now"] * np.cos(float(t))

    def build(value):
        height["now"] = float(value)
        system = ig.System([0 * X, [X, field]], [X], baths=[[X]])
        return ig.Problem(system, [1, 0], ig.Infidelity([0, 1])), guess()

    with pytest.raises(
        ValueError, match=r"in lane 0: .*`hamiltonian\[1\]` reads something that `build` changes"
    ):
        ig.sweep(build, [0.3, 0.5])


def test_systems_that_were_pickled_each_call_their_own_coefficient():
    """As a spawned worker gets them. Both were made from one object, at one address."""
    height = np.array([0.1, 0.1])
    system = ig.System([0 * X, [X, partial(np.interp, xp=[0, 9], fp=height)]])
    first = pickle.dumps(system)
    height[:] = 0.5

    @jax.jit
    def excited(system, dt):
        return ig.evolve(system, ig.Pulse(None, None, dt), [1, 0], engine="expm")[1, 1].real

    found = [excited(pickle.loads(sent), np.ones(2)) for sent in (first, pickle.dumps(system))]
    assert_close(found, np.sin([0.2, 1.0]) ** 2, 1e-14)
