import pickle

import numpy as np
import oracles
import pytest
import qutip
import shapes
from cases import assert_close

import ingrape as ig


def test_mesolve_replays_the_steps():
    rng = np.random.default_rng(0)
    model = oracles.random_model(rng, 3)
    system, pulse = ig.System(*model), ig.Pulse(*oracles.random_pulse(rng, model, 4, 0.3))
    rho = oracles.random_state(rng, 3, 1)
    replay = qutip.mesolve(rho0=qutip.Qobj(rho), **ig.to_qutip(system, pulse))
    assert_close(
        [state.full() for state in replay.states], model.trajectory(*oracles.arrays(pulse), rho), 1e-9
    )


def test_mesolve_does_not_jump_a_short_kick():
    pulse = ig.Pulse([0, 1500.0, 0], [0, 0, 2.0], [5, 0.01, 5])
    replay = qutip.mesolve(rho0=qutip.basis(2, 0), **ig.to_qutip(ig.Qubit(1.0, 0.1, 0.01), pulse))
    assert_close(replay.final_state.full(), oracles.qubit().replay(pulse, np.diag([1, 0])), 1e-10)


HARD = {
    "seconds": (oracles.SX, [2e7, -1e7, 3e7], [2e-8] * 3),
    "nearly even": (oracles.SX, [2e4, -1e4, 3e4, 1e4], [1e-5, 1.0005e-5, 1.0009e-5, 1e-5]),
    "a small operator": (1e-20 * oracles.SX, [1e20], [1.0]),
    "a kick too short to show in its start time": (oracles.SX, [0.1, 1e18, -0.3, 1e9], [7, 1e-18, 2, 1e-9]),
    "many turns": (oracles.SX, [300.0, -200.0], [1.0, 1.0]),
}


@pytest.mark.parametrize("name", HARD)
def test_any_grid(name):
    drive, u, dt = HARD[name]
    model, pulse = oracles.Model(oracles.SZ / sum(dt), [drive]), ig.Pulse(u, None, dt)
    arguments, expected = ig.to_qutip(ig.System(*model), pulse), model.replay(pulse, np.diag([1, 0]))
    assert_close(qutip.mesolve(rho0=qutip.fock_dm(2, 0), **arguments).final_state.full(), expected, 1e-10)
    arguments = pickle.loads(pickle.dumps(arguments)) | {"tlist": arguments["tlist"][[0, -1]]}
    assert_close(
        qutip.mesolve(rho0=qutip.basis(2, 0), **arguments).final_state.proj().full(), expected, 1e-10
    )


def test_times_between_the_edges_a_term_of_ones_own_and_another_method():
    arguments = ig.to_qutip(ig.System(0 * oracles.SZ, [oracles.SX]), ig.Pulse([1.0, -2.0], None, 1.0))
    arguments["H"] += qutip.QobjEvo([qutip.sigmax(), lambda t: t])
    arguments["tlist"] = times = np.linspace(0, 2, 8)
    angles = np.minimum(times, 3 - 2 * times) + times**2 / 2
    for arguments["options"]["method"] in ("ingrape", "dop853"):
        replay = qutip.mesolve(rho0=qutip.fock_dm(2, 0), e_ops=[qutip.num(2)], **arguments)
        assert_close(replay.expect[0], np.sin(angles) ** 2, 1e-9)


@pytest.mark.parametrize("dims", [[2, 3], qutip.basis([2, 3]).dims, qutip.qeye([2, 3]).dims])
def test_dims_as_sizes_or_as_a_state_has_them(dims):
    exported = ig.to_qutip(ig.System(np.eye(6)), ig.Pulse(None, None, [1.0]), dims=dims)
    assert exported["H"].dims == [[2, 3], [2, 3]]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Parametric", "Line, delayed", "Mapped steps"])
def test_mesolve_replays_the_continuous_pulse(name):
    case, lower = shapes.SMOOTH[name](), oracles.LOWER
    system = ig.System(
        [oracles.SZ, [oracles.SZ, np.sin]],
        [oracles.SX, oracles.SY],
        [[lower, lambda t: 0.3j * t]],
        [[lower.T]],
    )
    model = oracles.Model(oracles.SZ, [oracles.SX, oracles.SY, oracles.SZ], [], [[lower.T], [lower]])

    def shape(t):
        u, n = case.shape(t)
        return np.r_[u, np.sin(t)], np.r_[n, 0.09 * t**2]

    replay = qutip.mesolve(rho0=qutip.basis(2, 0), **ig.to_qutip(system, case.control, continuous=True))
    assert_close(replay.final_state.full(), model.integrated(shape, case.stops, np.diag([1, 0]))[-1], 1e-9)


def test_the_continuous_replay_finds_a_switch_inside_a_segment():
    square = ig.controls.Parametric(lambda t, p: p * (t < 0.37), 2.0, duration=1.0, segments=2)
    arguments = ig.to_qutip(ig.System(0 * oracles.SX, [oracles.SX]), square, continuous=True)
    assert_close(
        qutip.mesolve(rho0=qutip.fock_dm(2, 0), **arguments).final_state[1, 1], np.sin(0.74) ** 2, 1e-9
    )
