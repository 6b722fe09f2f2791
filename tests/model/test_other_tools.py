"""The operators of QuTiP and dynamiqs: their `dims`, and their dependence on time."""

import dynamiqs as dq
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import qutip
from cases import assert_close
from scipy.linalg import expm

import ingrape as ig

FIRST, SECOND = (qutip.tensor(*map(qutip.num, sizes)) for sizes in ((2, 3), (3, 2)))
KET, SWAPPED = qutip.basis([2, 3], [0, 1]), qutip.basis([3, 2], [0, 1])
SYSTEM, REST = ig.System(FIRST), ig.Pulse(None, None, [1.0])


@pytest.mark.parametrize(
    "pose",
    [
        lambda: ig.System(FIRST, [SECOND]),
        lambda: ig.System(FIRST, jumps=[SECOND]),
        lambda: ig.System(np.eye(6), [FIRST], baths=[[SECOND]]),
        lambda: ig.System([FIRST, [SECOND, np.cos]]),
        lambda: ig.System(FIRST, [dq.tensor(dq.number(3), dq.number(2))]),
        lambda: ig.NLevel(np.arange(6), [FIRST, SECOND], {}),
        lambda: ig.evolve(SYSTEM, REST, SWAPPED),
        lambda: ig.Problem(SYSTEM, KET, ig.Infidelity(SWAPPED)),
        lambda: ig.Problem(SYSTEM, KET, ig.Expectation(SECOND)),
        lambda: ig.Problem(
            SYSTEM, KET, ig.Distance(KET), penalties=[ig.penalties.RunningCost(1, ig.Expectation(SECOND))]
        ),
        lambda: ig.GateProblem(SYSTEM, qutip.qeye([3, 2])),
        lambda: ig.GateProblem(SYSTEM, np.eye(1), subspace=[SWAPPED]),
        lambda: ig.Infidelity(KET)(SWAPPED),
    ],
)
def test_parts_in_another_order_are_refused(pose):
    with pytest.raises(ValueError, match=r"has dims \[3, 2\], but `.*` has \[2, 3\]"):
        pose()


def test_parts_may_be_left_out_or_taken_together():
    fine, coarse = qutip.qeye([2, 2, 3]), qutip.qeye([4, 3])
    assert ig.System(coarse, [fine, qutip.qeye(12), np.eye(12)]).num_drives == 3


def test_a_coefficient_with_feedback_is_refused():
    feedback = {"e": qutip.MESolver.ExpectFeedback(qutip.sigmaz(), default=0.0)}
    with pytest.raises(ValueError, match="feedback argument 'e'"):
        ig.System(qutip.QobjEvo([qutip.sigmaz(), [qutip.sigmax(), lambda t, e: e]], args=feedback))


def test_a_liouvillian_is_not_taken_for_a_hamiltonian_that_is_wrong():
    with pytest.raises(ValueError, match=r"looks like a Liouvillian: give the \(2, 2\) Hamiltonian"):
        ig.System(qutip.liouvillian(qutip.sigmaz(), [qutip.sigmam()]).full())


def time_dependent():
    x, z = dq.sigmax(), dq.sigmaz()
    steps, wave = dq.pwc([0, 0.5, 1.5], [1.0, -2.0], x), dq.modulated(jnp.cos, x)
    turning = dq.modulated(lambda t: jnp.exp(1j * t), dq.sigmap())
    return {
        "constant": dq.constant(x),
        "a sum": z + wave + steps,
        "a conjugate pair": 2 * (turning + turning.dag()),
        "clipped": z + (wave + z).clip(0.5, 1.5),
        "any function": dq.timecallable(lambda t: t * x + jnp.cos(t) * dq.sigmay()),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", time_dependent())
def test_the_operators_of_dynamiqs_are_known_terms(name):
    hamiltonian, jump = time_dependent()[name], dq.modulated(lambda t: 0.1 + t / 5, dq.sigmam())
    pulse, state = ig.Pulse(None, None, np.full(16, 0.125)), np.diag([1.0 + 0j, 0])
    found = ig.evolve(ig.System(hamiltonian, jumps=[jump]), pulse, state, engine="expm")
    for t in (np.arange(16) + 0.5) * 0.125:
        model = oracles.Model(hamiltonian(t).to_numpy(), jumps=[jump(t).to_numpy()])
        state = oracles.apply(expm(model.table()[0] * 0.125), state)
    assert_close(found, state, 1e-13)


@pytest.mark.parametrize(
    ("pose", "message"),
    [
        (lambda: ig.System(dq.timecallable(lambda t: t * dq.number(9))), "sum of dynamiqs.modulated"),
        (lambda: ig.System(dq.modulated(lambda t: t * jnp.ones(3), dq.sigmax())), "under `jax.vmap`"),
        (lambda: ig.System(dq.sigmaz(), [dq.modulated(jnp.cos, dq.sigmax())]), r"drives\[0\]"),
    ],
)
def test_what_cannot_be_a_known_term_is_refused(pose, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pose()
