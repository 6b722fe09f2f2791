"""A system and a pulse in QuTiP's terms."""

from functools import reduce
from itertools import accumulate
from math import inf, nextafter
from operator import add
from typing import Any

import numpy as np

from ..._model.operators.sparse import Sparse
from ..._model.operators.tensor_dims import as_sizes
from ..._model.pulses.control import Control, as_pulse, check_controls
from ..._model.pulses.pulse import Pulse
from ..._model.systems.hamiltonians import stack_bounds
from ..._model.systems.lindbladian import without_energy_offset
from ..._model.systems.resolution import check_known_terms
from ..._model.systems.system import AbstractSystem, check_system
from ..._support.arrays import is_traced
from ..._support.wrong_arguments import explains_order

_SMALL = 2.0**-10


def _edges(lengths: np.ndarray) -> list[float]:
    """The segments' edges, which increase even past a segment that is too short to show in its start time."""
    return list(accumulate(lengths.tolist(), lambda t, dt: max(t + dt, nextafter(t, inf)), initial=0.0))


def _unit(operator: Any) -> float:
    """A power of two that brings a small operator up to about 1. QuTiP drops one that is below 1e-12."""
    sparse = isinstance(operator, Sparse)
    size = (
        stack_bounds(operator)[1].max()
        if sparse
        else np.abs(without_energy_offset(np.asarray(operator)[None])).max()
    )
    return 2.0 ** np.floor(np.log2(size)) if 0 < size < _SMALL else 1.0


def _matrix(operator: Any) -> Any:
    if not isinstance(operator, Sparse):
        return np.asarray(operator, complex)
    from scipy.sparse import csr_matrix  # noqa: PLC0415 - QuTiP has loaded it

    return csr_matrix((np.asarray(operator.values, complex), operator.pattern.indices[1:]), operator.shape)


@explains_order
def to_qutip(system: AbstractSystem, control: Control | Pulse, *, dims: Any = None) -> dict[str, Any]:
    """The arguments with which `qutip.mesolve` replays a pulse, to 1e-9 in any units and on any grid.

    The coefficients are steps, not interpolations, and so are those of known terms. `options` names the
    method `"ingrape"`, which this call adds to QuTiP's: it integrates QuTiP's own generator from each edge to
    the next. For any other method, its `max_step` is short enough that no segment is jumped.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        control: A `Control` or a `Pulse`, of M segments.
        dims: The subsystems' sizes, such as `[2, 2]` or `rho0.dims`, if `rho0` is a tensor product.

    Returns:
        `H`, `tlist` (the edges of the segments that last for some time), `c_ops` and `options`.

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
    from .qutip_steps import BySegments, StepLimit, Steps  # noqa: PLC0415 - it imports QuTiP

    pulse = as_pulse(control)
    check_controls(check_system(system), pulse)
    if is_traced((system, pulse)):
        raise TypeError("`to_qutip` needs concrete numbers; call it outside `jit`, `vmap` and `grad`.")
    check_known_terms(system._check(None), [system], pulse)
    sampled, widened = system._sampled(pulse)
    sizes = [system.dimension] if dims is None else list(as_sizes(dims, system.dimension))
    lasting = np.asarray(pulse.dt) > 0
    if not lasting.any():
        raise ValueError("`control` must last for some time, but every segment has length 0.")
    u, n, dt = (np.asarray(values, float)[lasting] for values in (widened.u, pulse.n, pulse.dt))
    edges = _edges(dt)

    def term(operator: Any, values: np.ndarray | None = None) -> Any:
        matrix, unit = _matrix(operator), _unit(operator)
        scaled = qutip.Qobj(matrix / unit, dims=[sizes, sizes])
        if values is None and unit == 1:
            return scaled
        steps = unit * (np.ones(len(dt)) if values is None else values)
        return qutip.QobjEvo([scaled, Steps(edges, steps.tolist()).at])

    hamiltonian = qutip.QobjEvo(term(system.hamiltonian))
    for drive, values in zip(sampled.drives, u.T, strict=True):
        hamiltonian += term(drive, values)
    baths = zip(system.baths, np.sqrt(n.T), strict=True)
    controlled = [term(jump, values) for bath, values in baths for jump in bath]
    for parts in (
        [] if system._known_terms is None else system._known_terms.jump_terms(pulse._sample_times(), pulse.dt)
    ):
        controlled.append(reduce(add, (term(jump, np.asarray(values)[lasting, 0]) for jump, values in parts)))
    options = {"method": BySegments.method, "max_step": StepLimit.of(edges, dt.tolist())}
    return {
        "H": hamiltonian,
        "tlist": np.array(edges),
        "c_ops": [*map(term, system.jumps), *controlled],
        "options": BySegments.integrator_options | options,
    }
