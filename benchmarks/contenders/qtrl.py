"""qutip-qtrl: `UNIT` dynamics if closed, or `GEN_MAT` with the bath as a control of at least 0."""

from typing import Any

import numpy as np
from qutip import Qobj
from qutip_qtrl.pulseoptim import create_pulse_optimizer
from threadpoolctl import threadpool_limits

from ..applications import Application
from ..workloads import TOL, Workload
from . import Job

# A batch is a loop over lanes for this tool, so some of them are timed and the time is scaled up.
_LANES_TIMED = 32
# Its default factor on a qubit's loss. With 1 it needs twice as many evaluations on `solve`.
_SCALE = 1 / 8


def _closed_gate(work: Application) -> Job:
    """Its loss is 1 − |Tr U†V|/d, from which the average infidelity follows."""
    optimizer = create_pulse_optimizer(
        Qobj(work.hamiltonian),
        list(map(Qobj, work.drives)),
        *(Qobj(np.eye(work.levels)), Qobj(work.gate)),
        tau=np.full(work.segments, work.duration / work.segments),
        dyn_type="UNIT",
        dyn_params={"oper_dtype": np.ndarray},
        fid_params={"phase_option": "PSU"},
    )
    dynamics, share = optimizer.dynamics, work.levels / (work.levels + 1)
    dynamics.initialize_controls(work.u)

    def gradient() -> tuple[float, np.ndarray]:
        dynamics.flag_system_changed()
        error, slopes = dynamics.fid_computer.get_fid_err(), dynamics.fid_computer.get_fid_err_gradient()
        return share * (1 - (1 - error) ** 2), 2 * share * (1 - error) * slopes

    return Job(gradient)


def prepare(work: Workload | Application) -> Job:
    threadpool_limits(1)  # faster than its default on these matrices
    if isinstance(work, Application):
        return _closed_gate(work)
    drift, *controls = (Qobj(x.toarray()) for x in work.superoperators())
    initial, target = (Qobj(x.reshape(-1, 1, order="F")) for x in (work.initial, work.target))
    optimizer = create_pulse_optimizer(
        *(drift, controls, initial, target),
        tau=np.full(work.segments, work.duration / work.segments),  # its own grid would be in float32
        amp_lbound=[None, 0],
        fid_err_targ=TOL * _SCALE,
        min_grad=0,
        method_params={"accuracy_factor": 1},
        dyn_type="GEN_MAT",
        fid_params={"scale_factor": _SCALE},
    )
    dynamics, amplitudes = optimizer.dynamics, np.stack([work.u, work.w**2], -1)

    def solve(guess: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        dynamics.initialize_controls(guess.copy())
        result = optimizer.run_optimization()
        return result.fid_err / _SCALE, *result.final_amps.T.copy()

    def gradient() -> tuple[Any, Any, Any]:
        dynamics.flag_system_changed()  # or it would answer from its cache
        value, slopes = dynamics.fid_computer.get_fid_err(), dynamics.fid_computer.get_fid_err_gradient()
        return value / _SCALE, slopes[:, 0] / _SCALE, 2 * work.w * slopes[:, 1] / _SCALE

    if not work.solve:
        dynamics.initialize_controls(amplitudes)
        return Job(gradient)
    if not work.batched:
        return Job(lambda: solve(amplitudes))
    return Job(
        lambda: [solve(guess) for guess in amplitudes[:_LANES_TIMED]],
        lambda lanes: tuple(zip(*lanes, strict=True)),
        len(amplitudes) / _LANES_TIMED,
    )
