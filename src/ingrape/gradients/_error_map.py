"""Where in the (û, n̂) plane each method loses digits."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._engines.choice import choose, suitable
from .._engines.engine import Engine, propagate
from .._model.inputs import ArrayInput, as_positive, as_real
from .._model.pulses.pulse import Pulse
from .._model.states.coordinates import matrix_to_bloch
from .._model.states.inputs import from_bloch
from .._model.states.states import States
from .._model.systems.levels import Qubit
from .._model.systems.structure import structure_of
from ._approximations import UNGUARDED
from ._oracle import exact_expm
from ._paper import Diagonalized

_START = np.array([0.48, 0.6, -0.64])  # a pure state along no eigenvector
_COMPLEX_STEP = 2.0**-40


class ErrorMap(NamedTuple):
    """Errors against mpmath for each method by name, as `error_map` finds and `plot.error_map` draws them.

    Attributes:
        u_hat (ndarray): û, (columns,).
        n_hat (ndarray): n̂, (rows,).
        state (dict): The largest error in the Bloch vector after one segment, each (rows, columns).
        gradient (dict): The same in its derivative in û.

    Examples:
        >>> import ingrape as ig
        >>> errors = ig.gradients.error_map([1.0, 2.0], [0.5, 5.0])
        >>> isinstance(errors, ig.gradients.ErrorMap), errors.state["analytic"].shape
        (True, (2, 2))
    """

    u_hat: Float[np.ndarray, " columns"]
    n_hat: Float[np.ndarray, " rows"]
    state: dict[str, Float[np.ndarray, "rows columns"]]
    gradient: dict[str, Float[np.ndarray, "rows columns"]]


def _exact(u: float, n: float, angle: float) -> np.ndarray:
    """The Bloch vector, with its derivative in û in the imaginary part."""
    drive = u * angle + 1j * angle * _COMPLEX_STEP
    g = n * angle
    matrix = np.array([[-g, angle, 0, 0], [-angle, -g, -drive, 0], [0, drive, -2 * g, 2 * g], [0, 0, 0, 0]])
    return (exact_expm(matrix) @ np.append(_START, 1))[:3]


@partial(jax.jit, static_argnums=0)
def _slopes_and_states(engine: Engine, grid: list[Array], angle: float, start: States) -> tuple[Array, Array]:
    def final(u: Array, n: Array) -> tuple[Array, Array]:
        pulse = Pulse(u[None], jnp.zeros_like(u)[None], angle)
        r = matrix_to_bloch(propagate(engine, Qubit(1.0, 0.5, 2 * n), pulse, start).matrices()[0])
        return r, r

    return jax.lax.map(lambda point: jax.jacrev(final, has_aux=True)(*point), grid)


def error_map(u_hat: ArrayInput, n_hat: ArrayInput, *, angle: float = 1.0) -> ErrorMap:
    """Each method's error on one segment of a qubit, over a grid of û and n̂. It takes about 20 ms a point.

    Args:
        u_hat: The values of û, (columns,).
        n_hat: The values of n̂, (rows,), all positive. They are set through γ, with n = 0.
        angle: ωΔt.

    Returns:
        The errors of every engine, of `"diagonalized"` and of `"unguarded"`.

    Examples:
        >>> import ingrape as ig
        >>> list(ig.gradients.error_map([1.0, 2.0], [0.5, 5.0]).gradient)
        ['analytic', 'wilcox', 'expm', 'diagonalized', 'unguarded']
    """
    us, ns = as_real(u_hat, "u_hat", ndim=1), as_positive(n_hat, "n_hat", ndim=1)
    angle, start = float(as_positive(angle, "angle", ndim=0)), States.from_matrices(from_bloch(_START)[None])
    grid = [jnp.asarray(values.ravel()) for values in np.meshgrid(us, ns)]
    exact = np.array(
        [_exact(u, n, angle) for u, n in zip(*(values.tolist() for values in grid), strict=True)]
    )

    structure = structure_of(Qubit(1.0, 0.5, 1.0))

    def errors(engine: str | Engine) -> list[np.ndarray]:
        slope, r = _slopes_and_states(choose(engine, structure).engine, grid, angle, start)
        differences = np.asarray(r) - np.real(exact), np.asarray(slope) - np.imag(exact) / _COMPLEX_STEP
        return [np.abs(difference).max(1).reshape(len(ns), len(us)) for difference in differences]

    methods: dict[str, str | Engine] = {name: name for name in suitable(structure)}
    methods |= {"diagonalized": Diagonalized(), "unguarded": UNGUARDED}
    found = {name: errors(engine) for name, engine in methods.items()}
    return ErrorMap(us, ns, *({name: pair[part] for name, pair in found.items()} for part in (0, 1)))
