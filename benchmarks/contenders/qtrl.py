"""qutip-qtrl: `GEN_MAT` dynamics, with the bath's dissipator as a control bounded below by 0."""

from typing import Any

import numpy as np
from qutip import Qobj
from qutip_qtrl.pulseoptim import create_pulse_optimizer
from threadpoolctl import threadpool_limits

from ..workloads import TOL, Workload
from . import Job

# A batch is a loop over lanes for this tool, so some of them are timed and the time is scaled up.
_LANES_TIMED = 32
# Its default factor on a qubit's loss. With 1 it needs twice as many evaluations on `solve`.
_SCALE = 1 / 8


def prepare(work: Workload) -> Job:
    threadpool_limits(1)  # faster than its default on these matrices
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
