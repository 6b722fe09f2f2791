"""The workload `solve` as a whole script, with the settings of `contenders/qtrl.py`. It prints the loss."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its fastest setting, which must come before NumPy

import numpy as np
import qutip
from qutip_qtrl.pulseoptim import create_pulse_optimizer

t, decay, scale = np.arange(100) / 100, 0.1 * qutip.destroy(2), 1 / 8
parts = (qutip.num(2), [decay]), (0.1 * qutip.sigmax(), []), (None, [decay, decay.dag()])
drift, *controls = (qutip.Qobj(qutip.liouvillian(*part).full()) for part in parts)
optimizer = create_pulse_optimizer(
    *(drift, controls, qutip.Qobj([0, 0, 0, 1]), qutip.Qobj([0.75, 0, 0, 0.25])),
    tau=np.full(100, 0.05),
    amp_lbound=[None, 0],
    fid_err_targ=1e-10 * scale,
    min_grad=0,
    method_params={"accuracy_factor": 1},
    dyn_type="GEN_MAT",
    fid_params={"scale_factor": scale},
)
optimizer.dynamics.initialize_controls(np.stack([np.sin(2 * np.pi * t), np.exp(-8 * (t - 0.5) ** 2)], 1))
print(optimizer.run_optimization().fid_err / scale)
