"""An oscillator's state in phase space."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._model.inputs import ArrayInput, as_count, as_positive
from .._model.operators.tensor_dims import as_sizes, marked_sizes
from .._model.states.inputs import as_states
from .._model.states.states import States
from .._support.text import counted
from ._style import axes_or_new, finish

_POINTS = 201
_MOST_LEVELS = 512  # beyond it exp(−x²/2), from which the recurrence starts, underflows
_MARGIN = 5  # past a level's turning point, in which its wave function falls to rounding


def _reduced(state: ArrayInput, dims: Any, part: Any) -> np.ndarray:
    states = as_states(state, "state", kets_above=2)
    if states.ndim != 2:
        raise ValueError(f"`state` must be one state, but is a stack of {len(states)}. Pass one of them.")
    levels: int = states.shape[-1]
    sizes: Any = (marked_sizes(state, levels) or (levels,)) if dims is None else as_sizes(dims, levels)
    if part is None and len(sizes) > 1:
        raise ValueError(
            f"`state` has parts of sizes {sizes}. Say with `part` which is the oscillator, from 0."
        )
    if (part := as_count(0 if part is None else part, "part", least=0)) >= len(sizes):
        raise ValueError(
            f"`part` counts from 0, and `dims` has {counted(len(sizes), 'part')}, but got {part}."
        )
    shape = (prod(sizes[:part]), sizes[part], prod(sizes[part + 1 :]))
    if isinstance(states, States):
        ket = np.asarray(states.kets, complex).reshape(shape)
        return np.einsum("aib,ajb->ij", ket, ket.conj())
    return np.einsum("aibajb->ij", np.asarray(states, complex).reshape(shape * 2))


def _levels_within(rho: np.ndarray, share: float) -> int:
    """How many of the lowest levels hold all but this share of the population."""
    return int(np.sum(np.cumsum(abs(np.diag(rho))[::-1]) > share))


def _wave_functions(x: np.ndarray, levels: int) -> np.ndarray:
    rows = [0 * x, np.pi**-0.25 * np.exp(-(x**2) / 2)]
    for n in range(1, levels):
        rows.append((2 / n) ** 0.5 * x * rows[-1] - ((n - 1) / n) ** 0.5 * rows[-2])
    return np.array(rows[1:])


def _wigner(rho: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """The Wigner function at [p, x], by the trapezoidal rule, exact once it resolves every frequency."""
    reach = (2 * len(rho)) ** 0.5 + _MARGIN
    step = np.pi / (reach + axis[-1])
    y = step * np.arange(np.ceil(reach / step))
    coherences = np.empty((len(y), len(axis)), complex)
    for index, x in enumerate(axis):
        left, right = _wave_functions(np.r_[x - y, x + y], len(rho)).reshape(len(rho), 2, -1).swapaxes(0, 1)
        coherences[:, index] = np.sum(left * (rho @ right), 0)
    coherences[0] /= 2  # the negative y give the conjugates
    return 2 * step / np.pi * np.real(np.exp(2j * np.outer(axis, y)) @ coherences)


def wigner(
    state: ArrayInput,
    *,
    dims: Sequence[int] | None = None,
    part: int | None = None,
    extent: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """An oscillator's Wigner function, with α = (x + ip)/√2 as in QuTiP.

        W(x, p) = (1/π) ∫ ⟨x − y|ρ|x + y⟩ e^{2ipy} dy

    Args:
        state: A ket (N,) or a density matrix (N, N) in the Fock basis, such as `evolve` gives.
        dims: The sizes of the parts, if it is a tensor product. A `Qobj` has its own.
        part: Which of them is the oscillator, from 0. The others are traced out.
        extent: x and p run from −`extent` to `extent`. The default takes in the whole state.
        ax: The axes to draw into. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> import ingrape as ig
        >>> ax = ig.plot.wigner([0, 1, 0])
        >>> print(f"{ax.images[0].get_array().min():.4f}")  # −1/π
        -0.3183
    """
    rho = _reduced(state, dims, part)
    if (levels := _levels_within(rho, 1e-24)) > _MOST_LEVELS:
        levels = _levels_within(rho, 1e-12)
    if levels > _MOST_LEVELS:
        raise ValueError(
            f"`state` fills {levels:,} levels, but at most {_MOST_LEVELS} can be drawn. "
            "If it has several parts, give `dims` and `part`."
        )
    fitting = (2 * _levels_within(rho, 1e-3)) ** 0.5 + 1.5
    limit = fitting if extent is None else float(as_positive(extent, "extent", ndim=0))
    axis = np.linspace(-limit, limit, _POINTS if levels < 100 else 2 * _POINTS - 1)
    values, ax = _wigner(rho[:levels, :levels], axis), axes_or_new(ax)
    edge, peak = limit + (axis[1] - axis[0]) / 2, abs(values).max()
    drawn = ax.imshow(
        values, origin="lower", extent=(-edge, edge, -edge, edge), cmap="RdBu_r", vmin=-peak, vmax=peak
    )
    ax.figure.colorbar(drawn, ax=ax, label="Wigner function")
    return finish(ax, "$x$", "$p$")
