"""A system and a pulse in QuTiP's terms."""

from typing import Any

import numpy as np

from .._model.control import Control, as_pulse, check_controls
from .._model.pulse import Pulse
from .._model.systems import AbstractSystem, check_system


def to_qutip(
    system: AbstractSystem, control: Control | Pulse, *, dims: list[int] | None = None
) -> dict[str, Any]:
    """The arguments with which `qutip.mesolve` replays a pulse.

    The coefficients are steps, not interpolations, and the solver's step is capped so that it cannot jump
    a segment.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        control: A `Control` or a `Pulse`, of M segments.
        dims: The subsystems' sizes, such as `[2, 2]`, if `rho0` is a tensor product.

    Returns:
        `H`, `tlist` (the edges), `c_ops` and `options`.

    Examples:
        >>> import qutip
        >>> import ingrape as ig
        >>> rest = ig.Pulse(u=[0] * 10, n=[0] * 10, dt=0.5)
        >>> replay = qutip.mesolve(rho0=qutip.fock_dm(2, 1), **ig.to_qutip(ig.Qubit(1.0, 0.1, 0.01), rest))
        >>> print(f"{replay.final_state[1, 1].real:.4f}")  # exp(−γT)
        0.9512
    """
    try:
        import qutip  # noqa: PLC0415 - optional
    except ImportError as error:
        raise ImportError("`to_qutip` needs QuTiP: pip install qutip") from error
    pulse = as_pulse(control)
    check_controls(check_system(system), pulse)
    dims = [system.dimension] if dims is None else list(dims)
    if np.prod(dims) != system.dimension:
        raise ValueError(f"the product of `dims` must be {system.dimension}, but got {dims}.")
    lasting = np.asarray(pulse.dt) > 0
    if not lasting.any():
        raise ValueError("`control` must last for some time, but every segment has length 0.")
    u, n, dt = (np.asarray(values, float)[lasting] for values in (pulse.u, pulse.n, pulse.dt))
    times = np.append(0, np.cumsum(dt))

    def operator(matrix: Any) -> Any:
        return qutip.Qobj(np.asarray(matrix, complex), dims=[dims, dims])

    def stepped(matrix: Any, values: np.ndarray) -> Any:
        return qutip.QobjEvo([operator(matrix), np.append(values, values[-1])], tlist=times, order=0)

    hamiltonian = qutip.QobjEvo(operator(system.hamiltonian))
    for drive, values in zip(system.drives, u.T, strict=True):
        hamiltonian += stepped(drive, values)
    controlled = [
        stepped(jump, np.sqrt(values))
        for bath, values in zip(system.baths, n.T, strict=True)
        for jump in bath
    ]
    steps = int(min(1e9, 1e6 + 100 * dt.max() / dt.min()))
    options = {"method": "vern7", "max_step": dt.min() / 2, "atol": 1e-12, "rtol": 1e-11, "nsteps": steps}
    return {
        "H": hamiltonian,
        "tlist": times,
        "c_ops": [*map(operator, system.jumps), *controlled],
        "options": options,
    }
