"""What an optimisation method is: it proposes a point, and judges the one evaluation made there.

A rejected trial is just another turn of the loop, so no lane of a batch waits for another's line search.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._problems.loss import Evaluation, Terms, smooth_total
from ..._transforms.kernels import computed_once
from .space import Box, Space, Vector

T = TypeVar("T")


class Point(NamedTuple):
    x: Vector
    value: Float[Array, ""]
    grad: Vector
    residuals: Float[Array, " R"] | None = None
    jacobian: Float[Array, "R P"] | None = None
    terms: Float[Array, " 1+m"] | None = None
    """Under limits: `value`, which is what is minimised, and then each term that has one."""
    slopes: Float[Array, "1+m P"] | None = None

    @property
    def rows(self) -> Float[Array, "R P"] | None:
        """The derivatives that each took a backward pass, if there are several."""
        return self.slopes if self.jacobian is None else self.jacobian

    @property
    def finite(self) -> Bool[Array, ""]:
        value, grad = (self.value, self.grad) if self.slopes is None else (self.terms, self.slopes)
        return jnp.all(jnp.isfinite(value)) & jnp.all(jnp.isfinite(grad))  # pyright: ignore[reportArgumentType]

    def plus(self, slopes: Float[Array, "*R P"]) -> "Point":
        """With a further part of its `rows`, if it has any, and otherwise of its gradient."""
        if self.slopes is not None:
            return self._replace(grad=self.grad + slopes[0], slopes=self.slopes + slopes)
        if self.residuals is None or self.jacobian is None:
            return self._replace(grad=self.grad + slopes)
        jacobian = self.jacobian + slopes
        return self._replace(grad=2 * self.residuals @ jacobian, jacobian=jacobian)


class Landscape(NamedTuple):
    """What a method may know of the loss, besides the points that it is shown."""

    space: Space
    box: Box
    loss: Callable[[Vector], Float[Array, ""]]
    never_negative: Any = False
    """Whether that is known of the loss."""
    limits: Any = None
    """Those of a point's `terms` after the first."""
    stops_early: Any = False
    """Whether the method may call a point converged by a rule of its own."""


class Verdict(NamedTuple):
    """A method's judgement of a trial, and its memory afterwards."""

    accepted: Bool[Array, ""]
    stuck: Bool[Array, ""]
    """The method has no more to offer."""
    memory: Any
    converged: Bool[Array, ""] | None = None
    """Only from a method that takes limits, where a gradient alone cannot show it."""


class Method(eqx.Module):
    name: ClassVar[str]
    least_squares: ClassVar[bool] = False
    scale_free: ClassVar[bool] = False
    """Whether it measures steps in natural units, and may choose the parameters that it works on."""
    takes_limits: ClassVar[bool] = False

    @abstractmethod
    def start(self, x: Vector, landscape: Landscape) -> Any:
        """The method's first memory."""

    @abstractmethod
    def propose(self, point: Point, memory: Any, landscape: Landscape) -> tuple[Vector, Any]:
        """The next point to evaluate, and the new memory."""

    @abstractmethod
    def judge(self, point: Point, trial: Point, memory: Any, landscape: Landscape) -> Verdict:
        """Whether to move to the trial point, and what the method learns from it."""

    def lagrangian(self, point: Point, memory: Any, landscape: Landscape) -> tuple[Point, Array | None]:
        """What is stationary at an optimum, and the gradients of the limits that bind, in natural units."""
        return point, None

    def own_evaluations(self, point: Point, memory: Any, landscape: Landscape) -> Any:
        """How often the proposal that left this memory evaluated the loss for itself."""
        return 0

    def most_rejections(self) -> Any:
        """After so many rejections in a row it is stuck. 128 halvings take any step far below rounding."""
        return 128


def rounding(like: Array) -> float:
    return float(np.finfo(like.dtype).eps)


def lowers(point: Point, trial: Point) -> Bool[Array, ""]:
    return trial.finite & (trial.value < point.value)


def too_short(point: Point, length: Float[Array, ""], promised: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether a shorter step than this one, in natural units, could not show any decrease."""
    eps = rounding(point.value)
    return ~(length > eps) | ((length < eps**0.25) & (jnp.abs(promised) <= eps * jnp.abs(point.value)))


def with_gradient(
    evaluation: Callable[[Vector, T], Evaluation], x: Vector, given: T
) -> tuple[Point, Terms, T]:
    """The loss and its gradients in x and in what is `given`.

    The loss is computed once, so that all tests of a trial see one value.
    """

    def loss(x: Vector, given: T) -> tuple[Array, Terms]:
        return smooth_total(found := evaluation(x, given)).astype(x.dtype), found.terms

    (value, terms), (grad, cotangents) = jax.value_and_grad(loss, (0, 1), has_aux=True)(x, given)
    value, terms = computed_once((value, terms))
    return Point(x, value, grad), terms, cotangents


def with_jacobian(
    evaluation: Callable[[Vector, T], Evaluation], x: Vector, given: T
) -> tuple[Point, Terms, T]:
    """One forward pass, and one backward pass that carries all R costates."""

    def residuals_of(x: Vector, given: T) -> tuple[Any, tuple[Array, Terms]]:
        return (found := evaluation(x, given)).residuals, (smooth_total(found).astype(x.dtype), found.terms)

    residuals, pull_back, losses = jax.vjp(residuals_of, x, given, has_aux=True)
    jacobian, cotangents = jax.vmap(pull_back)(jnp.eye(len(residuals), dtype=residuals.dtype))
    residuals, (value, terms) = residuals.astype(x.dtype), computed_once(losses)
    return Point(x, value, 2 * residuals @ jacobian, residuals, jacobian), terms, cotangents


def with_slopes(
    evaluation: Callable[[Vector, T], tuple[Array, Terms]], x: Vector, given: T
) -> tuple[Point, Terms, T]:
    """Likewise for a loss under limits, where `evaluation` gives a point's `terms` and the loss's own."""
    vector, pull_back, terms = jax.vjp(evaluation, x, given, has_aux=True)
    slopes, cotangents = jax.vmap(pull_back)(jnp.eye(len(vector), dtype=vector.dtype))
    vector, terms = computed_once((vector.astype(x.dtype), terms))
    return Point(x, vector[0], slopes[0], terms=vector, slopes=slopes), terms, cotangents
