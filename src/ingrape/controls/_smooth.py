"""Controls that are sums of smooth functions under an envelope."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.inputs import ArrayInput, reject
from .._model.pulses.control import Scales
from .._model.pulses.pulse import as_columns, working_type
from .._support.recording import self_contained
from .._support.wrong_arguments import check_function
from ._bounds import BoundsInput, rounded_inwards
from ._grid import Grid, SmoothControl, filled, width

Envelope = Callable[[Float[Array, " M"]], Float[Array, " M"]]


@self_contained
def _half_sine(fraction: Float[Array, " M"]) -> Float[Array, " M"]:
    return jnp.sin(np.pi * fraction)


class _Expansion(SmoothControl):
    u: Float[Array, "terms K"] | None
    n: Float[Array, "terms B"] | None
    _envelope: Envelope | None = eqx.field(static=True)

    def __init__(
        self,
        u: ArrayInput | None = None,
        n: ArrayInput | None = None,
        *,
        duration: ArrayInput | None = None,
        segments: int | None = None,
        times: ArrayInput | None = None,
        envelope: Envelope | None = _half_sine,
        u_bounds: BoundsInput = None,
        n_bounds: BoundsInput = None,
    ) -> None:
        if u is None and n is None:
            raise ValueError("give the coefficients of `u`, of `n`, or of both.")
        if envelope is not None:
            check_function(envelope, "envelope", "t/T")
        columns = [
            None if values is None else as_columns(values, name) for name, values in (("u", u), ("n", n))
        ]
        self._check_incoherent(columns[1])
        self.u, self.n = (
            None if values is None else jnp.asarray(values, working_type(*columns)) for values in columns
        )
        self._grid, self._envelope = Grid(duration, times, segments=segments), envelope
        self._bound(u_bounds, width(self.u), n_bounds, width(self.n))

    def _check_incoherent(self, coefficients: ArrayInput | None) -> None:
        pass

    @abstractmethod
    def _basis(self, fractions: Float[Array, " M"], terms: int) -> Float[Array, "M terms"]: ...

    def _sum(
        self, coefficients: Float[Array, "terms C"], fractions: Float[Array, " M"]
    ) -> Float[Array, "M C"]:
        fractions = fractions.astype(coefficients.dtype)
        values = jnp.matmul(self._basis(fractions, len(coefficients)), coefficients, precision="highest")
        if self._envelope is None:
            return values
        envelope = jnp.asarray(self._envelope(fractions), values.dtype)
        if envelope.shape != fractions.shape:
            raise ValueError(
                f"`envelope` must work elementwise, but maps shape {fractions.shape} to {envelope.shape}."
            )
        return envelope[:, None] * values

    @property
    def _dtype(self) -> np.dtype:
        return working_type(self.u, self.n)

    def _values(self, times: Float[Array, " T"], duration: Float[Array, ""]) -> tuple[Any, Any]:
        u, n = (None if each is None else self._sum(each, times / duration) for each in (self.u, self.n))
        return u, n


@self_contained
class Fourier(_Expansion):
    """A Fourier series under an envelope, sampled at the segments' midpoints and clipped to its bounds.

        u(t) = envelope(t/T)·(c₀ + c₁ sin 2πt/T + c₂ cos 2πt/T + c₃ sin 4πt/T + …)

    Args:
        u: The coefficients c of the coherent controls, (terms, K) or (terms,).
        n: The same for the incoherent controls, (terms, B). Their sum is clipped at 0.
        duration: The total time T, split evenly.
        segments: The number of segments, M.
        times: Instead of those two, the M + 1 edges.
        envelope: An elementwise function of t/T, or `None`. The default, sin(πt/T), is zero at both ends.
        u_bounds: `(low, high)` for u, each a number, (K,) or (M, K); or K pairs. Equal sides pin a value.
        n_bounds: The same for n.

    Examples:
        >>> import ingrape as ig
        >>> print(ig.controls.Fourier([2.0], duration=1.0, segments=3)().u[:, 0].round(4))  # 2 sin(πt/T)
        [1. 2. 1.]
    """

    def _basis(self, fractions: Float[Array, " M"], terms: int) -> Float[Array, "M terms"]:
        order = np.arange(terms)[None]
        angles = fractions[:, None] * jnp.asarray(2 * np.pi * ((order + 1) // 2), fractions.dtype)
        return jnp.where(order % 2 == 1, jnp.sin(angles), jnp.cos(angles))

    def natural_step_sizes(self, scales: Scales) -> Self | None:
        return filled(self, u=2 * scales.u, n=2 * scales.n) if type(self) is Fourier else None


@self_contained
class Spline(_Expansion):
    """A cubic B-spline on equally spaced knots under an envelope, sampled at the segments' midpoints.

        u(t) = envelope(t/T)·Σ_i c_i B_i(t/T)

    A spline stays between its coefficients, so the bounds are put on those and the pulse meets them
    smoothly. With fewer than four coefficients the degree is lower.

    Args:
        u: The coefficients c of the coherent controls, (terms, K) or (terms,).
        n: The same for the incoherent controls, (terms, B), none negative.
        duration: The total time T, split evenly.
        segments: The number of segments, M.
        times: Instead of those two, the M + 1 edges.
        envelope: An elementwise function of t/T, or `None`. The default, sin(πt/T), is zero at both ends.
        u_bounds: `(low, high)` for u, each a number, (K,) or (M, K); or K pairs. Equal sides pin a value.
        n_bounds: The same for n.

    Examples:
        >>> import ingrape as ig
        >>> line = ig.controls.Spline([0.0, 6.0], duration=1.0, segments=3, envelope=None)
        >>> print(line().u[:, 0].round(4))
        [1. 3. 5.]
    """

    def _check_incoherent(self, coefficients: ArrayInput | None) -> None:
        if coefficients is not None:
            reject(coefficients < 0, "`n` must not be negative", coefficients)

    def _basis(self, fractions: Float[Array, " M"], terms: int) -> Float[Array, "M terms"]:
        degree = min(3, terms - 1)
        knots = np.pad(np.linspace(0, 1, terms - degree + 1), degree, "edge").astype(fractions.dtype)[None]
        t = fractions[:, None]
        ends = np.where(
            (knots[:, 1:] == 1) & (knots[:, :-1] < 1), np.inf, knots[:, 1:]
        )  # t may round up to 1
        basis = jnp.asarray((t >= knots[:, :-1]) & (knots[:, :-1] < 1) & (t < ends.astype(t.dtype)), t.dtype)
        for order in range(1, degree + 1):  # Cox and de Boor's recursion
            spans = knots[:, order:] - knots[:, :-order]
            rising = (t - knots[:, :-order]) / np.where(spans > 0, spans, 1)
            basis = rising[:, :-1] * basis[:, :-1] + (1 - rising[:, 1:]) * basis[:, 1:]
        return basis

    def parameter_bounds(self) -> tuple[Self, Self]:
        u, n = (
            rounded_inwards(bounds, working_type(self.u, self.n))
            for bounds in (self._u_bounds, self._n_bounds)
        )
        low, high = super().parameter_bounds()
        # A coefficient reaches many segments, so it gets the widest of their bounds.
        return filled(low, u=u[0].min(0), n=n[0].min(0)), filled(high, u=u[1].max(0), n=n[1].max(0))

    def natural_step_sizes(self, scales: Scales) -> Self | None:
        u_terms, n_terms = (0 if values is None else len(values) for values in (self.u, self.n))
        return (
            filled(self, u=scales.u * u_terms**0.5, n=scales.n * n_terms**0.5)
            if type(self) is Spline
            else None
        )
