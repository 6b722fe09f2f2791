"""Continuous time at fourth order, on engines that know only staircases.

Each step is sampled at Gauss's four points, and played as four constant stages whose lengths are Gauss's
weights. The stages' values are mixed from the samples so that the staircase has the same first four moments
over the step as the shape. This is a commutator-free Magnus method (Blanes and Moan, Appl. Numer. Math. 56,
1519, 2006), of which the usual one has two stages and matches two moments.

Two moments give fourth order. The other two raise to six the order of the error that is linear in the
controls, which is nearly all of it when a weak drive meets a fast drift. Every stage goes forwards in time,
so a stiff decay stays stable. Some of the mixing weights are negative, so a stage's value may lie a little
outside the shape's limits, and its n below 0.

A switch that lies between the samples of one rule lies between those of the next finer one too, often enough.
So an estimate of the error is checked by Lobatto's rule, which also samples both ends, on unequal steps.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import legendre

from ..._support.arrays import AnyArray
from ..._support.module import assembled, replaced
from ..._support.recording import reads_first_argument, self_contained
from ..._transforms.compiled_calls import call_compiled
from ..._transforms.effort import Effort
from .pulse import Pulse
from .shape import Shape, step_edges, times_within

STAGES = 4
_POINTS, _WEIGHTS = legendre.leggauss(STAGES)
_EDGES = np.r_[-1, np.cumsum(_WEIGHTS) - 1]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_POINTS, STAGES - 1))
_SKEW = 0.3  # The check's steps are so much shorter and longer in turn, which doubles their error.


def _mixing() -> np.ndarray:
    moments_of_stages = np.diff(legendre.legval(_EDGES, legendre.legint(np.eye(STAGES))))
    return np.linalg.solve(moments_of_stages, legendre.legvander(_POINTS, STAGES - 1).T * _WEIGHTS)


_MIXING = _mixing()


def _lobatto(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Five points with the ends just inside, and the map from them to the nearest cubic at Gauss's points."""
    end = 1 - (2e-7 if dtype == np.float64 else 2e-2)
    points = np.array([-end, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, end])
    to_legendre = np.linalg.inv(legendre.legvander(points, STAGES))[:STAGES]
    return points, legendre.legvander(_POINTS, STAGES - 1) @ to_legendre


def _in_each_step(matrix: AnyArray, rows: Float[Array, "rows C"]) -> Float[Array, "steps _ C"]:
    """The matrix times the rows of each step."""
    return call_compiled(_multiplied, (), matrix, rows, effort=Effort.least)


