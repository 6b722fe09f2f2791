"""A control as a point in a box, and what its model says there.

A point is the displacement from the guess, in a solver's own variables and natural units. Every limit of the
control is then a bound, a slew limit too, and a step of length 1 changes the loss by order 1.
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.pulses.control import Control
from ..._problems.loss import LossInfo
from ..._problems.problem import check_engines, is_plain_problem, is_problem, pulse_of
from ..._solvers.compiled.functions import guess_and_box, ready
from ..._solvers.compiled.minimization import Minimization
from ..._solvers.drivers.optimize import optimize
from ..._solvers.drivers.options import as_stopping, as_task
from ..._solvers.methods.space import Space, Vector, with_parameters
from ..._support.placement import uncommitted

Point = Float[np.ndarray, " P"]
Points = Float[np.ndarray, "count P"]

_FIRST_SKETCH = 64
_NEGLIGIBLE = 1e-5  # of the highest curvature


class Curvatures(NamedTuple):
    """The model's loss to second order, along the eigenvectors of its Hessian that are not flat."""

    values: Float[np.ndarray, " R"]
    """Half the moduli of the eigenvalues, from the highest."""
    vectors: Float[np.ndarray, "R P"]
    loss: float
    """The model's own, without penalties."""
    gain: float
    """About how far the model's own loss could still fall."""


def _parameters(work: Minimization, x: Vector) -> Vector:
    arrays = work.original(work.space.unravel(x))
    return Space(arrays).ravel(arrays)


def _slopes(work: Minimization, x: Vector, direction: Vector, weight: Array) -> tuple[Array, Vector, Vector]:
    """The objective plus `weight` times the penalties, its gradient, and its Hessian times a direction."""

    def loss(x: Vector) -> Array:
        evaluation = work.evaluation(x)
        objective = evaluation.terms.get("objective", evaluation.total)
        return (objective + weight * (evaluation.total - objective)).astype(x.dtype)

    (value, gradient), (_, product) = jax.jvp(jax.value_and_grad(loss), (x,), (direction,))
    return value, gradient, product


def _no_model(control: Control) -> Array:
    return jnp.zeros(())


