"""The paper's control: one value a segment."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._fixed import Fixed
from .._inputs import ArrayInput, Unchecked, reject
from ._base import Control, Pulse, Scales, as_columns, working_type
from ._grid import BoundsInput, Grid, as_bounds, clip, rounded_inwards


class PiecewiseConstant(Control):
    """One value of each control on each of M segments.

    Args:
        u: Coherent controls, (M, K); (M,) means one, and `None` means none.
        n: Incoherent controls, (M, B), none negative.
        w: Instead of `n`, the paper's unconstrained parameters, with n = w².
        duration: The total time, split evenly.
        times: Instead of `duration`, the M + 1 edges.
        u_bounds: `(low, high)`, each a number or one value a control.
        n_bounds: The same for n.

    The pulse is clipped to the bounds, and to n ≥ 0, whatever the parameters hold: a guess outside the
    bounds starts on them. The grid and the bounds are never trained.
    """

    u: Float[Array, "M K"] | None
    n: Float[Array, "M B"] | None
    w: Float[Array, "M B"] | None
    _grid: Grid
    _u_bounds: Fixed[tuple[Unchecked, Unchecked]]
    _n_bounds: Fixed[tuple[Unchecked, Unchecked]]

    def __init__(
        self,
        u: ArrayInput | None = None,
        n: ArrayInput | None = None,
        *,
        w: ArrayInput | None = None,
        duration: ArrayInput | None = None,
        times: ArrayInput | None = None,
        u_bounds: BoundsInput = None,
        n_bounds: BoundsInput = None,
    ) -> None:
        if n is not None and w is not None:
            raise ValueError("give `n` or `w` (with n = w²), not both.")
        given = {"u": u, "n": n, "w": w}
        columns = {name: as_columns(values, name) for name, values in given.items() if values is not None}
        if n is not None:
            reject(columns["n"] < 0, "`n` must not be negative", columns["n"])
        self._grid = Grid(duration, times, **{name: len(columns[name]) if name in columns else None for name in given})
        dtype = working_type(*columns.values())
        self.u, self.n, self.w = (jnp.asarray(columns[name], dtype) if name in columns else None for name in given)
        widths = {name: values.shape[1] for name, values in columns.items()}
        self._u_bounds = as_bounds(u_bounds, "u_bounds", widths.get("u", 0))
        self._n_bounds = as_bounds(n_bounds, "n_bounds", widths.get("n", widths.get("w", 0)), floor=0)

    def __call__(self) -> Pulse:
        n = self.n if self.w is None else self.w**2
        return Pulse(
            None if self.u is None else clip(self.u, self._u_bounds),
            None if n is None else clip(n, self._n_bounds),
            self._grid.dt(working_type(self.u, n)),
        )

    def _with(self, u: Unchecked, n: Unchecked, w: Unchecked) -> Self:
        """A copy in which each parameter that exists has been filled with a new value."""
        pairs = zip((self.u, self.n, self.w), (u, n, w), strict=True)
        filled = tuple(None if old is None else jnp.broadcast_to(new, old.shape) for old, new in pairs)
        return eqx.tree_at(lambda c: (c.u, c.n, c.w), self, filled, is_leaf=lambda node: node is None)

    def _limits(self) -> tuple[Self, Self]:
        dtype = working_type(self.u, self.n, self.w)
        u_low, u_high = rounded_inwards(self._u_bounds, dtype)
        n_low, n_high = rounded_inwards(self._n_bounds, dtype)
        w_low = w_high = None
        if self.w is not None:
            # One rounding inside, or w² could land just past its bound, where the gradient is 0.
            eps = float(np.finfo(dtype).eps)
            far = jnp.sqrt(n_high) * (1 - eps)
            near = jnp.where(n_low > 0, jnp.minimum(jnp.sqrt(n_low) * (1 + eps), far), -far)
            w_low, w_high = jnp.where(self.w < 0, -far, near), jnp.where(self.w < 0, -near, far)
        return self._with(u_low, n_low, w_low), self._with(u_high, n_high, w_high)

    def _step_sizes(self, scales: Scales) -> Self:
        dt = self._grid.dt(scales.dt.dtype)
        share = jnp.sqrt(dt.sum() / dt)[:, None]
        return self._with(scales.u[None] * share, scales.n[None] * share, jnp.sqrt(scales.n)[None] * share / 2)
