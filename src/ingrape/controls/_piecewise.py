"""The paper's control: one value a segment."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.inputs import ArrayInput, reject
from .._model.pulses.control import ChangeOfVariables, Scales
from .._model.pulses.fixed import expose
from .._model.pulses.pulse import Pulse, as_columns, working_type
from .._support.arrays import is_traced, safe_root
from .._support.module import replaced
from .._support.recording import self_contained
from .._transforms.compiled_calls import call_compiled, is_staging
from .._transforms.effort import Effort
from ._bounds import Bounds, BoundsInput, clip, rounded_inwards
from ._grid import Grid, GridControl, filled, width


@self_contained
class PiecewiseConstant(GridControl):
    """The paper's control: one value of each control on each of M segments.

    The pulse is clipped to the bounds, and to n ≥ 0, whatever the parameters hold: a guess outside the
    bounds starts on them. `u`, and `n` or `w`, are trained. The grid and the bounds never are.

    Args:
        u: Coherent controls, (M, K); (M,) means one, and `None` means none.
        n: Incoherent controls, (M, B), none negative; likewise.
        w: Instead of `n`, the paper's unconstrained parameters, with n = w².
        duration: The total time T, split evenly.
        times: Instead of `duration`, the M + 1 edges.
        u_bounds: `(low, high)` for u, each a number, (K,) or (M, K); or K pairs. Equal sides pin a value.
        n_bounds: The same for n.

    Examples:
        >>> import ingrape as ig
        >>> pulse = ig.PiecewiseConstant([0.5, 3.0], w=[1.0, -2.0], duration=1.0, u_bounds=(-1, 1))()
        >>> print(pulse.u[:, 0], pulse.n[:, 0])
        [0.5 1. ] [1. 4.]
    """

    u: Float[Array, "M K"] | None
    n: Float[Array, "M B"] | None
    w: Float[Array, "M B"] | None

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
        self._grid = Grid(
            duration, times, **{name: len(columns[name]) if name in columns else None for name in given}
        )
        dtype = working_type(*columns.values())
        self.u, self.n, self.w = (
            jnp.asarray(columns[name], dtype) if name in columns else None for name in given
        )
        self._bound(u_bounds, width(self.u), n_bounds, width(self.n) + width(self.w))

    def _clip(self, values: Array, bounds: Bounds) -> Array:
        return clip(values, bounds)  # they are the parameters themselves, with no rounding to allow for

    def __call__(self) -> Pulse:
        if type(self) is not PiecewiseConstant or is_staging():
            return self._sampled()
        # Operation by operation, JAX would keep five programs for each new shape for good.
        pulse = call_compiled(PiecewiseConstant._sampled, (), expose(self), effort=Effort.least)
        if is_traced(pulse):
            is_sound = is_traced(self._grid) or not is_traced(pulse.dt)  # A known grid must stay known.
        else:
            is_sound = all(np.isfinite(part).all() for part in jax.tree.leaves(pulse))
        return pulse if is_sound else self._sampled()

    def _sampled(self) -> Pulse:
        return self._pulse(self.u, self.n if self.w is None else self.w**2)

    def parameter_bounds(self) -> tuple[Self, Self]:
        dtype = working_type(self.u, self.n, self.w)
        u_low, u_high = rounded_inwards(self._u_bounds, dtype)
        n_low, n_high = rounded_inwards(self._n_bounds, dtype)
        w_low = w_high = None
        if self.w is not None:
            # One rounding inside, or w² could land just past its bound, where the gradient is 0.
            eps = float(np.finfo(dtype).eps)
            far = safe_root(n_high) * (1 - eps)
            near = jnp.where(n_low > 0, jnp.minimum(safe_root(n_low) * (1 + eps), far), -far)
            w_low, w_high = jnp.where(self.w < 0, -far, near), jnp.where(self.w < 0, -near, far)
        low, high = super().parameter_bounds()
        return filled(low, u=u_low, n=n_low, w=w_low), filled(high, u=u_high, n=n_high, w=w_high)

    def natural_step_sizes(self, scales: Scales) -> Self | None:
        if type(self) is not PiecewiseConstant:  # A subclass may make another pulse of the same parameters.
            return None
        share = self._grid.shares(scales.dt.dtype)
        return filled(
            self, u=scales.u[None] * share, n=scales.n[None] * share, w=jnp.sqrt(scales.n)[None] * share / 2
        )

    def change_of_variables(self) -> ChangeOfVariables | None:
        """n in place of w, since n = w² has no gradient at 0, where a bound on n itself does."""
        if type(self) is not PiecewiseConstant or (w := self.w) is None or not eqx.is_array(w):
            return None

        def restore(control: Any) -> Self:
            return replaced(control, n=None, w=jnp.where(w < 0, -1, 1).astype(w.dtype) * safe_root(control.n))

        return ChangeOfVariables(replaced(self, n=w**2, w=None), restore)
