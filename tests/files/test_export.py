import numpy as np
import oracles
import qutip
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
    assert_close(replay.final_state.full(), oracles.qubit().replay(pulse, np.diag([1, 0])), 1e-8)
