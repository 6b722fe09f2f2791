"""QuTiP's `mesolve` at rtol 1e-10. The diagonal layout and DOP853 are the fastest of its settings."""

import numpy as np
import qutip

from ..scenarios import Forward
from . import Job


def prepare(work: Forward) -> Job:
    base = work.base
    if np.ptp(base.u, axis=0).any():
        raise ValueError("QuTiP is given the pulse as a constant, which is faster than a staircase")

    def solve() -> np.ndarray:
        hamiltonian, *jumps = (
            qutip.Qobj(operator).to("dia")
            for operator in (base.hamiltonian + np.tensordot(base.u[0], base.drives, 1), *base.jumps)
        )
        options = {"method": "dop853", "rtol": 1e-10, "atol": 1e-12, "nsteps": 10**8}
        initial = qutip.Qobj(base.initial)
        return (
            qutip.mesolve(hamiltonian, initial, [0, base.duration], jumps, options=options).states[-1].full()
        )

    return Job(solve, lambda state: (state,))