class Coordinates:
    """Variables that equal bounds hold are left out.

    Attributes:
        low: The bounds on a point, with `high`.
        floor: The least loss that the model admits, or NaN.
    """

    def __init__(self, control: Control, problem: Any) -> None:
        self._problem, self._control = uncommitted((problem, control))
        loss = _no_model if problem is None else self._problem
        self._task = (
            as_task(loss, self._control, None, as_stopping(None, None, 0))._replace(finer=0).with_engines()
        )
        if is_plain_problem(problem):  # A model that does not fit must not cost a measurement.
            check_engines(self._problem, self._task.engines, pulse_of(self._problem, self._control))
        self._run, self._space = ready(self._task), Space(self._control)
        self._origin, self._box = self._run(guess_and_box)
        self._free = np.flatnonzero(self._box.low < self._box.high)
        if not len(self._free):
            raise ValueError("`control` has nothing to calibrate, since its bounds hold every parameter.")
        self._scale = self._box.scale[self._free].astype(float)
        self.low, self.high = self._point(self._box.low), self._point(self._box.high)
        self.has_model, self.resolution = problem is not None, float(np.finfo(self._origin.dtype).eps)
        info = problem.loss_info() if is_problem(problem) else LossInfo()
        self.floor = float(info.floor)
        self._tolerance = float((1e-10 if self.resolution < 1e-10 else 1e-6) * info.unit * (info.floor == 0))

    def _point(self, x: np.ndarray) -> Point:
        return (x.astype(float) - self._origin)[self._free] / self._scale

    def _widened(self, step: Point) -> np.ndarray:
        (whole := np.zeros(len(self._origin)))[self._free] = step * self._scale
        return whole

    def _variables(self, point: Point) -> np.ndarray:
        x = (self._origin + self._widened(point)).astype(self._origin.dtype)
        return np.clip(x, self._box.low, self._box.high)

    def is_at_floor(self, loss: float) -> bool:
        """Whether it is within `optimize`'s tolerance of 0, and the model says that 0 is the least."""
        return abs(loss) < self._tolerance

    def clipped(self, points: Points) -> Points:
        return np.clip(points, self.low, self.high)

    def parameters_at(self, point: Point) -> np.ndarray:
        """The control's own parameters, in one row."""
        return self._run(_parameters, self._variables(point))

    def control_with(self, parameters: np.ndarray) -> Control:
        return with_parameters(self._control, self._space.arrays(jnp.asarray(parameters, self._space.dtype)))

    def allows(self, parameters: np.ndarray) -> bool:
        low, high = self._own_bounds
        slack = 1e-5 * abs(parameters)
        return bool(np.all((low - slack <= parameters) & (parameters <= high + slack)))

    @cached_property
    def _own_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        box = self._space.box()
        return np.asarray(box.low), np.asarray(box.high)

    def point_of(self, control: Control) -> Point:
        start = self._task._replace(control=control).parametrization().start
        return self.clipped(self._point(np.asarray(Space(start).ravel(start))))

    def model_optimum(self, point: Point) -> Point:
        return self.point_of(optimize(self._problem, self.control_with(self.parameters_at(point))).control)

    def _slopes(self, point: Point, direction: Point, weight: float) -> tuple[float, Point, Point]:
        x = self._variables(point)
        value, *vectors = self._run(
            _slopes, x, self._widened(direction).astype(x.dtype), x.dtype.type(weight)
        )
        if not all(np.isfinite(each).all() for each in (value, *vectors)):
            raise ValueError(
                "`problem` has no finite second derivative at `control`. Mend the model, or leave it out."
            )
        gradient, product = (vector[self._free] * self._scale for vector in vectors)
        return float(value), gradient, product

    def curvatures(self, point: Point, most: int) -> Curvatures:
        """Those of the objective alone, since a penalty would make every direction look stiff.

        A large Hessian is projected onto its products with random vectors, whose number is doubled until
        they hold its range or `most` directions (Halko, Martinsson and Tropp, SIAM Review 53, 217).
        """
        loss, gradient = self._slopes(point, 0 * point, 0)[0], self._slopes(point, 0 * point, 1)[1]
        # A bound holds what the model's loss pushes against it by more than an unfinished descent would.
        pushes = gradient * np.where(point <= self.low, 1, np.where(point >= self.high, -1, 0))
        free = pushes <= 10 * np.abs(gradient[pushes == 0]).max(initial=0) + 1e-3

        def times(vectors: Points) -> Points:
            return np.array([self._slopes(point, vector * free, 0)[2] * free for vector in vectors])

        size, count, rng = len(point), _FIRST_SKETCH, np.random.default_rng(0)
        sketch = np.zeros((0, size))
        while True:
            if is_whole := 3 * count >= size:
                basis = np.eye(size)
            else:
                sketch = np.r_[sketch, times(rng.normal(size=(count - len(sketch), size)))]
                basis = np.linalg.qr(sketch.T)[0].T
            projected = basis @ times(basis).T
            values, vectors = np.linalg.eigh((projected + projected.T) / 4)
            order = np.argsort(-abs(values))
            kept = order[abs(values[order]) > _NEGLIGIBLE * abs(values).max()]
            if is_whole or min(len(kept), most) <= count - 8:
                break
            count *= 2
        values, vectors = values[kept], vectors[:, kept].T @ basis * free
        signs = np.sign(vectors @ rng.normal(size=size))  # LAPACK's own differ between machines
        top = abs(values).max(initial=0)
        gain = np.sum((vectors @ gradient) ** 2 / (4 * (abs(values) + 1e-2 * top)))
        return Curvatures(abs(values), vectors * signs[:, None], loss, float(gain))
