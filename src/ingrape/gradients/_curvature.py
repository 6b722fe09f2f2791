"""The extreme eigenvalues of a loss's Hessian, from its exact products with vectors.

Each product is forward mode over reverse mode. A small Hessian is formed and diagonalised. A large one goes
to Lanczos's method, with every vector kept orthogonal to those before it (Parlett, The Symmetric Eigenvalue
Problem, chapter 13). ARPACK's restarts would not do: it tests each eigenvalue against its own size, and at an
optimum the lowest is 0 many times over.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._model.pulses.control import Control
from .._model.pulses.pulse import Pulse
from .._solvers.compiled.functions import guess_and_box, ready
from .._solvers.compiled.minimization import Minimization
from .._solvers.methods.space import Space, Vector
from .._support.placement import on_device_of, uncommitted
from .._support.text import warn
from .._support.wrong_arguments import explains_order
from ._tasks import task_of

_MOST_FORMED, _MOST_PRODUCTS, _PRODUCTS_A_CHECK = 128, 2000, 16


class Curvature(NamedTuple):
    """What `curvature` returns. Each vector has length 1, and the form of `equinox.filter_grad`'s result."""

    lowest: float
    highest: float
    lowest_vector: Any
    highest_vector: Any

    def __repr__(self) -> str:
        return f"Curvature(lowest={self.lowest:.6g}, highest={self.highest:.6g})"


def _gradient_and_product(work: Minimization, x: Vector, direction: Vector) -> tuple[Vector, Vector]:
    return jax.jvp(jax.grad(work.loss), (x,), (direction,))


def _lanczos(
    times: Callable[[np.ndarray], np.ndarray], size: int, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Both eigenvalues, and their vectors as columns."""
    from scipy.linalg import eigh_tridiagonal  # noqa: PLC0415 - slow to load

    basis, diagonal, beside = np.zeros((most := min(size, _MOST_PRODUCTS), size)), [], []
    vector = np.random.default_rng(0).normal(size=size)
    for count in range(1, most + 1):
        basis[count - 1] = vector / np.linalg.norm(vector)
        diagonal.append(basis[count - 1] @ (vector := times(basis[count - 1])))
        for _ in range(2):
            vector = vector - basis[:count] @ vector @ basis[:count]
        beside.append(np.linalg.norm(vector))
        if (
            count % _PRODUCTS_A_CHECK
            and count < most
            and beside[-1] > tol * np.abs([*diagonal, *beside]).max()
        ):
            continue
        values, vectors = (
            x[..., [0, -1]] for x in eigh_tridiagonal(np.array(diagonal), np.array(beside[:-1]))
        )
        if (error := beside[-1] * abs(vectors[-1]).max()) <= tol * abs(values).max():
            break
        if count == _MOST_PRODUCTS:
            warn(f"after {count:,} products with the Hessian, its eigenvalues are known only to {error:.2g}.")
    return values, basis[:count].T @ vectors  # pyright: ignore[reportPossiblyUnboundVariable]


@explains_order
def curvature(problem: Callable[[Any], Array], control: Control | Pulse) -> Curvature:
    """The Hessian's lowest and highest eigenvalues and their vectors, on the parameters that no bound holds.

    Where the gradient vanishes, a `lowest` below 0 is a saddle and one above 0 a trap. An optimum mostly has
    directions that change nothing, so judge `lowest` beside `highest`: it is known to 1e-8 of the larger, or
    1e-3 in float32. A bound holds a parameter that is on it and that the gradient pushes outwards.

    Args:
        problem: A `Problem`, `GateProblem` or `Ensemble`, or any function from `control` to a number.
        control: Where to differentiate, in its own parameters and their units. One that is outside its bounds
            is first moved onto them. A `Pulse` has its u and n as parameters.

    Returns:
        A named tuple of `lowest`, `highest`, `lowest_vector` and `highest_vector`. The vectors have length 1
            and the form of the control, with 0 where a bound holds. `equinox.apply_updates` adds one to it.

    Examples:
        >>> import ingrape as ig
        >>> spin = ig.System([[0, 0], [0, 0]], [[[0, 0.5], [0.5, 0]]])
        >>> flip = ig.Problem(spin, [1, 0], ig.Infidelity([0, 1]))
        >>> found = ig.gradients.curvature(flip, ig.PiecewiseConstant([0.0, 0.0], duration=2.0))
        >>> print(f"{found.lowest:.4f}", abs(found.lowest_vector.u[:, 0]).round(4))  # of cos²(area/2)
        -1.0000 [0.7071 0.7071]
    """
    with on_device_of(control, problem):
        _, control, task = task_of(*uncommitted((problem, control)))
        run, space = ready(task), Space(control)
        x, box = run(guess_and_box)
        eps, slopes = float(np.finfo(x.dtype).eps), run(_gradient_and_product, x, 0 * x)[0] * box.scale
        # A push that is only rounding holds nothing.
        pushes = np.where(
            abs(slopes) > eps**0.75 * max(abs(slopes).max(), abs(run(Minimization.loss, x))), slopes, 0
        )
        free = np.flatnonzero((box.low < box.high) & ~np.asarray(box.blocked(x, pushes)))
        if not len(free):
            raise ValueError("a bound holds every parameter of `control`, so there is no Hessian to take.")

        def widened(vector: np.ndarray) -> np.ndarray:
            (whole := np.zeros_like(x))[free] = vector
            return whole

        def times(vector: np.ndarray) -> np.ndarray:
            if not np.isfinite(image := run(_gradient_and_product, x, widened(vector))[1][free]).all():
                raise ValueError("the loss has no finite second derivative at `control`.")
            return image.astype(float)

        if len(free) <= _MOST_FORMED:
            hessian = np.array(list(map(times, np.eye(len(free)))))
            values, vectors = (each[..., [0, -1]] for each in np.linalg.eigh((hessian + hessian.T) / 2))
        else:
            values, vectors = _lanczos(times, len(free), eps**0.5)
        signs = np.sign(vectors[abs(vectors).argmax(0), [0, 1]])
        trees = (space.unravel(jax.device_put(widened(each))) for each in (vectors * signs).T)
        return Curvature(*map(float, values), *(eqx.filter(tree, eqx.is_inexact_array) for tree in trees))  # pyright: ignore