def _multiplied(matrix: Array, rows: Array) -> Array:
    """Written as a sum, which XLA fuses with its neighbours."""
    matrix, size = matrix.astype(rows.dtype), matrix.shape[1]
    steps = rows.reshape(len(rows) // size, size, rows.shape[1])
    return sum((matrix[None, :, k, None] * steps[:, None, k] for k in range(size)), jnp.zeros((), rows.dtype))


def _as_rows(values: Float[Array, "steps points C"]) -> Float[Array, "rows C"]:
    return values.reshape(values.shape[0] * values.shape[1], values.shape[2])


@self_contained
class GaussPulse(Pulse):
    """The `Pulse` that a problem and its penalties get under `substeps`, with four rows for each step.

    `u` and `n` are the true shape at Gauss's points, and `dt` holds their weights. So a sum over `dt` is an
    integral of high order, and every row keeps the control's limits. A trajectory has a state at each edge of
    these rows, but only every fourth ends a step and is of fourth order: see `integrate_states`.

    Attributes:
        segments (Array): The lengths of the control's own segments, (M,).

    Examples:
        >>> import ingrape as ig
        >>> kinds = []
        >>> def energy(pulse):
        ...     kinds.append(type(pulse))
        ...     return (pulse.u[:, 0] ** 2 * pulse.dt).sum()
        >>> ramp = ig.controls.Spline([0.0, 3.0], [0.0], duration=1.0, segments=1, envelope=None)
        >>> qubit, goal = ig.Qubit(1.0, 0.1, 0.01), ig.Distance([1, 0])
        >>> problem = ig.Problem(qubit, [0, 1], goal, penalties=[energy], substeps=1)
        >>> print(f"{problem.terms(ramp)['penalty']:.4f}")  # ∫(3t)² dt
        3.0000
        >>> kinds[-1] is ig.extend.GaussPulse
        True
    """

    segments: Float[Array, " M"]
    _fractions: Float[Array, " P"]
    """Where in each segment the shape was sampled."""
    _projection: Float[Array, "4 5"] | None
    """From a step's samples to its rows, unless they are the same."""
    _midpoints: Pulse
    """The control's own staircase."""
    _checks_midpoints: bool = eqx.field(static=True)
    """Whether it serves to estimate the error of that staircase, which is what functions then get."""

    def __init__(self) -> None:
        raise TypeError("a GaussPulse is made by a problem that has `substeps`. Use Pulse(u, n, dt).")

    @property
    def _segments(self) -> Float[Array, " M"]:
        return self.segments

    def _sample_times(self) -> Float[Array, "M P"]:
        return times_within(self.segments, self._fractions)

    def _from_samples(self, samples: Float[Array, "M P C"]) -> Float[Array, "rows C"]:
        rows = _as_rows(samples)
        return rows if self._projection is None else _as_rows(_in_each_step(self._projection, rows))

    def _staircase(self) -> Pulse:
        u, n = (_as_rows(_in_each_step(_MIXING, rows)) for rows in (self.u, self.n))
        return assembled(Pulse, u=u, n=n, dt=self.dt)

    def _argument_for(self, function: Callable[[Pulse], Any]) -> Pulse:
        """A function that does not read `dt` is no integral, and would only grow with the number of rows."""
        own = self._midpoints
        is_integral = not self._checks_midpoints and reads_first_argument(
            lambda dt: function(replaced(own, dt=dt)), own.dt
        )
        return self if is_integral else own

    def _step_lengths(self) -> Float[Array, " steps"]:
        return self.dt.reshape(-1, STAGES).sum(1)

    def integrate_states(self, values: Float[Array, " rows+1"]) -> Float[Array, ""]:
        """The integral over time of a function of the trajectory's states, by Simpson's rule.

        A problem that asks for a trajectory gets each of its steps in two halves, for this.
        """
        ends = values[::STAGES]
        return jnp.sum((ends[:-1:2] + 4 * ends[1::2] + ends[2::2]) * self._step_lengths()[::2]) / 3

    def slopes(self, values: Float[Array, "rows C"]) -> Float[Array, "rows C"]:
        """The derivative in time of `u` or `n` at each row, from the cubic through its step."""
        matrix = legendre.legval(_POINTS, legendre.legder(np.eye(STAGES))).T @ _TO_LEGENDRE
        halves = self._step_lengths()[:, None, None] / 2
        return _as_rows(_in_each_step(matrix, values) / jnp.where(halves > 0, halves, np.inf))

    def jumps(self, values: Float[Array, "rows C"]) -> Float[Array, "M steps C"]:
        """By how much `u` or `n` jumps at the start of each step of each segment. The very first is 0."""
        ends = _in_each_step(legendre.legvander([-1.0, 1.0], STAGES - 1) @ _TO_LEGENDRE, values)
        jumps = jnp.pad(ends[1:, 0] - ends[:-1, 1], [(1, 0), (0, 0)])
        return jumps.reshape(len(self.segments), len(jumps) // len(self.segments), values.shape[1])


def gauss_pulse(
    shape: Shape, steps: int, check: Bool[Array, ""] | bool | None, halved: bool, checks_midpoints: bool
) -> GaussPulse:
    """The shape in so many steps to a segment, and as many again for each of its breaks.

    If `check` is given, it says whether to use Lobatto's rule. Both then have the same shapes, so that one
    compiled program serves them.
    """
    dt = shape.pulse.dt

    def either(gauss: np.ndarray, lobatto: np.ndarray) -> Array:
        pair = (jnp.asarray(each, dt.dtype) for each in (lobatto, gauss))
        return jnp.where(False if check is None else check, *pair)

    even = np.linspace(0, 1, steps + 1)
    edges, points, projection = jnp.asarray(even, dt.dtype), jnp.asarray(_POINTS, dt.dtype), None
    if check is not None:
        edges = either(even, even - np.r_[np.arange(steps) % 2, 0] * _SKEW / steps)
        gauss = np.r_[_POINTS, 0], np.eye(STAGES, STAGES + 1)
        points, projection = map(either, gauss, _lobatto(dt.dtype))
    if halved:
        edges = jnp.append(jnp.stack([edges[:-1], (edges[:-1] + edges[1:]) / 2], 1).ravel(), edges[-1])
    edges = step_edges(shape, edges)
    halves = jnp.diff(edges)[:, None] / 2
    fields: dict[str, Any] = {
        "segments": dt,
        "_fractions": (edges[:-1, None] + halves * (1 + points[None])).ravel(),
        "_projection": projection,
        "_midpoints": shape.pulse,
        "_checks_midpoints": checks_midpoints,
    }
    u, n = map(assembled(GaussPulse, **fields)._from_samples, shape.at(fields["_fractions"]))
    shares = (halves * jnp.asarray(_WEIGHTS, dt.dtype)[None]).ravel()
    n = n if projection is None else jnp.maximum(n, 0)  # A cubic may dip where n touches 0.
    return assembled(GaussPulse, u=u, n=n, dt=(dt[:, None] * shares[None]).ravel(), **fields)
