"""A system and a pulse in QuTiP's terms."""

from functools import reduce
from itertools import accumulate, count
from math import inf, nextafter
from operator import add
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._model.operators.sparse import Sparse
from ..._model.operators.tensor_dims import as_sizes
from ..._model.pulses.control import Control, as_pulse, check_controls, shape_of
from ..._model.pulses.pulse import Pulse
from ..._model.pulses.sampling import Sampling, UnknownShape
from ..._model.pulses.shape import Shape
from ..._model.systems.hamiltonians import stack_bounds
from ..._model.systems.lindbladian import without_energy_offset
from ..._model.systems.resolution import check_known_terms, check_samples
from ..._model.systems.system import AbstractSystem, check_system
from ..._support.arrays import is_traced
from ..._support.wrong_arguments import explains_order, wrong_kind
from .curves import fitted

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


def _coefficients(system: AbstractSystem, shape: Shape, fractions: Array) -> np.ndarray:
    """Those of each drive, each bath and each part of a known jump, at these fractions of every segment."""
    (u, n), known = shape.at(fractions), system._known_terms
    columns = [u, n]
    if known is not None:
        times, dt = shape.times(fractions), shape.pulse.dt
        columns = [
            u,
            known.weights(times, dt)[0],
            n,
            *(each[..., None] for each in known.jump_values(times, dt)),
        ]
    values = np.concatenate([np.asarray(each, complex) for each in columns], 2)
    if not np.isfinite(values).all():
        raise ValueError("the control and each known term must be finite throughout the pulse.")
    return values if known is not None and known.jumps else np.real(values)


@explains_order
def to_qutip(
    system: AbstractSystem, control: Control | Pulse, *, dims: Any = None, continuous: bool = False
) -> dict[str, Any]:
    """The arguments with which `qutip.mesolve` replays a pulse, to 1e-9 in any units and on any grid.

    By default the coefficients are steps, not interpolations, and so are those of known terms. `options`
    names the method `"ingrape"`, which this call adds to QuTiP's: it integrates QuTiP's own generator from
    each edge to the next. For any other method, its `max_step` is short enough that no segment is jumped.

    Args:
        system: A `System`, `Qubit` or `NLevel`.
        control: A `Control` or a `Pulse`, of M segments.
        dims: The subsystems' sizes, such as `[2, 2]` or `rho0.dims`, if `rho0` is a tensor product.
        continuous: Replay the control's true shape and the known terms in continuous time, which is the limit
            of many `substeps`.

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

    if not isinstance(continuous, bool | np.bool_):
        raise wrong_kind("continuous", "be True or False", continuous)
    shape = shape_of(control) if continuous else Shape(as_pulse(control))
    if shape.unknown is not None:
        raise UnknownShape(f"`continuous` cannot follow the control between its samples: {shape.unknown}")
    check_controls(check_system(system), pulse := shape.pulse)
    if is_traced((system, pulse)):
        raise TypeError("`to_qutip` needs concrete numbers; call it outside `jit`, `vmap` and `grad`.")
    is_exact = not continuous or Sampling.of(None, [system]).is_exact(shape)
    if is_exact:
        check_known_terms(system._check(None), [system], pulse)
    else:
        check_samples(system._check(None), [system], pulse.dt)
    sizes = [system.dimension] if dims is None else list(as_sizes(dims, system.dimension))
    lasting = np.asarray(pulse.dt) > 0
    if not lasting.any():
        raise ValueError("`control` must last for some time, but every segment has length 0.")
    edges = _edges(dt := np.asarray(pulse.dt, float)[lasting])

    def sample(fractions: np.ndarray) -> np.ndarray:
        return _coefficients(system, shape, jnp.asarray(fractions, pulse.dt.dtype))[lasting]

    steps, curves = sample(np.array([0.5]))[:, 0], None
    if not is_exact:
        cells = np.unique(np.r_[0, np.asarray(shape.breaks, float), 1])
        curves = fitted(sample, cells, max(1e-12, 16 * float(np.finfo(pulse.dt.dtype).eps)))

    def term(operator: Any, column: int | None = None, root: bool = False) -> Any:
        matrix, unit = _matrix(operator), _unit(operator)
        scaled = qutip.Qobj(matrix / unit, dims=[sizes, sizes])
        if column is None:
            return scaled if unit == 1 else qutip.QobjEvo([scaled, Steps(edges, [unit] * len(dt)).at])
        if curves is not None:
            return qutip.QobjEvo([scaled, curves.column(edges, column, unit, root).at])
        return qutip.QobjEvo(
            [scaled, Steps(edges, (unit * steps[:, column] ** (0.5 if root else 1)).tolist()).at]
        )

    hamiltonian, columns = qutip.QobjEvo(term(system.hamiltonian)), count()
    for drive in system._sampled(pulse)[0].drives:
        hamiltonian += term(drive, next(columns))
    baths = zip(system.baths, columns, strict=False)
    controlled = [term(jump, column, root=True) for bath, column in baths for jump in bath]
    for parts in [] if system._known_terms is None else system._known_terms.jump_operators():
        controlled.append(reduce(add, (term(jump, next(columns)) for jump in parts)))
    options = {"method": BySegments.method, "max_step": StepLimit.of(edges, dt.tolist())}
    if (losses := system._loss_rates()) is not None:  # QuTiP adds a superoperator among them as it is.
        rates = qutip.Qobj(_matrix(losses[0]) / (unit := _unit(losses[0])), dims=[sizes, sizes])
        sinks = -(qutip.spre(rates) + qutip.spost(rates)) / 2
        controlled.append(qutip.QobjEvo([sinks, Steps(edges, [unit] * len(dt)).at]))
        options["normalize_output"] = False
    return {
        "H": hamiltonian,
        "tlist": np.array(edges),
        "c_ops": [*map(term, system.jumps), *controlled],
        "options": BySegments.integrator_options | options,
    }
