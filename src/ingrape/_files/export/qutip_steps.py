"""Step functions for QuTiP, and a method that integrates between their jumps. Importing it needs QuTiP.

QuTiP's own methods shrink their steps to find each jump, down to limits that are absolute. Its own step
functions take any grid that is even to 1e-8 for an even one.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from qutip.core.data import Dense  # pyright: ignore[reportAttributeAccessIssue]
from qutip.solver.integrator import Integrator, IntegratorException
from qutip.solver.solver_base import Solver
from scipy.integrate import DOP853


class Steps:
    """values[k] from edges[k] until the next edge. The first and the last go on for ever."""

    def __init__(self, edges: Sequence[float], values: Sequence[complex]) -> None:
        self._jumps, self._values = edges[1:-1], values

    def at(self, t: float) -> complex:
        """QuTiP reads this annotation, and would never conjugate a `float`."""
        return self._values[bisect_right(self._jumps, t)]


class StepLimit(float):
    """Half the shortest segment, as the `max_step` of any method. It gives `BySegments` the grid."""

    edges: list[float]
    lengths: list[float]
    """A short segment late in a pulse has more digits than the difference of its edges."""

    @classmethod
    def of(cls, edges: list[float], lengths: list[float]) -> Self:
        limit = cls(min(lengths) / 2)
        limit.edges, limit.lengths = edges, lengths
        return limit


class BySegments(Integrator):
    """Dormand and Prince's method on QuTiP's own generator, with each segment in a time of its own."""

    integrator_options: ClassVar[dict[str, Any]] = {
        "atol": 1e-14,
        "rtol": 1e-13,
        "nsteps": 10**9,
        "max_step": 0,
    }  # pyright: ignore[reportIncompatibleVariableOverride]
    support_time_dependant = supports_blackbox = True
    method = name = "ingrape"

    # QuTiP joins this text to its own, so there must be one.
    options = property(Integrator.options.fget, Integrator.options.fset, doc="atol, rtol, nsteps, max_step")  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]

    def _prepare(self) -> None:
        limit = self._options["max_step"]  # pyright: ignore[reportOptionalSubscript]
        self._edges, self._lengths = getattr(limit, "edges", []), getattr(limit, "lengths", [])
        self._longest = limit if limit and not self._edges else np.inf

    def set_state(self, t: float, state0: Any) -> None:
        self._time, self._state, self._is_set = t, state0.to_array(), True

    def get_state(self, copy: bool = True) -> tuple[float, Any]:
        return self._time, Dense(self._state)

    def integrate(self, t: float, copy: bool = True) -> tuple[float, Any]:
        low, high = sorted((self._time, t))
        stops = self._edges[bisect_right(self._edges, low) : bisect_left(self._edges, high)]
        for stop in [*sorted(stops, reverse=bool(t < self._time)), t]:
            if stop != self._time:
                self._cross(self._time, stop)
        return self.get_state()

    def _cross(self, start: float, end: float) -> None:
        options: Any = self._options
        (first, last), length, shape = sorted((start, end)), end - start, self._state.shape
        if 0 <= (k := bisect_right(self._edges, first) - 1) < len(self._lengths):
            length *= self._lengths[k] / (self._edges[k + 1] - self._edges[k])
        last = float(np.nextafter(last, first))

        def velocity(fraction: float, state: np.ndarray) -> np.ndarray:
            time = min(max(start + fraction * (end - start), first), last)
            return length * self.system.matmul_data(time, Dense(state.reshape(shape))).to_array().ravel()

        tolerances = {
            "atol": options["atol"],
            "rtol": options["rtol"],
            "max_step": self._longest / abs(length),
        }
        solver = DOP853(velocity, 0, self._state.ravel(), 1, **tolerances)
        for _ in range(int(options["nsteps"])):
            if failure := solver.step():
                raise IntegratorException(failure)
            if solver.status == "finished":
                self._time, self._state = end, solver.y.reshape(shape)
                return
        raise IntegratorException("One segment needs more than `nsteps` steps.")


Solver.add_integrator(BySegments, BySegments.method)
